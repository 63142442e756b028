"""Passive receivers: their rows of each Lanczos block are recorded, and they add no column to it."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from blockquad.operators.columns import Columns
from blockquad.operators.compensated import exact_times
from blockquad.operators.kernel import Kernel
from blockquad.runtime import MPI

SHORT = 32
"""A receiver with more terms on a rank is summed with compensation, since like terms round all one way."""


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
        block, weights = kernel.pick(self._touched), self._weights
        if np.diff(weights.indptr).max() <= SHORT:
            return self._summed(weights @ block)
        rows = weights.indptr.astype(np.int64), weights.indices.astype(np.int32, copy=False), weights.data
        return self._summed(np.transpose([np.add(*exact_times(*rows, column.copy())) for column in block.T]))

    def lengths(self) -> np.ndarray:
        return np.sqrt(self._summed(np.asarray(self._weights.power(2).sum(axis=1), float).ravel()))

    def _summed(self, local: np.ndarray) -> np.ndarray:
        total = np.ascontiguousarray(local)
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total
