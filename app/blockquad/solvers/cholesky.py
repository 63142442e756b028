"""Sparse Cholesky factors of a distributed PETSc matrix: by MUMPS, or by PETSc itself where that is missing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from blockquad.errors import InputError
from blockquad.operators.entries import local_rows, times
from blockquad.parallel.collective import broadcast, gathered
from blockquad.runtime import PETSc

RequireMemory = Callable[[float, str], None]
"""Is told the bytes that a factor needs, and a word such as "about". Raises TooLarge if they are not free."""

DIAGONAL_LIFT = 1e-14
"""The share by which the diagonal of A + s₀M is raised when s₀M is lost in the rounding of A."""
BYTES_PER_FACTOR_ENTRY = 12.0
"""A double and its index."""

MUMPS_ATTEMPTS = 5
FIRST_SPARE_PERCENT = 20
SPARE_GROWTH = 3
"""MUMPS gets this much workspace beyond its own estimate, and this many times more whenever it runs out."""

# The numbers that the manual of MUMPS gives its controls (ICNTL), its results (INFOG) and its errors.
_ICNTL_SPARE_PERCENT = 14
_ICNTL_MAX_MEGABYTES = 23
_INFOG_STATUS = 1
_INFOG_DETAIL = 2
_INFOG_NEGATIVE_PIVOTS = 12
_INFOG_MEGABYTES = 17
_OUT_OF_WORKSPACE = (-8, -9, -11, -14, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_BAD_PIVOT = (-6, -10, -40)
_MEANINGS = {
    -2: "the number of nonzeros is out of its range",
    -3: "it was called out of turn",
    -4: "the ordering that it was given is not valid",
    -16: "the order of the matrix is out of its range",
    -22: "an array that its options need is missing",
    -38: "a parallel ordering was asked for, and it was built with neither PT-Scotch nor ParMETIS",
    -39: "its options do not allow a parallel ordering",
    -50: "the ordering library failed",
    -51: "the matrix's graph is too large for an ordering library with 32-bit integers",
    -52: "an ordering library's integers are not as wide as its own",
    -69: "its C and Fortran parts were built with different integers",
    -88: "Scotch failed to order the matrix",
    -90: "it cannot use its out-of-core files; see their folder's space and rights",
}


class NoFactor(InputError):
    """The factorisation cannot be had, for a reason that says nothing of the matrix."""


class TooLarge(NoFactor):
    """The factorisation would not fit in memory."""


class NotDefinite(InputError):
    """A pivot or an energy was not positive."""


class Factor(Protocol):
    """Making one raises NotDefinite or NoFactor if it fails. That and both methods are collective."""

    def solve(self, block: np.ndarray) -> np.ndarray:
        """The inverse of the matrix times a block. Both blocks are this rank's rows × columns."""

    def close(self) -> None:
        """Destroy the PETSc objects."""


def has_mumps() -> bool:
    """Whether this PETSc was built with MUMPS."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def lift_diagonal(matrix: PETSc.Mat) -> None:
    """Raise the diagonal by the share DIAGONAL_LIFT, in place. Collective."""
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + DIAGONAL_LIFT)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()


def _cholesky_pc(matrix: PETSc.Mat) -> PETSc.PC:
    """PETSc offers a factorisation as a preconditioner. This one is not yet set up."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix("blockquad_")  # MUMPS still takes its options bare, as in -mat_mumps_icntl_7 3.
    pc.setOperators(matrix)
    pc.setType("cholesky")
    return pc


def _failure(status: int, detail: int) -> NoFactor:
    is_memory = status in _OUT_OF_WORKSPACE + _OUT_OF_MEMORY
    meaning = "it ran out of memory" if is_memory else _MEANINGS.get(status, "see the error diagnostics of its manual")
    return NoFactor(
        f"MUMPS failed with its error {status} (INFOG(2) = {detail}): {meaning}. "
        'Check the MUMPS options in PETSC_OPTIONS, or use pole_solver = "iterative"'
    )


