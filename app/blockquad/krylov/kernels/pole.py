"""The kernel for a pole s₀: Lanczos on s₀G⁻¹M in the inner product of G = A + s₀M."""

from __future__ import annotations

import numpy as np

from blockquad.krylov.kernels.base import Kernel
from blockquad.krylov.kernels.sums import inner
from blockquad.solvers.factor import Factorisation


class PoleKernel(Kernel):
    """Each Lanczos block V comes with U = GV, so G is never multiplied. W and `block` are of U's kind. Collective."""

    name = "pole"

    def __init__(self, factorisation: Factorisation, width: int) -> None:
        self._factorisation, self.rows = factorisation, factorisation.rows
        zeros = np.zeros((len(self.rows), width))
        self._previous = self._current = self._vectors = self._work = self._solved = zeros

    def start(self, block: np.ndarray) -> np.ndarray:
        self._work = block.copy()
        self._solved = self._factorisation.solve(self._work)
        return self._inner(self._solved, self._work)

    def product(self, beta: np.ndarray) -> np.ndarray:
        self._work = self._factorisation.scaled_mass_times(self._vectors) - self._previous @ beta.T
        return self._inner(self._vectors, self._work)

    def update(self, alpha: np.ndarray) -> np.ndarray:
        return self.start(self._work - self._current @ alpha)

    def transform(self, matrix: np.ndarray) -> np.ndarray:
        return self.start(self._work @ matrix)  # Transforming the old solution would magnify its error.

    def purge(self) -> np.ndarray:
        return self.update(self._inner(self._vectors, self._work))

    def advance(self, scale: np.ndarray) -> None:
        self._previous, self._current, self._vectors = self._current, self._work @ scale, self._solved @ scale
        sizes = np.abs(self._vectors) * np.sqrt(self._factorisation.error_weights)[:, None]
        self.solve_error = float(np.linalg.norm(self._inner(sizes, sizes), 2))

    def block(self, *, previous: bool = False) -> np.ndarray:
        return (self._previous if previous else self._current).copy()

    def vectors(self) -> np.ndarray:
        return self._vectors.copy()

    def pick(self, local_rows: np.ndarray) -> np.ndarray:
        return self._vectors[local_rows]

    def close(self) -> None:
        """The factorisation belongs to the caller."""

    def _inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return inner(left, right, self._factorisation.comm)
