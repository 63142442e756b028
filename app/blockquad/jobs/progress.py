"""Show how a run is going: a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import math
import os
import sys
import time

from blockquad.parallel.launcher import current_launch

BAR = 24


def on_terminal() -> bool:
    """A launcher may give its ranks a terminal though it writes to a file itself, so ask where its own output goes."""
    if not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
        return False
    if current_launch() is None and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts", "/dev/tty"))
    except OSError:
        return False


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Rank 0 only."""

    def __init__(self, *, shown: bool) -> None:
        self.step_seconds = 0.0
        """A running mean."""
        self._terminal = shown and on_terminal()
        self._began = self._last_step = time.monotonic()
        self._due, self._count, self._drawn = self._began if shown else math.inf, 0, False

    def update(self, steps: int, relative_error: float, steps_left: float) -> None:
        now = time.monotonic()
        self._count += 1
        self.step_seconds += (now - self._last_step - self.step_seconds) / min(self._count, 20)
        self._last_step = now
        if now < self._due or (self._count < 5 and now < self._began + 2):
            return
        self._due = now + (0.1 if self._terminal else min(60, max(2, (now - self._began) / 5)))
        line = f"step {steps:,}"
        if math.isfinite(relative_error):
            line += f", relative bound {relative_error:.1e}"
        if math.isfinite(steps_left):
            line += f", about {duration(steps_left * self.step_seconds)} left"
        if self._terminal:
            filled = round(BAR * steps / (steps + steps_left))
            print(f"\r[{'#' * filled:-<{BAR}}] {line}\x1b[K", end="", flush=True)
            self._drawn = True
        else:
            print(line, flush=True)

    def clear(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", flush=True)
            self._drawn = False
