"""A rank's rows of a sparse matrix, and the fetching of the other ranks' entries that they refer to."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from blockquad.parallel.start import MPI

TAG = 31_077
"""Of the messages. It is unlikely to be one that the program has in flight on the same communicator."""


class LocalMatrix:
    """The columns count this rank's own entries first, and then the ghosts. Every method is collective."""

    def __init__(self, rows: scipy.sparse.csr_matrix, ranges: np.ndarray, comm: MPI.Comm) -> None:
        """`rows` has global columns, and is used up. Rank r owns the columns from ranges[r] to ranges[r + 1]."""
        first, end = map(int, ranges[comm.rank : comm.rank + 2])
        remote = np.flatnonzero((rows.indices < first) | (rows.indices >= end))
        ghosts, places = np.unique(rows.indices[remote], return_inverse=True)
        rows.indices -= first
        rows.indices[remote] = end - first + places
        self.own = end - first
        self.length = end - first + len(ghosts)
        self._comm = comm
        self.starts = rows.indptr.astype(np.int64)
        self.columns = rows.indices.astype(np.int32, copy=False)
        self.values: Any = rows.data
        cuts = np.searchsorted(ghosts, ranges)
        wanted = comm.alltoall([ghosts[cuts[rank] : cuts[rank + 1]] for rank in range(comm.size)])
        self._sends = [(rank, part - first) for rank, part in enumerate(wanted) if len(part)]
        spans = [slice(self.own + low, self.own + high) for low, high in zip(cuts, cuts[1:], strict=False)]
        self._receives = [(rank, span) for rank, span in enumerate(spans) if span.stop > span.start]

    def fill(self, vector: np.ndarray) -> None:
        """Fetch the ghosts into their places in a vector, or in the rows of a block."""
        parcels = [(rank, vector.take(places, axis=0)) for rank, places in self._sends]
        requests = [self._comm.Irecv(vector[span], rank, TAG) for rank, span in self._receives]
        MPI.Request.Waitall(requests + [self._comm.Isend(parcel, rank, TAG) for rank, parcel in parcels])

    def extended(self, vector: np.ndarray) -> np.ndarray:
        whole = np.empty(self.length, vector.dtype)
        whole[: self.own] = vector
        self.fill(whole)
        return whole

    def with_values(self, values: np.ndarray) -> scipy.sparse.csr_matrix:
        """Not collective."""
        return scipy.sparse.csr_matrix((values, self.columns, self.starts), (len(self.starts) - 1, self.length))
