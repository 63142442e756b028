"""Sparse Cholesky solvers. Each takes a distributed matrix, solves for blocks by local rows, and is collective."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from blockquad.errors import InputError
from blockquad.operators.entries import local_rows, times
from blockquad.runtime import PETSc

Require = Callable[[float, str], None]
"""Told how many bytes a factor needs, and how sure that is; raises TooLarge if they are not there."""

_OUT_OF_WORKSPACE = (-8, -9, -11, -14, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)


class TooLarge(InputError):
    """The factorisation would not fit in memory."""


class NotDefinite(InputError):
    """A pivot or an energy was not positive."""


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def _preconditioner(matrix: PETSc.Mat) -> PETSc.PC:
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix("blockquad_")  # as in PETSC_OPTIONS="-blockquad_mat_mumps_icntl_7 3"
    pc.setOperators(matrix)
    pc.setType("cholesky")
    return pc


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
            status, negative, megabytes = (self._factor.getMumpsInfog(index) for index in (1, 12, 17))
            if status >= 0 and negative == 0:
                return
            self.close()
            if status not in _OUT_OF_WORKSPACE + _OUT_OF_MEMORY:
                raise NotDefinite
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
        self._factor.matSolve(source, image)
        source.destroy()
        image.destroy()
        return arrays[1]

    def close(self) -> None:
        self._factor.destroy()
        self._pc.destroy()


class Redundant:
    """PETSc's own Cholesky is serial, so every rank factors the whole matrix."""

    def __init__(self, matrix: PETSc.Mat, require: Require) -> None:
        self._comm, self._mine = matrix.comm.tompi4py(), slice(*matrix.getOwnershipRange())
        whole = scipy.sparse.vstack(self._comm.allgather(local_rows(matrix)), format="csr")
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
