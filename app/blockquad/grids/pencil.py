"""G = K + W on a tensor grid, with no matrix: what the 2D and the 3D pencil share.

K is the stiffness, and W = s₀M is the diagonal mass times the pole. The subclasses apply K as differences of
differences. So W keeps its digits even in air, where it is far below the rounding of the entries of K.
"""

from __future__ import annotations

from abc import abstractmethod
from contextlib import ExitStack
from functools import cached_property

import numpy as np
import scipy.sparse

from blockquad.grids.indexing import Block
from blockquad.grids.layered import Layered
from blockquad.grids.modes import axis_modes
from blockquad.grids.operator import GridOperator, holding, ownership
from blockquad.grids.partition import Partition
from blockquad.operators.columns import Columns
from blockquad.operators.pencil import Pencil, Product
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc

LAYERED_NORM_MARGIN = 1.01
"""The factor on a norm from the layered operator, which allows for the rounding of its transforms."""


class GridPencil(Pencil):
    """Each rank has a box of the grid. Every method is collective.

    A vector is a flat array in the order [plane, axis, i, j] in 3D and [plane, i] in 2D. It has zeros on the boundary.

    The layered earth with each plane's least σ gives an operator L ⪯ G that can be inverted exactly. Since
    rᵀG⁻¹r ≤ rᵀL⁻¹r, that bounds the norm of a residual.
    """

    unknowns = "voltages"
    has_sharp_norms = True

    def __init__(self, operator: GridOperator, pole: float) -> None:
        self.operator = operator
        self.grid = operator.grid
        self.pole = pole
        self.comm = operator.comm.Dup()
        self._cleanup = ExitStack()
        self._cleanup.callback(self.comm.Free)
        self.partition = Partition(self.grid.shape, self.comm)
        self._cleanup.callback(self.partition.close)
        self.modes = [axis_modes(self.grid, axis, self.comm) for axis in range(operator.dimension - 1)]

        with holding(operator, self.partition.box):
            mass = self._lumped_mass(self.partition.box)
        self.mass = np.ascontiguousarray(np.where(np.isfinite(mass), pole * mass, 0) / self._lengths() ** 2)
        """The diagonal of W, in the shape of a vector before it is flattened. Zero where there is no unknown."""
        self.length = self.mass.size
        self._inverse_mass = np.divide(1, self.mass, out=np.zeros_like(self.mass), where=self.mass > 0).ravel()

        self.least_sigma, self.greatest_sigma = self._extremes_in_planes()
        """Of s₀σ, for each of this rank's planes and each kind of unknown, over the whole plane."""
        self._layered_below = self.layered(self.least_sigma)

    @abstractmethod
    def layered(self, sigma: np.ndarray) -> Layered:
        """The G of a layered earth, with this s₀σ for each of this rank's planes and each kind of unknown."""

    @abstractmethod
    def conductivities(self) -> list[list[np.ndarray]]:
        """s₀σ at the unknowns of each plane, by kind of unknown. On the boundary there may be none."""

    @abstractmethod
    def _lumped_mass(self, box: Block) -> np.ndarray:
        """The operator's M, in the shape of a vector; inf where there is no unknown."""

    @abstractmethod
    def _lengths(self) -> np.ndarray:
        """The factors that turn a field into the unknowns, in a shape that broadcasts to a vector's."""

    @abstractmethod
    def _global_rows(self) -> np.ndarray:
        """The operator's row for each entry of a vector, or −1."""

    @abstractmethod
    def _indices_of(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of these global rows in the vector of a rank that has the whole grid."""

    @abstractmethod
    def _multiply(self, vector: np.ndarray, image: np.ndarray, *, with_magnitudes: bool) -> np.ndarray:
        """Set `image` to Gu, for the vector u, and return this rank's part of up to four sums.

        The first is uᵀGu. `with_magnitudes` there follow uᵀKu, a bound on |u|ᵀ|G||u|, and Σ t²/W, where t is the size
        of the terms that are rounded in an entry of Gu.
        """

    def apply(self, vector: np.ndarray, image: np.ndarray) -> float:
        return self._multiply(vector, image, with_magnitudes=False)[0]

    def product(self, block: np.ndarray) -> Product:
        images = np.empty_like(block)
        squares = np.empty((len(block), 3))
        for index, vector in enumerate(block):
            squares[index] = self._multiply(vector, images[index], with_magnitudes=True)[1:]
        flux_magnitudes, magnitudes, rounded_terms = np.sqrt(self.summed(squares)).T
        return Product(images, magnitudes, flux_magnitudes, 2 * EPS * (magnitudes + rounded_terms))

    def mass_times(self, block: np.ndarray) -> np.ndarray:
        return block * self.mass.ravel()

    def dual_norms(self, block: np.ndarray) -> np.ndarray:
        energies = np.array([self._layered_below.energy(residual) for residual in block])
        return LAYERED_NORM_MARGIN * np.sqrt(self.summed(energies))

    def diagonal_below(self) -> np.ndarray:
        return self._inverse_mass

    def columns(self, columns: Columns) -> scipy.sparse.csr_matrix:
        if columns.first_row is not None:  # Each rank has only its own rows of them.
            block = self.from_rows(columns.block(self.rows).T) * self.roots_of_mass()
            return scipy.sparse.csr_matrix(block)
        entries = scipy.sparse.coo_matrix(columns.values)
        *horizontal, vertical = self.partition.box
        first = np.zeros((self.mass.ndim, 1), int)
        first[0] = vertical.start
        first[-len(horizontal) :, 0] = [side.start for side in horizontal]
        in_box = np.array(self._indices_of(entries.row)) - first
        is_local = ((in_box >= 0) & (in_box < np.array(self.mass.shape)[:, None])).all(axis=0)
        index = tuple(in_box[:, is_local])
        places = np.ravel_multi_index(index, self.mass.shape) if is_local.any() else np.zeros(0, int)
        values = entries.data[is_local] * np.sqrt(self.mass[index] / self.pole)
        return scipy.sparse.csr_matrix((values, (entries.col[is_local], places)), (columns.count, self.length))

    def roots_of_mass(self) -> np.ndarray:
        return np.sqrt(self.mass.ravel() / self.pole)

    def matrix(self) -> tuple[PETSc.Mat, np.ndarray]:
        matrix = self.operator.matrix().copy()
        matrix.shift(self.pole)
        return matrix, self.to_rows(self.roots_of_mass()[None])[0]

    def is_pole_below(self, share: float) -> bool:
        return share * self.operator.norm() > self.pole

    @cached_property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(*ownership(self.operator, self.comm.rank), dtype=np.int64)

    def to_rows(self, block: np.ndarray) -> np.ndarray:
        scatter, by_boxes, by_rows = self._scatter
        moved = np.empty((len(block), len(self.rows)))
        for index, vector in enumerate(block):
            by_boxes.array[:] = vector
            scatter.scatter(by_boxes, by_rows, mode=PETSc.ScatterMode.REVERSE)
            moved[index] = by_rows.array_r
        return moved

    def from_rows(self, block: np.ndarray) -> np.ndarray:
        scatter, by_boxes, by_rows = self._scatter
        moved = np.empty((len(block), self.length))
        by_boxes.zeroEntries()
        for index, vector in enumerate(block):
            by_rows.array[:] = vector
            scatter.scatter(by_rows, by_boxes)
            moved[index] = by_boxes.array_r
        return moved

    def fields(self, block: np.ndarray) -> np.ndarray:
        return self.to_rows(block / np.broadcast_to(self._lengths(), self.mass.shape).ravel())

    def close(self) -> None:
        self._cleanup.close()

    def _extremes_in_planes(self) -> tuple[np.ndarray, np.ndarray]:
        """Where a whole plane has no unknown of a kind, 1 stands in."""
        planes = self.conductivities()
        least = [[sigma.min(initial=np.inf) for sigma in plane] for plane in planes]
        greatest = [[sigma.max(initial=0) for sigma in plane] for plane in planes]
        least_of_all = self.partition.over_planes(np.array(least), MPI.MIN)
        greatest_of_all = self.partition.over_planes(np.array(greatest), MPI.MAX)
        has_unknowns = greatest_of_all > 0
        return np.where(has_unknowns, least_of_all, 1.0), np.where(has_unknowns, greatest_of_all, 1.0)

    @cached_property
    def _scatter(self) -> tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec]:
        """What moves a vector from rows to boxes, and a work vector in each layout: by boxes, then by rows."""
        global_rows = self._global_rows().ravel()
        places = np.flatnonzero(global_rows >= 0)
        sources = PETSc.IS().createGeneral(global_rows[places].astype(PETSc.IntType), MPI.COMM_SELF)
        targets = PETSc.IS().createGeneral(places.astype(PETSc.IntType), MPI.COMM_SELF)
        by_boxes = PETSc.Vec().createSeq(self.length, comm=MPI.COMM_SELF)
        by_rows = PETSc.Vec().createMPI((len(self.rows), self.operator.size), comm=self.operator.comm)
        scatter = PETSc.Scatter().create(by_rows, sources, by_boxes, targets)
        for petsc_object in (sources, targets, by_boxes, by_rows, scatter):
            self._cleanup.callback(petsc_object.destroy)
        return scatter, by_boxes, by_rows
