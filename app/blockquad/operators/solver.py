"""The interface of a solver for G = A + s₀M, the matrix that shift-and-invert Lanczos inverts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np


class Solver(ABC):
    """An approximation of G⁻¹. Every method is collective.

    The caller measures the residual of whatever comes back. So a poor solver costs time, but gives no false bound.
    """

    @abstractmethod
    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        """Approximate G⁻¹ times each row of `block`, which must be left as it is.

        `goals` has the error to aim at for each row, in the norm √(eᵀGe). `again` says that the block is the residual
        of a solve that gained little, so that more effort is called for.

        Returns the solutions, in the shape of the block, and an estimate of each one's error, or 0 if there is none.
        """

    def close(self) -> None:  # noqa: B027
        """Destroy any PETSc objects."""


@dataclass(frozen=True)
class FactorSize:
    """What a sparse Cholesky factorisation of G takes, over all ranks."""

    bytes: float
    flops: float
