"""Factor G once, if it fits in memory."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from blockquad.em.discretisation import gradients
from blockquad.grids.pencil import GridPencil, MaxwellPencil
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.runtime import PETSc
from blockquad.solvers import cholesky
from blockquad.solvers.base import LIFT, Solver, lift
from blockquad.solvers.conjugate import conjugate_gradients
from blockquad.solvers.pencil import Pencil

MOST_ITERATIONS = 30


def require(need: float, how: str, room: float) -> None:
    if need > room:
        raise cholesky.TooLarge(
            f"factoring A + pole·M needs {how} {gigabytes(need)}, and {gigabytes(room)} are free; "
            'use more nodes, a smaller problem or pole_solver = "iterative"'
        )


def factored(matrix: PETSc.Mat, room: float) -> cholesky.Mumps | cholesky.Redundant:
    """By MUMPS or, where that is missing, by PETSc itself. Refused if it needs more bytes than `room`. Collective."""
    kind = cholesky.Mumps if cholesky.has_mumps() else cholesky.Redundant
    return kind(matrix, lambda need, how: require(need, how, room))


class DirectSolver(Solver):
    """A factor that is too rough serves as a preconditioner."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, room = pencil, available_bytes(pencil.comm)
        with ExitStack() as cleanup:
            matrix, self._scale = pencil.matrix()
            cleanup.callback(matrix.destroy)
            self._is_rough = isinstance(pencil, GridPencil) and LIFT * pencil.operator.norm() > pencil.pole
            while True:
                if self._is_rough:
                    lift(matrix)
                try:
                    self._factor = factored(matrix, room)
                    break
                except cholesky.NotDefinite:
                    if self._is_rough:
                        raise
                    self._is_rough = True
            cleanup.callback(self._factor.close)
            self._cleanup = cleanup.pop_all()
        self._precondition: gradients.Preconditioner = self._apply
        if self._is_rough and isinstance(pencil, MaxwellPencil):
            self._precondition = gradients.around(self._apply, pencil, pencil.mass > 0)

    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        if again or self._is_rough:
            return conjugate_gradients(self._pencil, self._precondition, block, goals, MOST_ITERATIONS)
        return self._solved(block), np.zeros(len(block))

    def close(self) -> None:
        self._cleanup.close()

    def _solved(self, block: np.ndarray) -> np.ndarray:
        right = self._pencil.to_rows(block) / self._scale
        return self._pencil.from_rows(np.ascontiguousarray(self._factor.solve(right.T).T) / self._scale)

    def _apply(self, residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
        for solution, found in zip(solutions, self._solved(np.array(residuals)), strict=True):
            solution[:] = found
