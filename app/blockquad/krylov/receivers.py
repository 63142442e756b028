"""Passive receivers C: a run records CᵀQᵢ for each Lanczos block Qᵢ, and they add no column to it."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from blockquad.operators.columns import Columns
from blockquad.operators.compensated import exact_times
from blockquad.operators.kernel import Kernel
from blockquad.runtime import MPI

LONGEST_PLAIN_SUM = 32
"""A receiver with more terms on a rank is summed with compensation, since like terms round all one way."""


class Receivers:
    """This rank's rows of C. Every method is collective."""

    def __init__(self, columns: Columns, rows: np.ndarray) -> None:
        self._comm = columns.operator.comm
        self._count = columns.count
        self._nonzero_rows, values = columns.nonzero_rows(rows)
        self._weights = scipy.sparse.csr_matrix(values.T)

    def project(self, kernel: Kernel) -> np.ndarray:
        """CᵀQᵢ."""
        if self._count == 0:
            return np.zeros((0, 0))
        block = kernel.pick(self._nonzero_rows)
        if np.diff(self._weights.indptr).max() <= LONGEST_PLAIN_SUM:
            return self._sum_over_ranks(self._weights @ block)
        return self._sum_over_ranks(np.transpose([self._compensated_product(column.copy()) for column in block.T]))

    def lengths(self) -> np.ndarray:
        squares = np.asarray(self._weights.power(2).sum(axis=1), float).ravel()
        return np.sqrt(self._sum_over_ranks(squares))

    def _compensated_product(self, vector: np.ndarray) -> np.ndarray:
        starts = self._weights.indptr.astype(np.int64)
        columns = self._weights.indices.astype(np.int32, copy=False)
        high, low = exact_times(starts, columns, self._weights.data, vector)
        return high + low

    def _sum_over_ranks(self, local: np.ndarray) -> np.ndarray:
        total = np.ascontiguousarray(local)
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total
