"""Read a matrix from a file of any supported format, in one process or onto all ranks."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError, warn
from blockquad.parallel.collective import collective_errors, on_root
from blockquad.readers.limits import check_share
from blockquad.readers.matrices import petsc_binary, sbaij
from blockquad.readers.matrices.detect import file_format, split_spec
from blockquad.readers.matrices.harwell_boeing import read_harwell_boeing
from blockquad.readers.matrices.matlab import read_matlab
from blockquad.readers.matrices.matrix_market import read_matrix_market
from blockquad.readers.matrices.numpy_files import read_npy, read_npz
from blockquad.readers.matrices.plain import read_labels, read_plain
from blockquad.readers.matrices.stored import MatrixFile, Purpose
from blockquad.readers.text import is_packed

if TYPE_CHECKING:
    from blockquad.runtime import MPI, PETSc

__all__ = ["MatrixFile", "load_operator_matrix", "operator_labels", "read_matrix", "read_ports"]


def read_matrix(spec: str) -> MatrixFile:
    """Read a real matrix of any shape, in one process. Symmetry and finiteness are not checked.

    Parameters
    ----------
    spec : str
        A path, or `file.mat:NAME` or `file.npz:NAME`. The format is told from the content: Matrix Market,
        Harwell-Boeing, MATLAB, NumPy, SciPy, PETSc, Abaqus or a table of text.

    Returns
    -------
    MatrixFile
        With the `matrix` in SciPy's CSR form, and `notes` on what was merged or assumed.

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> np.save("stiffness.npy", [[2.0, -1.0], [-1.0, 2.0]])
    >>> bq.read_matrix("stiffness.npy").matrix.nnz
    4
    """
    return _read(spec, Purpose())


def read_ports(spec: str, size: int, labels: Sequence[str] = ()) -> MatrixFile:
    """As `read_matrix`, for an operator of `size` rows: triplets get that many, and no triangle is guessed at.

    A table that names its nodes is matched to the operator's `labels`.
    """
    return _read(spec, Purpose("ports", size, labels=labels))


def operator_labels(spec: str) -> list[str]:
    """The names that an operator's file gives to its rows, if any."""
    path, name = split_spec(spec)
    return read_labels(path) if file_format(path, name) == "text" else []


def load_operator_matrix(
    spec: str, comm: MPI.Comm, *, diagonal: bool = False, size: int | None = None, operator: str | None = None
) -> tuple[PETSc.Mat, tuple[str, ...]]:
    """Read a square matrix onto the ranks, spread by nonzeros, with the notes of `read_matrix`. Collective.

    Each rank reads its own rows of an uncompressed PETSc binary file; rank 0 reads any other file and scatters it.
    The caller destroys the matrix.

    For a mass set `diagonal`, which makes a vector the diagonal, and give the `size` and the file of the `operator`.
    A mass that leaves out its empty rows, as Abaqus's does, then lines up with the operator, and so does
    one that names its rows.
    """
    from blockquad.operators.distribute import distribute

    header = on_root(comm, lambda: _parallel_header(spec, diagonal))
    if header is not None:
        return _load_in_parallel(header, comm)
    matrix = None
    notes = None
    doubts = None
    with collective_errors(comm):
        if comm.rank == 0:
            labels = () if operator is None else operator_labels(operator)
            file = _read(spec, Purpose("mass" if diagonal else "operator", size, operator, labels))
            matrix = file.matrix
            notes = file.notes
            doubts = file.doubts
            if diagonal and _is_vector(matrix.shape):
                matrix = sp.diags(matrix.toarray().ravel(), format="csr")
                notes += ("took the vector for the diagonal",)
            _require_square(spec, matrix.shape)
    for doubt in comm.bcast(doubts):
        warn(f"{os.path.basename(spec)}: {doubt}")
    return distribute(matrix, comm), comm.bcast(notes)


def _read(spec: str, purpose: Purpose) -> MatrixFile:
    path, name = split_spec(spec)
    match file_format(path, name):
        case "matlab":
            return read_matlab(path, name)
        case "npz":
            return read_npz(path, name)
        case "npy":
            return read_npy(path)
        case "petsc":
            return petsc_binary.read_petsc_binary(path, mirror=purpose.role != "ports")
        case "matrix market":
            return read_matrix_market(path)
        case "harwell-boeing":
            return read_harwell_boeing(path)
        case "problem":
            raise InputError(f"{path}: is a problem file, not a matrix")
        case "text":
            return read_plain(path, purpose)


def _parallel_header(spec: str, diagonal: bool) -> petsc_binary.Header | None:
    path, name = split_spec(spec)
    if file_format(path, name) != "petsc" or is_packed(path):
        return None
    header = petsc_binary.read_header(path)
    if diagonal and _is_vector(header.shape):
        return None
    _require_square(spec, header.shape)
    return header


def _load_in_parallel(header: petsc_binary.Header, comm: MPI.Comm) -> tuple[PETSc.Mat, tuple[str, ...]]:
    from blockquad.operators.distribute import check_index_width, from_local_rows

    check_index_width(header.shape[0], 0)
    rows, entries = on_root(comm, lambda: petsc_binary.split_rows(header, comm.size))
    share = int(entries[comm.rank + 1] - entries[comm.rank])
    with collective_errors(comm):
        check_index_width(header.shape[0], share)
        check_share(header.path, int(rows[comm.rank + 1] - rows[comm.rank]), share)
        local, repeats = petsc_binary.read_rows(header, *map(int, (*rows[comm.rank :][:2], entries[comm.rank])))
    notes = petsc_binary.notes(header, comm.allreduce(repeats))
    upper = None if header.dense else sbaij.left_out(local, int(rows[comm.rank]), comm.allgather)
    if upper is None:
        return from_local_rows(local.indptr, local.indices, local.data, header.shape[0], comm), notes
    arriving = np.bincount(np.searchsorted(rows, upper.indices, side="right") - 1, minlength=comm.size)
    share += int(comm.allreduce(arriving)[comm.rank])
    with collective_errors(comm):
        check_index_width(header.shape[0], share)
        check_share(header.path, local.shape[0], share)
    matrix, image = (
        from_local_rows(part.indptr, part.indices, part.data, header.shape[0], comm) for part in (local, upper)
    )
    matrix.axpy(1.0, image.transpose())  # in place
    image.destroy()
    return matrix, (*notes, sbaij.note(comm.allreduce(upper.nnz)))


def _is_vector(shape: tuple[int, int]) -> bool:
    return min(shape) == 1 < max(shape)


def _require_square(spec: str, shape: tuple[int, int]) -> None:
    if shape[0] != shape[1]:
        raise InputError(f"{spec}: the matrix is {shape[0]} × {shape[1]}, not square as an operator or a mass must be")
