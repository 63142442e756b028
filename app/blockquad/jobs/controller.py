"""Between two steps of a run: show the progress, and see whether it is time to save or to stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn, Protocol

from blockquad.errors import OutputError
from blockquad.jobs.control import Control
from blockquad.jobs.progress import Progress
from blockquad.krylov.run import Controller, StepReport
from blockquad.krylov.stop_reason import StopReason
from blockquad.krylov.task import Task
from blockquad.parallel.collective import on_root

POLL_SECONDS = 0.1
"""How often the ranks ask each other whether one of them was told to stop."""
LONG_SET_UP_SECONDS = 3.0
SLOW_DISK = 100e6
"""The bytes a second that the first checkpoint is allowed. Later ones go by the last."""
SPARE_SECONDS = 1.0
"""A run stops this long before its deadline, and earlier by twice the time of a step and a checkpoint."""
FEWEST_TRIAL_STEPS = 20
TRIAL_SHARE = 1 / 8
"""Polynomial Lanczos takes at least those steps, and this share of its budget, before it may be called too slow."""

# How often a resumable run saves. A kill then costs it at most a fifth of its work, and saving a twentieth.
INTERVAL_OVER_SAVED_WORK = 1 / 4
LONGEST_INTERVAL_SECONDS = 600
INTERVAL_OVER_WRITING = 20


class Pausable(Protocol):
    """A Lanczos run, or a second pass for its fields."""

    task: Task

    @property
    def size(self) -> int: ...

    @property
    def steps(self) -> int: ...

    def saved_columns(self) -> int: ...


class RunController(Controller):
    """Rank 0's clock decides, so that all ranks agree."""

    def __init__(
        self,
        run: Pausable,
        control: Control,
        write_checkpoint: Callable[[], object],
        step_budget: float | None = None,
        set_up_seconds: float = 0,
    ) -> None:
        """With a `step_budget` there is another method, for a run that has more steps than that ahead of it."""
        self.progress = Progress(shown=control.progress is True)
        self._run = run
        self._comm = run.task.operator.comm
        self._control = control
        self._write_checkpoint = write_checkpoint
        self._step_budget = step_budget
        self._set_up_seconds = set_up_seconds
        self._first_step = run.steps
        self._seconds_per_byte = 1 / SLOW_DISK
        self._saved_at = time.monotonic()
        self._polled_at = self._saved_at
        self._is_too_slow = False
        self._callback_error: Exception | None = None
        """What the caller's `progress` or `stop` has raised on this rank."""

    def on_step(self, report: StepReport) -> bool:
        if report.steps == self._first_step:
            return False  # Every leg of a requeued job must gain something.
        self.progress.update(report.steps, report.relative_error, report.steps_left)
        if callable(listener := self._control.progress):
            self._call(lambda: listener(report.steps, report.relative_error))
        if self._step_budget is not None:
            has_had_trial = report.steps > max(FEWEST_TRIAL_STEPS, TRIAL_SHARE * self._step_budget)
            self._is_too_slow = report.is_stiff or (has_had_trial and report.steps_left > self._step_budget)

        is_poll_due = self._control.stop is not None and time.monotonic() > self._polled_at + POLL_SECONDS
        if is_poll_due or self._is_told_to_stop() or self._callback_error is not None:
            return True
        return self._is_out_of_time() or self._is_checkpoint_due() or self._is_too_slow

    def pause(self) -> StopReason | None:
        self._polled_at = time.monotonic()
        is_told = self._is_told_to_stop()
        if self._comm.allreduce(self._callback_error is not None):
            return StopReason.CALLBACK_ERROR
        if self._comm.allreduce(is_told):
            return StopReason.SIGNAL

        is_out_of_time, is_checkpoint_due, is_too_slow = on_root(
            self._comm, lambda: (self._is_out_of_time(), self._is_checkpoint_due(), self._is_too_slow)
        )
        if is_out_of_time:
            return StopReason.WALL_TIME
        if is_checkpoint_due:
            self._write_checkpoint()
            self._saved_at = time.monotonic()
            self._seconds_per_byte = (self._saved_at - self._polled_at) / self._checkpoint_bytes()
            return None
        return StopReason.TOO_SLOW if is_too_slow else None

    @contextmanager
    def setting_up(self, *, is_long: bool = False) -> Iterator[None]:
        """Before a long set-up, save the work, so that a watch may end the process. It is long if the first was."""
        control = self._control
        was_long = self._set_up_seconds > max(LONG_SET_UP_SECONDS, self._writing_seconds())
        if self._comm.bcast((is_long or was_long) and control.is_watched and control.output is not None):
            with suppress(OutputError):  # Nobody has asked for this checkpoint.
                self._write_checkpoint()
                control.report_unsaved_work(False)
        yield
        control.report_unsaved_work(True)

    def raise_callback_error(self) -> NoReturn:
        """On every rank, after `pause` has given that reason. Collective."""
        own = self._callback_error
        descriptions = self._comm.allgather(None if own is None else repr(own))
        if own is not None:
            raise own
        raise RuntimeError(f"progress or stop raised {next(filter(None, descriptions))} on another rank")

    def _call(self, callback: Callable[[], object]) -> object:
        """An exception on one rank must not leave the others waiting, so it is kept for the next pause."""
        try:
            return callback()
        except Exception as error:
            self._callback_error = error
            return None

    def _is_told_to_stop(self) -> bool:
        return self._control.stop is not None and bool(self._call(self._control.stop))

    def _is_out_of_time(self) -> bool:
        reserve = 2 * (self._writing_seconds() + self.progress.step_seconds) + SPARE_SECONDS
        return time.monotonic() + reserve > self._control.deadline

    def _is_checkpoint_due(self) -> bool:
        return self._control.output is not None and time.monotonic() > self._saved_at + self._checkpoint_interval()

    def _checkpoint_interval(self) -> float:
        if (asked := self._run.task.settings.checkpoint_seconds) is not None:
            return asked
        if not self._control.resume:
            return math.inf
        by_work = min(INTERVAL_OVER_SAVED_WORK * (self._saved_at - self._control.began), LONGEST_INTERVAL_SECONDS)
        return max(by_work, INTERVAL_OVER_WRITING * self._writing_seconds())

    def _writing_seconds(self) -> float:
        if self._control.output is None:
            return 0.0
        return self._seconds_per_byte * self._checkpoint_bytes()

    def _checkpoint_bytes(self) -> int:
        return max(1, 8 * self._run.size * self._run.saved_columns())
