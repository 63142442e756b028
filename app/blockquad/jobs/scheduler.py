"""A run that takes its task's groups one after the other, all by the same route."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.run import FINISHED, Outcome, Outlook, ReadBlock, Run, Supervisor
from blockquad.krylov.status import Standing
from blockquad.krylov.task import Task
from blockquad.parallel.collective import on_root
from blockquad.quadrature.groups import GroupedReduction
from blockquad.quadrature.reduction import Reduction

SETTLED = (*FINISHED, "rounding", "solver")
"""After these ways to stop, from the best to the worst, the next group may begin."""


class GroupedRun(Run):
    def __init__(self, task: Task, first: Callable[[Task], Run]) -> None:
        self.task, self._index, self._inner = task, 0, first(task.part(0))
        self.kernel_name, self.solver, self.poles = self._inner.kernel_name, self._inner.solver, self._inner.poles
        self._parts: dict[int, Reduction] = {}
        self._outcomes: dict[int, Outcome] = {}
        self._bases: dict[int, list[PoleBasis]] = {}

    @property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        return self._inner.rows

    @property
    def count(self) -> int:
        return self._earlier_steps() + self._inner.count

    def start(self) -> None:
        self._inner.start()

    def restore(self, saved: Reduction, read_block: ReadBlock) -> None:
        """Only the latest group has its blocks. Another that no longer meets the tolerance is taken again."""
        assert isinstance(saved, GroupedReduction)
        *earlier, latest = saved.parts
        for index in () if self.task.settings.keeps_bases else earlier:
            standing = on_root(self.task.operator.comm, partial(self._judged, index, saved.parts[index]))
            if standing.is_final:
                self._parts[index] = saved.parts[index]
                self._outcomes[index] = Outcome("converged" if standing.is_met else "rounding", standing)
        self._turn_to(latest)
        self._inner.restore(saved.latest, read_block)

    def iterate(self, supervisor: Supervisor) -> Outcome:
        while True:
            waiting = [index for index in range(len(self.task.groups)) if index not in (self._index, *self._parts)]
            outcome = self._inner.iterate(_Relay(supervisor, self._earlier_steps(), len(waiting)))
            self._outcomes[self._index] = outcome
            if outcome.stopped not in SETTLED or not waiting:
                break
            self._parts[self._index] = self._inner.reduction()
            if self.task.settings.keeps_bases:
                self._bases = self.bases()
            with supervisor.setting_up() if len(self.poles) > 1 else nullcontext():
                self._turn_to(waiting[0])
            self._inner.start()
        outcomes = self._outcomes.values()
        standings = [one.standing for one in outcomes if one.standing is not None]
        standing = Standing.joined(standings + [Standing.unknown()] * bool(waiting))
        if outcome.stopped not in SETTLED:
            return Outcome(outcome.stopped, standing)
        stopped = {one.stopped for one in outcomes}
        return Outcome(max(stopped - {"exact"} or stopped, key=SETTLED.index), standing)

    def reduction(self) -> GroupedReduction:
        task, parts = self.task, self._parts | {self._index: self._inner.reduction()}
        parts = {index: replace(part, medium=None) for index, part in parts.items()}
        return GroupedReduction(task.ports.count, len(task.names), task.groups, parts, medium=task.medium)

    def blocks(self) -> dict[str, tuple[int, Callable[[], np.ndarray]]]:
        return self._inner.blocks()

    def fields(self) -> np.ndarray:
        raise AssertionError("a task with fields has no groups")

    def close(self) -> None:
        self._inner.close()

    def bases(self) -> dict[int, list[PoleBasis]]:
        return self._bases | {self._index: self._inner.bases()[0]}

    def as_fields(self, block: np.ndarray) -> np.ndarray:
        return self._inner.as_fields(block)

    def _earlier_steps(self) -> int:
        return sum(part.shape.steps for part in self._parts.values())

    def _turn_to(self, index: int) -> None:
        if index != self._index:
            self._index, self._inner = index, self._inner.successor(self.task.part(index))

    def _judged(self, index: int, part: Reduction) -> Standing:
        task = self.task.part(index)
        return Standing.joined([Standing.of(part.answer(one), task.settings, each_port=False) for one in task.queries])


class _Relay(Supervisor):
    """Tells of one group's steps as those of the whole run."""

    def __init__(self, supervisor: Supervisor, earlier: int, waiting: int) -> None:
        self._supervisor, self._earlier, self._waiting = supervisor, earlier, waiting

    def hear(self, outlook: Outlook) -> bool:
        left = outlook.steps_left + (self._waiting and self._waiting * (outlook.steps + outlook.steps_left))
        return self._supervisor.hear(replace(outlook, steps=self._earlier + outlook.steps, steps_left=left))

    def pause(self) -> str | None:
        return self._supervisor.pause()

    def setting_up(self) -> AbstractContextManager[None]:
        return self._supervisor.setting_up()
