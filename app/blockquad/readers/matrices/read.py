"""Read a matrix from a file of any supported format, in one process or onto all ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING

from blockquad.errors import InputError
from blockquad.parallel.collective import decided, together
from blockquad.readers.limits import check_share
from blockquad.readers.matrices import petsc_binary
from blockquad.readers.matrices.detect import file_format, split_spec
from blockquad.readers.matrices.matlab import read_matlab
from blockquad.readers.matrices.matrix_market import read_matrix_market
from blockquad.readers.matrices.numpy_files import read_npy, read_npz
from blockquad.readers.matrices.stored import MatrixFile
from blockquad.readers.text import is_packed

if TYPE_CHECKING:
    from blockquad.runtime import MPI, PETSc

__all__ = ["MatrixFile", "load_operator_matrix", "read_matrix"]


def read_matrix(spec: str) -> MatrixFile:
    """Read a real matrix of any shape from a Matrix Market, MATLAB, NumPy, SciPy or PETSc binary file.

    `spec` is a path, or `file.mat:NAME` or `file.npz:NAME`. Symmetry and finiteness are not checked.
    """
    path, name = split_spec(spec)
    match file_format(path, name):
        case "matlab":
            return read_matlab(path, name)
        case "npz":
            return read_npz(path, name)
        case "npy":
            return read_npy(path)
        case "petsc":
            return petsc_binary.read_petsc_binary(path)
        case _:
            return read_matrix_market(path)


def load_operator_matrix(spec: str, comm: MPI.Comm) -> tuple[PETSc.Mat, tuple[str, ...]]:
    """Read a square matrix onto the ranks, spread by nonzeros, with the notes of `read_matrix`. Collective.

    Each rank reads its own rows of an uncompressed PETSc binary file; rank 0 reads any other file and scatters it.
    The caller destroys the matrix.
    """
    from blockquad.operators.distribute import distribute

    header = decided(comm, lambda: _parallel_header(spec))
    if header is not None:
        return _load_in_parallel(header, comm)
    matrix, notes = None, None
    with together(comm):
        if comm.rank == 0:
            file = read_matrix(spec)
            _require_square(spec, file.matrix.shape)
            matrix, notes = file.matrix, file.notes
    return distribute(matrix, comm), comm.bcast(notes)


def _parallel_header(spec: str) -> petsc_binary.Header | None:
    path, name = split_spec(spec)
    if file_format(path, name) != "petsc" or is_packed(path):
        return None
    header = petsc_binary.read_header(path)
    _require_square(spec, header.shape)
    return header


def _load_in_parallel(header: petsc_binary.Header, comm: MPI.Comm) -> tuple[PETSc.Mat, tuple[str, ...]]:
    from blockquad.operators.distribute import check_index_width, from_local_rows

    check_index_width(header.shape[0], 0)
    rows, entries = decided(comm, lambda: petsc_binary.split_rows(header, comm.size))
    share = int(entries[comm.rank + 1] - entries[comm.rank])
    with together(comm):
        check_index_width(header.shape[0], share)
        check_share(header.path, int(rows[comm.rank + 1] - rows[comm.rank]), share)
        local, repeats = petsc_binary.read_rows(header, *map(int, (*rows[comm.rank :][:2], entries[comm.rank])))
    notes = petsc_binary.notes(header, comm.allreduce(repeats))
    return from_local_rows(local.indptr, local.indices, local.data, header.shape[0], comm), notes


def _require_square(spec: str, shape: tuple[int, int]) -> None:
    if shape[0] != shape[1]:
        raise InputError(f"{spec}: the matrix is {shape[0]} × {shape[1]}, not square as an operator or a mass must be")