class Mumps:
    """A parallel `Factor`.

    The first attempt may use only 1 MB on each rank. So a large problem stops after the analysis, which tells the
    memory that it needs, and it can be refused before it takes any.
    """

    def __init__(self, matrix: PETSc.Mat, require_memory: RequireMemory) -> None:
        self._row_sizes = matrix.getSizes()[0]
        self._comm = matrix.comm
        for attempt in range(MUMPS_ATTEMPTS):
            self._pc = _cholesky_pc(matrix)
            self._pc.setFactorSolverType("mumps")
            self._pc.setFactorSetUpSolverType()
            self._factor = self._pc.getFactorMatrix()
            self._factor.setMumpsIcntl(_ICNTL_MAX_MEGABYTES, 1 if attempt == 0 else 0)  # 0 means no limit.
            self._factor.setMumpsIcntl(_ICNTL_SPARE_PERCENT, FIRST_SPARE_PERCENT * SPARE_GROWTH ** max(0, attempt - 1))
            status = self._status_after(self._pc.setUp)
            if status >= 0 and self._factor.getMumpsInfog(_INFOG_NEGATIVE_PIVOTS) == 0:
                return
            detail = self._factor.getMumpsInfog(_INFOG_DETAIL)
            megabytes = self._factor.getMumpsInfog(_INFOG_MEGABYTES)
            self.close()
            if status >= 0 or status in _BAD_PIVOT:
                raise NotDefinite
            if status not in _OUT_OF_WORKSPACE + _OUT_OF_MEMORY:
                raise _failure(status, detail)
            require_memory(1e6 * megabytes, "about")
            if attempt > 0 and status in _OUT_OF_MEMORY:
                break
        raise TooLarge(f"MUMPS ran out of memory (its error {status}), though it expected to need {megabytes:,} MB")

    def solve(self, block: np.ndarray) -> np.ndarray:
        right_sides = np.array(block, order="F")
        solutions = np.zeros(block.shape, order="F")
        source = self._dense_view(right_sides)
        target = self._dense_view(solutions)
        status = self._status_after(lambda: self._factor.matSolve(source, target))
        source.destroy()
        target.destroy()
        if status < 0:
            raise _failure(status, self._factor.getMumpsInfog(_INFOG_DETAIL))
        return solutions

    def close(self) -> None:
        self._factor.destroy()
        self._pc.destroy()

    def _status_after(self, call: Callable[[], object]) -> int:
        """Make a PETSc call, and return the status of MUMPS, which is negative if it failed. Other errors go on up."""
        try:
            call()
        except PETSc.Error:
            if self._factor.getMumpsInfog(_INFOG_STATUS) >= 0:
                raise
        return self._factor.getMumpsInfog(_INFOG_STATUS)

    def _dense_view(self, array: np.ndarray) -> PETSc.Mat:
        view = PETSc.Mat().createDense((self._row_sizes, (None, array.shape[1])), array=array, comm=self._comm)
        view.assemble()
        return view


class Redundant:
    """A `Factor` by PETSc's own Cholesky. That is serial, so every rank factors the whole matrix."""

    def __init__(self, matrix: PETSc.Mat, require_memory: RequireMemory) -> None:
        self._comm = matrix.comm.tompi4py()
        self._local_rows = slice(*matrix.getOwnershipRange())
        whole = scipy.sparse.vstack(broadcast(self._comm, gathered(self._comm, local_rows(matrix))), format="csr")
        size = whole.shape[0]
        require_memory(self._comm.size * _envelope_bytes(whole), "up to")
        csr = (whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data)
        self._matrix = PETSc.Mat().createAIJ(whole.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._pc = _cholesky_pc(self._matrix)
        self._pc.setFactorOrdering("nd")  # nested dissection
        self._pc.setFactorPivot(zeropivot=0.0)
        self._pc.setUp()

        factor = self._pc.getFactorMatrix()
        trial = times(self._matrix, np.ones(size), self._pc.apply)  # A failed factor gives inf.
        is_definite = np.isfinite(trial).all() and factor.getInertia()[2] == size  # All pivots are positive.
        factor.destroy()
        if self._comm.allreduce(not is_definite):
            self.close()
            raise NotDefinite

    def solve(self, block: np.ndarray) -> np.ndarray:
        whole = np.vstack(self._comm.allgather(block))
        return np.column_stack([times(self._matrix, column, self._pc.apply)[self._local_rows] for column in whole.T])

    def close(self) -> None:
        self._pc.destroy()
        self._matrix.destroy()


def _envelope_bytes(matrix: scipy.sparse.csr_matrix) -> float:
    """The size of a banded factor after reordering, which nested dissection seldom exceeds."""
    new_index = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    first_column = np.minimum.reduceat(new_index[matrix.indices], matrix.indptr[:-1])
    return BYTES_PER_FACTOR_ENTRY * float((new_index - first_column + 1).sum())
