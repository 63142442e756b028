"""The interface of the three ways to apply G⁻¹."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from blockquad.runtime import PETSc

LIFT = 1e-14
"""The share by which the diagonal is raised when the pole is lost in the rounding of G."""


class Solver(ABC):
    """Nothing is taken on trust: the caller measures the residual of whatever comes back. All is collective."""

    @abstractmethod
    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        """Approximate G⁻¹ times each vector, aiming at errors of `goals` in the norm of G. The block is left as it is.

        Returns the solutions, and its own idea of their errors, or 0 if it has none. `again` says that the block is the
        residual of a solve that fell short.
        """

    def close(self) -> None:  # noqa: B027
        """Destroy any PETSc objects."""


def lift(matrix: PETSc.Mat) -> None:
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + LIFT)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()
