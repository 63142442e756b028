"""Solve with G = A + s₀M by a sparse Cholesky factorisation, if that fits in memory."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, suppress

import numpy as np

from blockquad.operators.pencil import Pencil, Preconditioner
from blockquad.operators.solver import Solver
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.runtime import PETSc
from blockquad.solvers import cholesky
from blockquad.solvers.cholesky import DIAGONAL_LIFT, lift_diagonal
from blockquad.solvers.conjugate import conjugate_gradients

MAX_ITERATIONS = 30
"""Of conjugate gradients with the factor as the preconditioner."""


def require_memory(needed_bytes: float, qualifier: str, free_bytes: float) -> None:
    """Refuse a factor that does not fit. The `qualifier` says how sure its size is, as "about" or "at least" do."""
    if needed_bytes > free_bytes:
        raise cholesky.TooLarge(
            f"factoring A + pole·M needs {qualifier} {gigabytes(needed_bytes)}, and {gigabytes(free_bytes)} are free; "
            'use more nodes, a smaller problem or pole_solver = "iterative"'
        )


def factored(matrix: PETSc.Mat, free_bytes: float) -> cholesky.Factor:
    """By MUMPS or, where that is missing, by PETSc itself. Refused if it needs too much memory. Collective."""
    kind = cholesky.Mumps if cholesky.has_mumps() else cholesky.Redundant
    return kind(matrix, lambda needed_bytes, qualifier: require_memory(needed_bytes, qualifier, free_bytes))


class DirectSolver(Solver):
    """Factors G once. Making one is collective.

    Where s₀M is lost in the rounding of A, as in air, the assembled G may have no factor. Its diagonal is then lifted
    a little, and the factor of that matrix serves as a preconditioner for the true G.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        free_bytes = available_bytes(pencil.comm)
        with ExitStack() as cleanup:
            matrix, self._scale = pencil.matrix()
            cleanup.callback(matrix.destroy)
            factor = None
            if not pencil.is_pole_below(DIAGONAL_LIFT):
                with suppress(cholesky.NotDefinite):
                    factor = factored(matrix, free_bytes)
            self._is_lifted = factor is None
            if factor is None:
                lift_diagonal(matrix)
                factor = factored(matrix, free_bytes)
            self._factor = factor
            cleanup.callback(factor.close)
            self._cleanup = cleanup.pop_all()
        self._precondition: Preconditioner = self._apply_factor
        if self._is_lifted:
            self._precondition = pencil.with_null_space_correction(self._apply_factor)

    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        if again or self._is_lifted:
            solved = conjugate_gradients(self._pencil, self._precondition, block, goals, MAX_ITERATIONS)
            return solved.solutions, solved.estimates
        return self._solved_by_factor(block), np.zeros(len(block))

    def close(self) -> None:
        self._cleanup.close()

    def _solved_by_factor(self, block: np.ndarray) -> np.ndarray:
        """d⁻¹H⁻¹d⁻¹ times each vector, where H is the factored matrix and G = dHd."""
        right_sides = self._pencil.to_rows(block) / self._scale
        solutions = np.ascontiguousarray(self._factor.solve(right_sides.T).T)
        solutions /= self._scale
        return self._pencil.from_rows(solutions)

    def _apply_factor(self, residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
        for solution, values in zip(solutions, self._solved_by_factor(np.array(residuals)), strict=True):
            solution[:] = values
