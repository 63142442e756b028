"""The messages that bring a rank the rows of its neighbours."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from blockquad.runtime import MPI


class Halo:
    """The messages of one exchange, as persistent requests."""

    def __init__(self, receives: list[MPI.Prequest], sends: list[MPI.Prequest]) -> None:
        self._receives, self._sends = receives, sends

    def overlap(self, inner: Sequence[Callable[[], None]], outer: Sequence[Callable[[], None]]) -> None:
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
        for request in self._receives + self._sends:
            request.Free()
        self._receives, self._sends = [], []
