"""A distributed matrix seen through NumPy arrays of local rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse

from blockquad.runtime import MPI, PETSc


@contextmanager
def closing_mat(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    """Destroy a matrix after a block that no rank leaves alone."""
    yield matrix
    matrix.destroy()


def local_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_matrix:
    """A copy of this rank's rows, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_matrix((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """|A|, entry by entry, which the caller destroys. Collective."""
    starts, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, np.abs(values, out=values)), comm=matrix.comm)


def row_lengths(matrix: PETSc.Mat) -> np.ndarray:
    """The number of nonzeros in each of this rank's rows."""
    rows = local_rows(matrix)
    rows.eliminate_zeros()
    return np.diff(rows.indptr)


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """Collective."""
    vector = matrix.getDiagonal()
    entries = vector.array_r.copy()
    vector.destroy()
    return entries


def diagonal_matrix(entries: np.ndarray, comm: MPI.Comm) -> PETSc.Mat:
    """An AIJ matrix with these entries in this rank's rows, which the caller destroys. Collective."""
    counts = comm.allgather(len(entries))
    steps = np.arange(len(entries) + 1, dtype=PETSc.IntType)
    sizes = (len(entries), sum(counts))
    columns = steps[:-1] + PETSc.IntType(sum(counts[: comm.rank]))
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(steps, columns, np.array(entries, float)), comm=comm)


def times(
    matrix: PETSc.Mat, values: np.ndarray, apply: Callable[[PETSc.Vec, PETSc.Vec], None] | None = None
) -> np.ndarray:
    """The square matrix times a vector, or `apply` on vectors of its layout. Collective."""
    source, image = matrix.createVecs()
    try:
        source.array[:] = values
        (apply or matrix.mult)(source, image)
        return image.array_r.copy()
    finally:
        source.destroy()
        image.destroy()
