"""Run a list of subproblems in turn, all by one method. To a job this looks like a single run.

A checkpoint holds the reduced models of the subproblems that are done, and the blocks of the one in progress.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from blockquad.jobs.subproblem import Subproblem
from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.run import Controller, Outcome, ReadBlock, Run, SavedBlock, StepReport
from blockquad.krylov.status import ConvergenceStatus
from blockquad.krylov.stop_reason import StopReason
from blockquad.krylov.task import Task
from blockquad.parallel.collective import collective_closing, on_root
from blockquad.quadrature.grouped import GroupedReduction
from blockquad.quadrature.reduction import Reduction

ENDINGS = (StopReason.EXACT, StopReason.CONVERGED, StopReason.STEPS, StopReason.ROUNDING, StopReason.SOLVER)
"""After one of these, the next subproblem may begin. They go from the best to the worst, and the worst is reported."""


class Scheduler(Run):
    def __init__(self, task: Task, subproblems: Sequence[Subproblem], make_run: Callable[[Task], Run]) -> None:
        """`task` names the whole. `make_run` sets up the method for the first subproblem."""
        self.task = task
        self._comm = task.operator.comm
        self._subproblems = subproblems
        self._index = 0
        """Of the subproblem in progress."""
        with collective_closing(ExitStack(), self._comm) as built:
            self._run = make_run(built.enter_context(subproblems[0].build(self._comm)))
            self._built = built.pop_all()
        self.kernel_name = self._run.kernel_name
        self.solver = self._run.solver
        self.poles = self._run.poles
        self._finished: dict[int, Reduction] = {}
        self._outcomes: dict[int, Outcome] = {}
        self._kept_bases: dict[int, list[PoleBasis]] = {}

    @property
    def rows(self) -> np.ndarray:
        return self._run.rows

    @property
    def size(self) -> int:
        return self._run.size

    @property
    def steps(self) -> int:
        return self._finished_steps + self._run.steps

    @property
    def _finished_steps(self) -> int:
        return sum(part.shape.steps for part in self._finished.values())

    def start(self) -> None:
        self._run.start()

    def restore(self, saved: Reduction, read_block: ReadBlock) -> None:
        """A finished subproblem is run again if it no longer meets the tolerance, or if its basis is wanted."""
        assert isinstance(saved, GroupedReduction)
        *earlier, latest = saved.parts
        if not self.task.settings.keeps_bases:
            for index in earlier:
                self._keep_if_final(index, saved.parts[index])
        self._turn_to(latest)
        self._run.restore(saved.latest, read_block)

    def iterate(self, controller: Controller) -> Outcome:
        while True:
            waiting = [index for index in range(len(self._subproblems)) if index not in (self._index, *self._finished)]
            waiting_cost = sum(self._subproblems[index].cost for index in waiting)
            relay = _Relay(controller, self._finished_steps, waiting_cost / self._subproblems[self._index].cost)
            self._outcomes[self._index] = self._run.iterate(relay)
            if self._outcomes[self._index].reason not in ENDINGS or not waiting:
                return self._joint_outcome(has_waiting=bool(waiting))
            self._move_on(waiting[0], controller)

    def reduction(self) -> GroupedReduction:
        groups = tuple(subproblem.group for subproblem in self._subproblems)
        parts = self._finished | {self._index: self._run.reduction()}
        return GroupedReduction(self.task.ports.count, len(self.task.names), groups, parts)

    def saved_blocks(self) -> dict[str, SavedBlock]:
        return self._run.saved_blocks()

    def close(self) -> None:
        self._run.close()
        self._built.close()

    def bases(self) -> dict[int, list[PoleBasis]]:
        return self._kept_bases | {self._index: self._run.bases()[0]}

    def as_fields(self, block: np.ndarray) -> np.ndarray:
        return self._run.as_fields(block)

    def _move_on(self, index: int, controller: Controller) -> None:
        self._finished[self._index] = self._run.reduction()
        if self.task.settings.keeps_bases:
            self._kept_bases = self.bases()
        with controller.setting_up() if len(self.poles) > 1 else nullcontext():  # One pole's solver is handed on.
            self._turn_to(index)
        self._run.start()

    def _turn_to(self, index: int) -> None:
        if index == self._index:
            return
        with collective_closing(ExitStack(), self._comm) as built:
            self._run = self._run.successor(built.enter_context(self._subproblems[index].build(self._comm)))
            self._index = index
            self._built.close()
            self._built = built.pop_all()

    def _keep_if_final(self, index: int, part: Reduction) -> None:
        with self._subproblems[index].build(self._comm) as task:
            status = on_root(self._comm, partial(_status_of, part, task))
        if status.is_final:
            self._finished[index] = part
            self._outcomes[index] = Outcome(StopReason.CONVERGED if status.is_met else StopReason.ROUNDING, status)

    def _joint_outcome(self, *, has_waiting: bool) -> Outcome:
        statuses = [outcome.status for outcome in self._outcomes.values()]
        if has_waiting:
            statuses.append(ConvergenceStatus.unknown())
        reason = self._outcomes[self._index].reason
        if reason in ENDINGS:
            reason = max((outcome.reason for outcome in self._outcomes.values()), key=ENDINGS.index)
        return Outcome(reason, ConvergenceStatus.joined(statuses))


def _status_of(reduction: Reduction, task: Task) -> ConvergenceStatus:
    return ConvergenceStatus.joined(
        ConvergenceStatus.of(reduction.answer(query), task.settings, tests_each_port=False) for query in task.queries
    )


class _Relay(Controller):
    """Reports one subproblem's steps as those of the whole job."""

    def __init__(self, controller: Controller, finished_steps: int, waiting_work: float) -> None:
        """`waiting_work` is the cost of the subproblems that have not begun, over that of this one."""
        self._controller = controller
        self._finished_steps = finished_steps
        self._waiting_work = waiting_work

    def on_step(self, report: StepReport) -> bool:
        steps_left = report.steps_left
        if self._waiting_work:
            steps_left += self._waiting_work * (report.steps + report.steps_left)
        whole = replace(report, steps=self._finished_steps + report.steps, steps_left=steps_left)
        return self._controller.on_step(whole)

    def pause(self) -> StopReason | None:
        return self._controller.pause()

    def setting_up(self) -> AbstractContextManager[None]:
        return self._controller.setting_up()
