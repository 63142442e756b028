"""The reference kernel: PETSc's matrix products and SLEPc's BV. It takes any Mat, shell matrices too."""

from __future__ import annotations

import numpy as np

from blockquad.operators.base import Operator
from blockquad.operators.kernel import Kernel
from blockquad.parallel.sums import inner
from blockquad.runtime import PETSc, SLEPc


class PetscKernel(Kernel):
    """Keeps Qᵢ₋₁, Qᵢ and W, and makes one library call for each line of the recurrence. Making one is collective."""

    name = "petsc"

    def __init__(self, operator: Operator, width: int) -> None:
        self._matrix = operator.matrix()
        self._width = width
        self._comm = operator.comm
        self._is_shell = operator.nonzeros is None
        self.rows = np.arange(*self._matrix.getOwnershipRange(), dtype=np.int64)
        self._blocks = [self._block_of_zeros(operator.size) for _ in range(3)]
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
        if self._is_shell:  # It may have no product with a block.
            for j in range(self._width):
                source = self._current.getColumn(j)
                image = self._work.getColumn(j)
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
        spare = self._previous
        self._previous = self._current
        self._current = self._work
        self._work = spare

    def block(self, *, previous: bool = False) -> np.ndarray:
        return self._rows_of(self._previous if previous else self._current, slice(None))

    def pick(self, local_rows: np.ndarray) -> np.ndarray:
        return self._rows_of(self._current, local_rows)

    def close(self) -> None:
        for petsc_object in (*self._blocks, self._small):
            petsc_object.destroy()

    def _block_of_zeros(self, size: int) -> SLEPc.BV:
        block = SLEPc.BV().create(comm=self._comm)
        block.setSizes((len(self.rows), size), self._width)
        block.setType(SLEPc.BV.Type.MAT)
        block.scale(0.0)
        return block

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
        """A p×p matrix in the form that BV takes. The next call overwrites it."""
        self._small.getDenseArray()[:] = matrix
        return self._small

    def _inner(self, left: SLEPc.BV, right: SLEPc.BV) -> np.ndarray:
        """leftᵀ·right. BV's own dot product is not used, because its long sums round too much."""
        left_view = left.getMat()
        right_view = left_view if right is left else right.getMat()  # A BV lends only one view at a time.
        product = inner(left_view.getDenseArray(), right_view.getDenseArray(), self._comm)
        left.restoreMat(left_view)
        if right is not left:
            right.restoreMat(right_view)
        return product
