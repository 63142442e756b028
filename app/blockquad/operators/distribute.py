"""Spread the rows of a square sparse matrix over the ranks, so that each has about as many nonzeros."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.parallel.collective import collective_errors
from blockquad.runtime import MPI, PETSc

MESSAGE_ITEMS = 1 << 26  # MPI counts in 32 bits, and some implementations count bytes so


def distribute(matrix: Any, comm: MPI.Comm) -> PETSc.Mat:
    """Turn rank 0's square real matrix into a distributed one, which the caller destroys. Collective.

    Rows keep their order, and a rank may get none. Other ranks' `matrix` is ignored; pass None.
    """
    plan = None
    with collective_errors(comm):
        if comm.rank == 0:
            matrix = _canonical(matrix)
            cuts = balanced_cuts(matrix.indptr, comm.size)
            plan = cuts, matrix.indptr[cuts].astype(np.int64)
            check_index_width(matrix.shape[0], int(np.diff(plan[1]).max()))
    cuts, offsets = comm.bcast(plan)

    def share(rank: int) -> list[np.ndarray]:
        entries = slice(offsets[rank], offsets[rank + 1])
        starts = matrix.indptr[cuts[rank] : cuts[rank + 1] + 1] - offsets[rank]
        return [
            np.asarray(starts, PETSc.IntType),
            np.asarray(matrix.indices[entries], PETSc.IntType),
            matrix.data[entries],
        ]

    private = comm.Dup()  # so that no message of the caller's is taken for one of these
    if comm.rank == 0:
        for rank in range(1, comm.size):
            for piece in _pieces(share(rank)):
                private.Send(piece, dest=rank)
        local = share(0)
    else:
        rows = np.diff(cuts)[comm.rank]
        count = np.diff(offsets)[comm.rank]
        local = [np.empty(rows + 1, PETSc.IntType), np.empty(count, PETSc.IntType), np.empty(count)]
        for piece in _pieces(local):
            private.Recv(piece, source=0)
    private.Free()
    return from_local_rows(local[0], local[1], local[2], int(cuts[-1]), comm)


def balanced_cuts(starts: np.ndarray, parts: int) -> np.ndarray:
    """The first row of each part, then the number of rows, given CSR row pointers.

    A row weighs its nonzeros and one more, and goes to the part in which its middle falls.
    """
    sums = starts + np.arange(len(starts), dtype=np.int64)
    return np.searchsorted((sums[:-1] + sums[1:]) / 2, np.arange(parts + 1) * (sums[-1] / parts))


def from_local_rows(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int, comm: MPI.Comm
) -> PETSc.Mat:
    """A size × size matrix from a copy of each rank's CSR rows, which have sorted global columns. Collective."""
    csr = np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), np.asarray(values, PETSc.ScalarType)
    sizes = (len(starts) - 1, size)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)
    matrix.assemble()
    return matrix


def check_index_width(size: int, most_nonzeros: int) -> None:
    """Refuse a number of rows, or of nonzeros on one rank, that this PETSc cannot count."""
    limit = np.iinfo(PETSc.IntType).max
    remedy = "a PETSc configured with --with-64-bit-indices"
    if size > limit:
        raise InputError(f"the matrix has {size:,} rows, and this PETSc counts to {limit:,}; use {remedy}")
    if most_nonzeros > limit:
        raise InputError(
            f"one rank would hold {most_nonzeros:,} nonzeros, and this PETSc counts to {limit:,}; "
            f"use more ranks, or {remedy}"
        )


def _canonical(matrix: Any) -> sp.csr_matrix:
    matrix = sp.csr_matrix(matrix)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"the matrix is {matrix.shape[0]} × {matrix.shape[1]}, not square")
    if matrix.dtype.kind == "c":
        raise InputError("the matrix is complex; only real matrices are supported")
    if matrix.dtype != np.float64 or not matrix.has_canonical_format:
        matrix = matrix.astype(np.float64)
        matrix.sum_duplicates()
    return matrix


def _pieces(arrays: list[np.ndarray]) -> list[np.ndarray]:
    whole = map(np.ascontiguousarray, arrays)
    return [array[at : at + MESSAGE_ITEMS] for array in whole for at in range(0, len(array), MESSAGE_ITEMS)]
