"""Sparse Cholesky solvers. Each takes a distributed matrix, solves for blocks by local rows, and is collective."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from blockquad.errors import InputError
from blockquad.operators.entries import local_rows, times
from blockquad.parallel.collective import broadcast, gathered
from blockquad.runtime import PETSc

Require = Callable[[float, str], None]
"""Told how many bytes a factor needs, and how sure that is; raises TooLarge if they are not there."""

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


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def _preconditioner(matrix: PETSc.Mat) -> PETSc.PC:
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
    """In parallel. The first try has 1 MB a rank, so a large problem ends after the analysis, which gives its need."""

    def __init__(self, matrix: PETSc.Mat, require: Require) -> None:
        self._sizes, self._comm = matrix.getSizes()[0], matrix.comm
        for attempt in range(5):
            self._pc = _preconditioner(matrix)
            self._pc.setFactorSolverType("mumps")
            self._pc.setFactorSetUpSolverType()
            self._factor = self._pc.getFactorMatrix()
            self._factor.setMumpsIcntl(23, 1 if attempt == 0 else 0)
            self._factor.setMumpsIcntl(14, 20 * 3 ** max(0, attempt - 1))  # percent of spare workspace
            try:
                self._pc.setUp()
            except PETSc.Error:
                if self._factor.getMumpsInfog(1) >= 0:
                    raise
            status, detail, negative, megabytes = map(self._factor.getMumpsInfog, (1, 2, 12, 17))
            if status >= 0 and negative == 0:
                return
            self.close()
            if status >= 0 or status in _BAD_PIVOT:
                raise NotDefinite
            if status not in _OUT_OF_WORKSPACE + _OUT_OF_MEMORY:
                raise _failure(status, detail)
            require(1e6 * megabytes, "about")
            if attempt and status in _OUT_OF_MEMORY:
                break
        raise TooLarge(f"MUMPS ran out of memory (its error {status}), though it expected to need {megabytes:,} MB")

    def solve(self, block: np.ndarray) -> np.ndarray:
        sizes = (self._sizes, (None, block.shape[1]))
        arrays = np.array(block, order="F"), np.zeros(block.shape, order="F")
        source, image = (PETSc.Mat().createDense(sizes, array=array, comm=self._comm) for array in arrays)
        source.assemble()
        image.assemble()
        try:
            self._factor.matSolve(source, image)
        except PETSc.Error:
            if self._factor.getMumpsInfog(1) >= 0:
                raise
        source.destroy()
        image.destroy()
        if (status := self._factor.getMumpsInfog(1)) < 0:
            raise _failure(status, self._factor.getMumpsInfog(2))
        return arrays[1]

    def close(self) -> None:
        self._factor.destroy()
        self._pc.destroy()


class Redundant:
    """PETSc's own Cholesky is serial, so every rank factors the whole matrix."""

    def __init__(self, matrix: PETSc.Mat, require: Require) -> None:
        self._comm, self._mine = matrix.comm.tompi4py(), slice(*matrix.getOwnershipRange())
        whole = scipy.sparse.vstack(broadcast(self._comm, gathered(self._comm, local_rows(matrix))), format="csr")
        require(self._comm.size * _envelope_bytes(whole), "up to")
        csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
        self._matrix = PETSc.Mat().createAIJ(whole.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._pc = _preconditioner(self._matrix)
        self._pc.setFactorOrdering("nd")
        self._pc.setFactorPivot(zeropivot=0.0)
        self._pc.setUp()
        factor = self._pc.getFactorMatrix()
        trial = times(self._matrix, np.ones(whole.shape[0]), self._pc.apply)  # A failed factor gives inf.
        is_definite = np.isfinite(trial).all() and factor.getInertia()[2] == whole.shape[0]
        factor.destroy()
        if self._comm.allreduce(not is_definite):
            self.close()
            raise NotDefinite

    def solve(self, block: np.ndarray) -> np.ndarray:
        whole = np.vstack(self._comm.allgather(block))
        return np.column_stack([times(self._matrix, column, self._pc.apply)[self._mine] for column in whole.T])

    def close(self) -> None:
        self._pc.destroy()
        self._matrix.destroy()


def _envelope_bytes(matrix: scipy.sparse.csr_matrix) -> float:
    """The size of a banded factor after reordering, which nested dissection seldom exceeds."""
    place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    return 12.0 * float((place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1]) + 1).sum())
