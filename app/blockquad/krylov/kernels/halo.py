"""The messages that bring a rank its halo: the rows of its neighbours that its own rows of A refer to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from blockquad.runtime import MPI

Work = Sequence[Callable[[], None]]
"""Calls of the C passes, with their arguments bound."""

PROGRESS_CALLS = 4
"""The inner work is cut into about this many calls, between which MPI can move the halo."""


@dataclass(frozen=True)
class Schedule:
    """The work of one product, in three parts that let the messages travel meanwhile."""

    before_sending: Work = ()
    """Forms the rows of the new Q that the neighbours need."""
    inner: Work = ()
    """Needs no halo."""
    outer: Work = ()
    """Needs the halo."""


class Halo:
    """The messages of one exchange, as persistent requests."""

    def __init__(self, receives: list[MPI.Prequest], sends: list[MPI.Prequest]) -> None:
        self._receives = receives
        self._sends = sends

    def overlap(self, inner: Work, outer: Work) -> None:
        """Do the `inner` work while the messages travel, and the `outer` work once they are here."""
        requests = self._receives + self._sends
        if requests:
            MPI.Prequest.Startall(requests)
        for work in inner:
            work()
            # Most MPI libraries move a long message only while they are being called.
            MPI.Request.Testall(requests)
        MPI.Request.Waitall(self._receives)
        for work in outer:
            work()
        MPI.Request.Waitall(self._sends)

    def close(self) -> None:
        """Free the requests."""
        for request in self._receives + self._sends:
            request.Free()
        self._receives = []
        self._sends = []
