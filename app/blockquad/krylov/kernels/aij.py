"""Views of the arrays inside a PETSc AIJ matrix. petsc4py offers only copies, which would double its memory."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from blockquad.runtime import PETSc

_CALLS = (
    "MatMPIAIJGetSeqAIJ",
    "MatGetRowIJ",
    "MatRestoreRowIJ",
    "MatSeqAIJGetArrayRead",
    "MatSeqAIJRestoreArrayRead",
    "MatGetSize",
    "PetscObjectReference",
    "MatDestroy",
)


@dataclass(frozen=True)
class Compressed:
    """Compressed rows: row r has `values[starts[r]:starts[r + 1]]` in those `columns`."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class LocalRows:
    """A rank's rows, split by who owns the column."""

    own: Compressed
    """The entries in this rank's own columns, which count from this rank's first row."""
    halo: Compressed
    """The entries in the columns of other ranks. Their columns are indices into `ghosts`."""
    ghosts: np.ndarray
    """The global rows of other ranks that these rows refer to, ascending."""


@functools.cache
def _petsc() -> ctypes.CDLL:
    # A symbol is also looked for in the libraries that petsc4py's module is linked to.
    return ctypes.CDLL(PETSc.__file__)


def readable(matrix: PETSc.Mat) -> bool:
    """Whether `local_rows` can open this matrix: AIJ, real doubles, and columns spread like its rows."""
    return (
        matrix.getType() in ("seqaij", "mpiaij")
        and np.dtype(PETSc.ScalarType) == np.float64
        and np.array_equal(matrix.getOwnershipRanges(), matrix.getOwnershipRangesColumn())
        and all(hasattr(_petsc(), name) for name in _CALLS)
    )


@contextmanager
def local_rows(matrix: PETSc.Mat) -> Iterator[LocalRows]:
    """This rank's rows of an assembled matrix, which must not change while they are open. Not collective."""
    with ExitStack() as stack:
        # A reference of our own keeps the arrays alive if the matrix's owner destroys it first.
        whole = ctypes.c_void_p(matrix.handle)
        _call("PetscObjectReference", whole)
        stack.callback(_call, "MatDestroy", ctypes.byref(whole))
        if matrix.getType() == "seqaij":
            own = stack.enter_context(_opened(whole))
            no_halo = Compressed(np.zeros(len(own.starts), dtype=PETSc.IntType), own.columns[:0], own.values[:0])
            yield LocalRows(own, no_halo, own.columns[:0])
            return
        diagonal = ctypes.c_void_p()
        remote = ctypes.c_void_p()
        ghosts = ctypes.c_void_p()
        ghost_count = _integer()
        _call("MatMPIAIJGetSeqAIJ", whole, *map(ctypes.byref, (diagonal, remote, ghosts)))
        _call("MatGetSize", remote, None, ctypes.byref(ghost_count))
        own = stack.enter_context(_opened(diagonal))
        halo = stack.enter_context(_opened(remote))
        yield LocalRows(own, halo, _view(ghosts, ghost_count.value, PETSc.IntType))


@contextmanager
def _opened(matrix: ctypes.c_void_p) -> Iterator[Compressed]:
    """The arrays of a sequential AIJ matrix."""
    rows = _integer()
    done = ctypes.c_int()
    starts = ctypes.c_void_p()
    columns = ctypes.c_void_p()
    values = ctypes.c_void_p()
    # Counted from 0, not symmetrised and not compressed into nodes: PETSc then hands out its own arrays.
    arguments = (matrix, _integer(), 0, 0, *map(ctypes.byref, (rows, starts, columns, done)))
    _call("MatGetRowIJ", *arguments)
    _call("MatSeqAIJGetArrayRead", matrix, ctypes.byref(values))
    try:
        offsets = _view(starts, rows.value + 1, PETSc.IntType)
        yield Compressed(offsets, _view(columns, offsets[-1], PETSc.IntType), _view(values, offsets[-1], np.float64))
    finally:
        _call("MatSeqAIJRestoreArrayRead", matrix, ctypes.byref(values))
        _call("MatRestoreRowIJ", *arguments)


def _integer() -> ctypes.c_int32 | ctypes.c_int64:
    """A PetscInt that is zero."""
    return ctypes.c_int64() if np.dtype(PETSc.IntType).itemsize == 8 else ctypes.c_int32()


def _view(pointer: ctypes.c_void_p, count: int, dtype: type) -> np.ndarray:
    """A read-only array over memory that PETSc owns."""
    if not pointer.value or not count:
        return np.zeros(count, dtype=dtype)
    memory = (ctypes.c_char * (int(count) * np.dtype(dtype).itemsize)).from_address(pointer.value)
    return np.frombuffer(memoryview(memory).toreadonly(), dtype=dtype)


def _call(name: str, *arguments: object) -> None:
    if code := getattr(_petsc(), name)(*arguments):
        raise PETSc.Error(code)
