"""Show how a run is going: a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import math
import os
import sys
import time

from blockquad.parallel.launcher import current_launch
from blockquad.wording import duration

BAR_WIDTH = 24
STEPS_IN_THE_MEAN = 20
QUIET_STEPS = 5
QUIET_SECONDS = 2
"""Nothing is shown until either has passed, since the first forecasts are poor."""
REDRAW_SECONDS = 0.1
LOG_INTERVAL_OVER_RUN_TIME = 1 / 5
SHORTEST_LOG_INTERVAL = 2
LONGEST_LOG_INTERVAL = 60
_CLEAR_TO_END_OF_LINE = "\x1b[K"


class Progress:
    """Rank 0 only."""

    def __init__(self, *, shown: bool) -> None:
        self.step_seconds = 0.0
        """A running mean, which is kept even if nothing is shown."""
        self._is_bar = shown and on_terminal()
        self._began = time.monotonic()
        self._last_update = self._began
        self._next_showing = self._began if shown else math.inf
        self._updates = 0
        self._has_drawn_bar = False

    def update(self, steps: int, relative_error: float, steps_left: float) -> None:
        now = time.monotonic()
        self._updates += 1
        self.step_seconds += (now - self._last_update - self.step_seconds) / min(self._updates, STEPS_IN_THE_MEAN)
        self._last_update = now
        is_too_early = self._updates < QUIET_STEPS and now < self._began + QUIET_SECONDS
        if is_too_early or now < self._next_showing:
            return

        line = f"step {steps:,}"
        if math.isfinite(relative_error):
            line += f", relative bound {relative_error:.1e}"
        if math.isfinite(steps_left):
            line += f", about {duration(steps_left * self.step_seconds)} left"
        if self._is_bar:
            bar = "#" * round(BAR_WIDTH * steps / (steps + steps_left))
            print(f"\r[{bar:-<{BAR_WIDTH}}] {line}{_CLEAR_TO_END_OF_LINE}", end="", flush=True)
            self._has_drawn_bar = True
            self._next_showing = now + REDRAW_SECONDS
        else:
            print(line, flush=True)
            interval = LOG_INTERVAL_OVER_RUN_TIME * (now - self._began)
            self._next_showing = now + min(LONGEST_LOG_INTERVAL, max(SHORTEST_LOG_INTERVAL, interval))

    def clear(self) -> None:
        if self._has_drawn_bar:
            print(f"\r{_CLEAR_TO_END_OF_LINE}", end="", flush=True)
            self._has_drawn_bar = False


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
