"""The reference kernel: PETSc's matrix products and SLEPc's BV. It takes any Mat, shell matrices too."""

from __future__ import annotations

import numpy as np

from blockquad.krylov.kernels.base import Kernel
from blockquad.operators.base import Operator
from blockquad.parallel.sums import inner
from blockquad.runtime import PETSc, SLEPc


class PetscKernel(Kernel):
    """Three blocks, and one library call for each line of Algorithm 1. Collective."""

    name = "petsc"

    @staticmethod
    def applies(operator: Operator, width: int) -> bool:
        return True

    def __init__(self, operator: Operator, width: int) -> None:
        self._matrix, self._width, self._comm = operator.matrix(), width, operator.comm
        self._is_shell = operator.nonzeros is None
        self.rows = np.arange(*self._matrix.getOwnershipRange(), dtype=np.int64)
        self._blocks = []
        for _ in range(3):
            block = SLEPc.BV().create(comm=operator.comm)
            block.setSizes((len(self.rows), operator.size), width)
            block.setType(SLEPc.BV.Type.MAT)
            block.scale(0.0)
            self._blocks.append(block)
        self._previous, self._current, self._work = self._blocks
        self._small = PETSc.Mat().createDense((width, width), comm=PETSc.COMM_SELF)
        self._small.setUp()
        self._small.assemble()

    def start(self, block: np.ndarray) -> np.ndarray:
        self._current.scale(0.0)
        self._fill(self._work, block)
        return self._inner(self._work, self._work)

    def recall(self, previous: np.ndarray) -> None:
        self._fill(self._previous, previous)

    def product(self, beta: np.ndarray) -> np.ndarray:
        if self._is_shell:
            for j in range(self._width):
                source, image = self._current.getColumn(j), self._work.getColumn(j)
                self._matrix.mult(source, image)
                self._current.restoreColumn(j, source)
                self._work.restoreColumn(j, image)
        else:
            self._current.matMult(self._matrix, self._work)
        self._work.mult(-1.0, 1.0, self._previous, self._dense(beta.T))
        return self._inner(self._current, self._work)

    def update(self, alpha: np.ndarray) -> np.ndarray:
        self._work.mult(-1.0, 1.0, self._current, self._dense(alpha))
        return self._inner(self._work, self._work)

    def transform(self, matrix: np.ndarray) -> np.ndarray:
        self._work.multInPlace(self._dense(matrix), 0, self._width)
        return self._inner(self._work, self._work)

    def purge(self) -> np.ndarray:
        return self.update(self._inner(self._current, self._work))

    def advance(self, scale: np.ndarray) -> None:
        self._work.multInPlace(self._dense(scale), 0, self._width)
        self._previous, self._current, self._work = self._current, self._work, self._previous

    def block(self, *, previous: bool = False) -> np.ndarray:
        return self._rows_of(self._previous if previous else self._current, slice(None))

    def pick(self, local_rows: np.ndarray) -> np.ndarray:
        return self._rows_of(self._current, local_rows)

    def close(self) -> None:
        for owned in (*self._blocks, self._small):
            owned.destroy()

    def _fill(self, block: SLEPc.BV, values: np.ndarray) -> None:
        for j in range(self._width):
            column = block.getColumn(j)
            column.array[:] = values[:, j]
            block.restoreColumn(j, column)

    def _rows_of(self, block: SLEPc.BV, rows: np.ndarray | slice) -> np.ndarray:
        result = np.empty((len(self.rows[rows]), self._width), order="F")
        for j in range(self._width):
            column = block.getColumn(j)
            result[:, j] = column.array_r[rows]
            block.restoreColumn(j, column)
        return result

    def _dense(self, matrix: np.ndarray) -> PETSc.Mat:
        self._small.getDenseArray()[:] = matrix
        return self._small

    def _inner(self, left: SLEPc.BV, right: SLEPc.BV) -> np.ndarray:
        """Not BV's own dot, whose long sums round too much."""
        views = [(block, block.getMat()) for block in ([left] if left is right else [left, right])]
        product = inner(views[0][1].getDenseArray(), views[-1][1].getDenseArray(), self._comm)
        for block, view in views:
            block.restoreMat(view)
        return product
