"""Between two steps: tell of the progress, and see whether it is time to save or to stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from blockquad.errors import OutputError
from blockquad.jobs.control import Control
from blockquad.jobs.progress import Progress
from blockquad.krylov.fields import SecondPass
from blockquad.krylov.run import Outlook, Run, Supervisor
from blockquad.parallel.collective import on_root

POLL_SECONDS = 0.1
"""How often the ranks ask each other whether one of them was told to stop."""
LONG_SET_UP = 3.0
"""Seconds."""
SLOW_DISK = 100e6
"""The bytes a second that the first checkpoint is allowed; later ones go by the last."""


class Keeper(Supervisor):
    """Stops a run for a "signal", the "wall_time", a "fault" in the caller's functions, or as too "stiff"."""

    def __init__(
        self,
        run: Run | SecondPass,
        control: Control,
        checkpoint: Callable[[], object],
        budget: float | None = None,
        set_up_seconds: float = 0,
    ) -> None:
        """With a `budget` there is another route, for a run that has more steps than that ahead of it."""
        self._set_up_seconds = set_up_seconds
        task, self._run, self._budget = run.task, run, budget
        self.fault: Exception | None = None
        """What the caller's `progress` or `stop` raised on this rank."""
        self._comm, self._control, self._checkpoint = task.operator.comm, control, checkpoint
        self._interval, self._first_step = task.settings.checkpoint_seconds, run.count
        self._seconds_a_byte = 1 / SLOW_DISK
        self._saved_at = self._polled_at = time.monotonic()
        self._stiff, self.line = False, Progress(shown=control.progress is True)

    def hear(self, outlook: Outlook) -> bool:
        if outlook.steps == self._first_step:
            return False  # Every leg of a requeued job must gain something.
        self.line.update(outlook.steps, outlook.relative_error, outlook.steps_left)
        if callable(listener := self._control.progress):
            self._called(lambda: listener(outlook.steps, outlook.relative_error))
        if self._budget is not None:
            is_slow = outlook.steps > max(20, self._budget / 8) and outlook.steps_left > self._budget
            self._stiff = outlook.stiff or is_slow
        polls = self._control.stop is not None and time.monotonic() > self._polled_at + POLL_SECONDS
        return polls or self._told() or self.fault is not None or self._due() is not None

    def pause(self) -> str | None:
        self._polled_at, told = time.monotonic(), self._told()
        if level := self._comm.allreduce(2 if self.fault else int(told), op=max):
            return "fault" if level == 2 else "signal"
        if (due := on_root(self._comm, self._due)) != "checkpoint":
            return due
        self._checkpoint()
        self._saved_at = time.monotonic()
        self._seconds_a_byte = (self._saved_at - self._polled_at) / self._bytes()
        return None

    @contextmanager
    def setting_up(self, *, is_long: bool = False) -> Iterator[None]:
        """If it `is_long`, as it is if the first was, save the work, so that a watch may end it."""
        control = self._control
        is_long |= self._set_up_seconds > max(LONG_SET_UP, self._seconds_a_byte * self._bytes())
        if self._comm.bcast(is_long and control.is_watched and control.output is not None):
            with suppress(OutputError):  # Nobody has asked for this checkpoint.
                self._checkpoint()
                control.unsaved(False)
        yield
        control.unsaved(True)

    def raise_fault(self) -> NoReturn:
        """Collective."""
        found = next(filter(None, self._comm.allgather(self.fault and repr(self.fault))))
        raise self.fault or RuntimeError(f"progress or stop raised {found} on another rank")

    def _bytes(self) -> int:
        return 1 + 8 * self._run.task.operator.size * self._run.columns()

    def _told(self) -> bool:
        return self._control.stop is not None and bool(self._called(self._control.stop))

    def _called(self, function: Callable[[], object]) -> object:
        """An exception on one rank must not leave the others waiting."""
        try:
            return function()
        except Exception as error:
            self.fault = error
            return None

    def _due(self) -> str | None:
        now, control = time.monotonic(), self._control
        writing = 0 if control.output is None else self._seconds_a_byte * self._bytes()
        if now + 2 * (writing + self.line.step_seconds) + 1 > control.deadline:
            return "wall_time"
        # A kill costs a resumable run a fifth of its work or ten minutes, and saving costs it a twentieth.
        usual = max(20 * writing, min((self._saved_at - control.began) / 4, 600)) if control.resume else math.inf
        if control.output is not None and now > self._saved_at + (self._interval or usual):
            return "checkpoint"
        return "stiff" if self._stiff else None
