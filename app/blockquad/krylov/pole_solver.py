"""The one linear solver that a shift-and-invert run holds at a time."""

from __future__ import annotations

from blockquad.krylov.outputs import outputs_of
from blockquad.krylov.task import Task
from blockquad.operators.pencil import Pencil
from blockquad.solvers.measured import MeasuredSolver


class PoleSolver:
    """Solves with A + s₀M for the present pole s₀, and has the outputs in its unknowns. Methods are collective."""

    def __init__(self, task: Task, kind: str, pole: float, inherited: MeasuredSolver | None = None) -> None:
        """`kind` is "direct" or "iterative". An `inherited` solver for the same operator and pole saves the set-up."""
        self._task = task
        self._kind = kind
        self._solver: MeasuredSolver | None = inherited or self._set_up(pole)
        self.outputs = outputs_of(task, self.pencil)

    @property
    def solver(self) -> MeasuredSolver:
        assert self._solver is not None, "the solver has been closed or handed on"
        return self._solver

    @property
    def pencil(self) -> Pencil:
        return self.solver.pencil

    def switch_to(self, pole: float) -> None:
        self.close()  # first, since two solvers may not fit in memory
        self._solver = self._set_up(pole)
        self.outputs = outputs_of(self._task, self.pencil)

    def hand_on(self) -> MeasuredSolver:
        """Give the solver to a new owner, who must close it."""
        solver = self.solver
        self._solver = None
        return solver

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._solver = None

    def _set_up(self, pole: float) -> MeasuredSolver:
        return MeasuredSolver(self._task.operator, pole, self._kind, self._task.lower_bound.lowest)
