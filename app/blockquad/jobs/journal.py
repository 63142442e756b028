"""What a job has to tell: its notes, and where its time went."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Mapping
from typing import Any

from blockquad.runtime import MPI

log = logging.getLogger("blockquad")


class Journal:
    """Every rank keeps one, and rank 0 alone writes to the logger."""

    def __init__(self, comm: MPI.Comm, began: float, *, is_quiet: bool) -> None:
        """`began` is by `time.monotonic`."""
        self.notes: list[str] = []
        self.seconds = {"assemble": 0.0, "iterate": 0.0}
        self._last_charged = began
        self._is_speaker = comm.rank == 0 and not is_quiet

    def tell(self, text: str) -> None:
        """News that the result does not keep."""
        self._log(logging.INFO, text)

    def note(self, texts: Iterable[str]) -> None:
        """Remarks on the input."""
        for text in texts:
            self.notes.append(text)
            self._log(logging.INFO, f"note: {text}")

    def note_change(self, text: str) -> None:
        """A change of course, which the user should see even where remarks are not shown."""
        self.notes.append(text)
        self._log(logging.WARNING, text)

    def take_over(self, info: Mapping[str, Any]) -> None:
        """The notes and the time of the run that wrote a checkpoint."""
        self.notes += [note for note in info["notes"] if note not in self.notes]
        self.seconds["iterate"] = info["seconds"]["iterate"]

    def charge(self, phase: str | None) -> None:
        """Add the time since the last call to "assemble" or "iterate", or to neither."""
        now = time.monotonic()
        if phase is not None:
            self.seconds[phase] += now - self._last_charged
        self._last_charged = now

    def _log(self, level: int, text: str) -> None:
        if self._is_speaker:
            log.log(level, text)
