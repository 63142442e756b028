"""Passive receivers: their rows of each Lanczos block are recorded, and they add no column to it."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from blockquad.krylov.kernels.base import Kernel
from blockquad.operators.columns import Columns
from blockquad.runtime import MPI
from blockquad.solvers.factor import Factorisation

SOLVES_AT_A_TIME = 16


class Receivers:
    """This rank's part of C. Every method is collective."""

    def __init__(self, columns: Columns, rows: np.ndarray) -> None:
        self._comm, self._count = columns.operator.comm, columns.count
        self._touched, values = columns.nonzero_rows(rows)
        self._weights = scipy.sparse.csr_matrix(values.T)

    def listen(self, kernel: Kernel) -> np.ndarray:
        """CᵀQᵢ."""
        if self._count == 0:
            return np.zeros((0, 0))
        return self._summed(self._weights @ kernel.pick(self._touched))

    def measure(self, factorisation: Factorisation | None) -> tuple[np.ndarray, np.ndarray]:
        """Each receiver's length, √(cᵀc) or with a pole √(cᵀG⁻¹c), and the relative error of that solve."""
        squares, noise = sums = np.zeros((2, self._count))
        if factorisation is None:
            squares[:] = np.asarray(self._weights.power(2).sum(axis=1)).ravel()
            return np.sqrt(self._summed(squares)), noise
        for first in range(0, self._count, SOLVES_AT_A_TIME):
            part = slice(first, min(first + SOLVES_AT_A_TIME, self._count))
            block = np.zeros((len(factorisation.rows), part.stop - first))
            block[self._touched] = self._weights[part].toarray().T
            solved = factorisation.solve(block)
            squares[part], noise[part] = (solved * block).sum(axis=0), factorisation.error_weights @ solved**2
        squares, noise = np.abs(self._summed(sums))
        return np.sqrt(squares), noise / np.where(squares > 0, squares, 1)

    def _summed(self, local: np.ndarray) -> np.ndarray:
        total = np.ascontiguousarray(local)
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total
