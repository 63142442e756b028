"""Try the methods that `next_method` chooses, one after another, and keep the best result."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from blockquad.jobs.assignment import Assignment
from blockquad.jobs.control import Control
from blockquad.jobs.controller import RunController
from blockquad.jobs.journal import Journal
from blockquad.jobs.method import Attempt, Choice, Estimates, Method, next_method
from blockquad.jobs.scheduler import Scheduler
from blockquad.krylov.polynomial import PolynomialRun
from blockquad.krylov.run import Outcome, Run
from blockquad.krylov.shift_invert import ShiftInvertRun
from blockquad.krylov.stop_reason import StopReason
from blockquad.krylov.task import Task
from blockquad.parallel.collective import collective_closing
from blockquad.solvers.cholesky import NoFactor


class Result(NamedTuple):
    run: Run
    outcome: Outcome

    def is_worse_than(self, other: Result) -> bool:
        ours = self.outcome.status.error_over_tolerance.max(initial=0)
        theirs = other.outcome.status.error_over_tolerance.max(initial=0)
        return bool(ours > theirs)


class Started(NamedTuple):
    """A run that has its first block, or a checkpoint's."""

    run: Run
    choice: Choice
    set_up_seconds: float


class Attempts:
    """Call `start_first`, and give its run to `run_to_end`. Every method is collective."""

    def __init__(
        self,
        assignment: Assignment,
        estimates: Estimates,
        control: Control,
        journal: Journal,
        write_checkpoint: Callable[[Run], object],
    ) -> None:
        self._assignment = assignment
        self._comm = assignment.task.operator.comm
        self._estimates = estimates
        self._control = control
        self._journal = journal
        self._write_checkpoint = write_checkpoint
        self._attempts: list[Attempt] = []
        self._open_runs: list[Run] = []

    def start_first(self, begin: Callable[[Run], None]) -> Started:
        """The best method that can be set up. `begin` starts or restores its run."""
        started = self._start_next(begin, previous=None)
        assert started is not None
        return started

    def run_to_end(self, started: Started) -> Result:
        """Go on until some method has done what can be done. The result's run stays open, and is the caller's."""
        best: Result | None = None
        """The best of the earlier runs that fell short."""
        with collective_closing(ExitStack(), self._comm) as cleanup:
            cleanup.callback(self._close_open_runs)
            while True:
                controller = self._controller_for(started)
                latest = self._iterate(started.run, controller)
                self._attempts.append(Attempt(started.choice.method, latest.outcome.reason))
                successor = self._start_after(latest.run, controller)
                if successor is None:
                    break
                best = self._better_of(best, latest)
                started = successor

            if latest.outcome.reason is StopReason.TOO_SLOW:  # The faster methods were refused.
                unlimited = RunController(latest.run, self._control, partial(self._write_checkpoint, latest.run))
                latest = self._iterate(latest.run, unlimited)
            if best is not None and not latest.outcome.reason.is_interrupted and latest.is_worse_than(best):
                name = best.run.solver or "plain"
                self._journal.note_change(f"that did worse, so the result is that of the {name} route")
                latest = best
            self._open_runs.remove(latest.run)
            return latest

    def _controller_for(self, started: Started) -> RunController:
        write_checkpoint = partial(self._write_checkpoint, started.run)
        budget = started.choice.step_budget
        return RunController(started.run, self._control, write_checkpoint, budget, started.set_up_seconds)

    def _iterate(self, run: Run, controller: RunController) -> Result:
        self._control.report_unsaved_work(self._control.output is not None)
        try:
            outcome = run.iterate(controller)
        finally:
            controller.progress.clear()
        self._journal.charge("iterate")
        if outcome.reason is StopReason.CALLBACK_ERROR:
            if self._control.output is not None:
                self._write_checkpoint(run)
            controller.raise_callback_error()
        return Result(run, outcome)

    def _start_after(self, previous: Run, controller: RunController) -> Started | None:
        if next_method(self._estimates, self._attempts) is None:
            return None
        with controller.setting_up(is_long=True):
            return self._start_next(lambda run: run.start(), previous)

    def _start_next(self, begin: Callable[[Run], None], previous: Run | None) -> Started | None:
        """The next method that is not refused. If all are, the `previous` run stays; with none, that is an error."""
        while (choice := next_method(self._estimates, self._attempts)) is not None:
            began = time.monotonic()
            try:
                run = self._set_up(choice.method)
            except NoFactor as refusal:
                self._attempts.append(Attempt(choice.method, StopReason.REFUSED))
                if previous is None and next_method(self._estimates, self._attempts) is None:
                    raise
                self._journal.note_change(f"the {choice.method.name} route is given up: {refusal}")
                continue
            with collective_closing(ExitStack(), self._comm) as on_failure:
                on_failure.callback(run.close)
                self._explain(choice, run, previous)
                begin(run)
                on_failure.pop_all()
            self._open_runs.append(run)
            self._journal.charge("assemble")
            return Started(run, choice, time.monotonic() - began)
        return None

    def _set_up(self, method: Method) -> Run:
        def make_run(task: Task) -> Run:
            if method.solver is None:
                return PolynomialRun(task)
            return ShiftInvertRun(task, method.poles, method.solver)

        if self._assignment.subproblems:
            return Scheduler(self._assignment.task, self._assignment.subproblems, make_run)
        return make_run(self._assignment.task)

    def _explain(self, choice: Choice, run: Run, previous: Run | None) -> None:
        if choice.cause and run.poles:
            cause = choice.cause if previous is None else choice.cause.format(previous=describe(previous))
            self._journal.note_change(f'{cause}, so it uses {describe(run)}; pole = "none" forbids a pole')

    def _better_of(self, best: Result | None, latest: Result) -> Result | None:
        """The other one is closed. A run that gave way as too slow is no result."""
        if latest.outcome.reason is StopReason.TOO_SLOW or (best is not None and latest.is_worse_than(best)):
            self._close(latest.run)
            return best
        if best is not None:
            self._close(best.run)
        return latest

    def _close(self, run: Run) -> None:
        self._open_runs.remove(run)
        run.close()

    def _close_open_runs(self) -> None:
        while self._open_runs:
            self._close(self._open_runs[-1])


def describe(run: Run) -> str:
    """Its method, for a message."""
    if not run.poles:
        return f"the kernel {run.kernel_name}"
    noun = "poles" if len(run.poles) > 1 else "pole"
    poles = ", ".join(f"{pole:.4g}" for pole in run.task.poles_as_given(run.poles))
    return f"the {noun} {poles} with the {run.solver} solver"
