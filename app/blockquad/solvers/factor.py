"""Factor G = A + s₀M once, if it fits in memory."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from blockquad.errors import InputError
from blockquad.operators.base import Operator
from blockquad.operators.entries import absolute, diagonal, diagonal_matrix, row_lengths, times
from blockquad.operators.grids.gridded import GridOperator
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers import cholesky


def grid_factor_bytes(operator: GridOperator) -> float:
    """What nested dissection needs on a grid, from its two shortest axes. In 3D it is fitted to MUMPS on cubes."""
    shape = sorted(operator.grid.shape)
    if len(shape) == 2:
        return operator.size * (200 + 50 * np.log2(shape[0]))
    return operator.size * 250 * (shape[0] ** 2 * shape[1]) ** (1 / 3)


class Factorisation:
    """By MUMPS or, where that is missing, by PETSc itself. Every method is collective, and takes local rows."""

    def __init__(self, operator: Operator, pole: float) -> None:
        self.comm, self.pole, self._mass = operator.comm, pole, operator.mass()
        if operator.nonzeros is None:
            raise InputError("a pole needs the entries of A, which a shell matrix or LinearOperator does not give")
        self._room = available_bytes(self.comm)
        if isinstance(operator, GridOperator):
            self._require(grid_factor_bytes(operator) / 2, "at least")  # This spares the assembly and the analysis.
        self.rows = np.arange(*operator.matrix().getOwnershipRange(), dtype=np.int64)
        with ExitStack() as cleanup:
            matrix = self._shifted(operator.matrix())
            cleanup.callback(matrix.destroy)
            try:
                self.error_weights = EPS * np.maximum(4, row_lengths(matrix) / 4) * self._dominant_diagonal(matrix)
                """d, where a solve with the result x is taken to err in xᵀGx by xᵀdx at most."""
                solver = (cholesky.Mumps if cholesky.has_mumps() else cholesky.Redundant)(matrix, self._require)
            except cholesky.NotDefinite:
                raise cholesky.NotDefinite(self._not_definite()) from None
            cleanup.callback(solver.close)
            self.solve, self.close = solver.solve, cleanup.pop_all().close

    def scaled_mass_times(self, block: np.ndarray) -> np.ndarray:
        """s₀M times a block."""
        if self._mass is None:
            return self.pole * block
        return self.pole * np.column_stack([times(self._mass, column) for column in block.T])

    def _shifted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """By a matrix sum even for M = I, which makes room for diagonal entries that A lacks."""
        mass = diagonal_matrix(np.ones(len(self.rows)), self.comm) if self._mass is None else self._mass
        total = matrix.copy()
        total.axpy(self.pole, mass, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if mass is not self._mass:
            mass.destroy()
        return total

    def _dominant_diagonal(self, matrix: PETSc.Mat) -> np.ndarray:
        """d with |x|ᵀ|G||x| ≤ xᵀdx for all x."""
        entries = diagonal(matrix)
        if self.comm.allreduce(bool((entries <= 0).any())):
            raise cholesky.NotDefinite
        roots, sizes = np.sqrt(entries), absolute(matrix)
        weights = roots * times(sizes, 1 / roots)
        sizes.destroy()
        return weights

    def _require(self, need: float, how: str) -> None:
        if need > self._room:
            raise cholesky.TooLarge(
                f"factoring A + pole·M needs {how} {gigabytes(need)}, and {gigabytes(self._room)} are free; "
                "use more nodes or a smaller problem"
            )

    def _not_definite(self) -> str:
        if self._mass is None:
            return (
                f"A + {self.pole:g}·I has a pivot that is not positive, so no bound holds: A is indefinite, not "
                "positive semidefinite, or it is singular and the pole is lost in its rounding"
            )
        return (
            f"A + {self.pole:g}·M has a pivot that is not positive, so no bound holds: A or M is indefinite, not "
            "positive semidefinite, or they share a null vector"
        )
