"""The quickest way to a kernel for a new operator: give the product with A, and NumPy does the rest."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from blockquad.operators.kernel import Kernel
from blockquad.parallel.sums import inner
from blockquad.runtime import MPI


class ArrayKernel(Kernel):
    """Keeps Qᵢ₋₁, Qᵢ and W as arrays of local rows × p. A subclass sets `name` and defines `multiply`.

    `rows` are the global numbers of this rank's rows, ascending, and `width` is p.
    """

    def __init__(self, comm: MPI.Comm, rows: np.ndarray, width: int) -> None:
        self.comm = comm
        self.rows = np.asarray(rows, dtype=np.int64)
        self._previous, self._current, self._work = np.zeros((3, len(rows), width))

    @abstractmethod
    def multiply(self, block: np.ndarray) -> np.ndarray:
        """This rank's rows of A·block, from its rows of the block. Collective."""

    def start(self, block: np.ndarray) -> np.ndarray:
        self._current = np.zeros(block.shape)
        self._work = block.copy()
        return self._gram()

    def recall(self, previous: np.ndarray) -> None:
        self._previous = previous.copy()

    def product(self, beta: np.ndarray) -> np.ndarray:
        self._work = self.multiply(self._current) - self._previous @ beta.T
        return inner(self._current, self._work, self.comm)

    def update(self, alpha: np.ndarray) -> np.ndarray:
        self._work -= self._current @ alpha
        return self._gram()

    def transform(self, matrix: np.ndarray) -> np.ndarray:
        self._work = self._work @ matrix
        return self._gram()

    def purge(self) -> np.ndarray:
        return self.update(inner(self._current, self._work, self.comm))

    def advance(self, scale: np.ndarray) -> None:
        self._previous = self._current
        self._current = self._work @ scale

    def block(self, *, previous: bool = False) -> np.ndarray:
        return (self._previous if previous else self._current).copy()

    def pick(self, local_rows: np.ndarray) -> np.ndarray:
        return self._current[local_rows]

    def close(self) -> None:
        """There is nothing to destroy."""

    def _gram(self) -> np.ndarray:
        return inner(self._work, self._work, self.comm)
