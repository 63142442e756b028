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
from blockquad.grids.slabs import Slabs
from blockquad.operators.columns import Columns
from blockquad.operators.pencil import Pencil, Product
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc

LAYERED_NORM_MARGIN = 1.01
"""The factor on a norm from the layered operator, which allows for the rounding of its transforms."""


class GridPencil(Pencil):
    """Each rank has a slab of horizontal planes. Every method is collective.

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
        self.slabs = Slabs(self.grid.shape[-1], self.comm)
        self.modes = [axis_modes(self.grid, axis, self.comm) for axis in range(operator.dimension - 1)]

        slab = (*(slice(0, count) for count in self.grid.shape[:-1]), self.slabs.planes)
        with holding(operator, slab):
            mass = self._lumped_mass(slab)
        self.mass = np.ascontiguousarray(np.where(np.isfinite(mass), pole * mass, 0) / self._lengths() ** 2)
        """The diagonal of W, in the shape of a vector before it is flattened. Zero where there is no unknown."""
        self.length = self.mass.size
        self._inverse_mass = np.divide(1, self.mass, out=np.zeros_like(self.mass), where=self.mass > 0).ravel()

        self._least_sigma = np.array([[sigma.min() for sigma in plane] for plane in self.conductivities()])
        self._layered_below = self.layered(self._least_sigma)

    @abstractmethod
    def layered(self, sigma: np.ndarray) -> Layered:
        """The G of a layered earth, with this s₀σ for each of this rank's planes and each kind of unknown."""

    @abstractmethod
    def conductivities(self) -> list[list[np.ndarray]]:
        """s₀σ at the unknowns of each plane, by kind of unknown. Where the boundary leaves none, a 1 stands in."""

    @abstractmethod
    def _lumped_mass(self, slab: Block) -> np.ndarray:
        """The operator's M, in the shape of a vector; inf where there is no unknown."""

    @abstractmethod
    def _lengths(self) -> np.ndarray:
        """The factors that turn a field into the unknowns, in a shape that broadcasts to a vector's."""

    @abstractmethod
    def _global_rows(self) -> np.ndarray:
        """The operator's row for each entry of a vector, or −1."""

    @abstractmethod
    def _indices_of(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index in a vector of these global rows, with the planes counted from the bottom of the whole grid."""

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
        energies = np.array([self._energy_bound(residual) for residual in block])
        return LAYERED_NORM_MARGIN * np.sqrt(self.summed(energies))

    def diagonal_below(self) -> np.ndarray:
        return self._inverse_mass

    def columns(self, columns: Columns) -> scipy.sparse.csr_matrix:
        if columns.first_row is not None:  # Each rank has only its own rows of them.
            block = self.from_rows(columns.block(self.rows).T) * self.roots_of_mass()
            return scipy.sparse.csr_matrix(block)
        entries = scipy.sparse.coo_matrix(columns.values)
        planes, *within_plane = self._indices_of(entries.row)
        is_local = (self.slabs.planes.start <= planes) & (planes < self.slabs.planes.stop)
        index = (planes[is_local] - self.slabs.planes.start, *(part[is_local] for part in within_plane))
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
        scatter, by_slabs, by_rows = self._scatter
        moved = np.empty((len(block), len(self.rows)))
        for index, vector in enumerate(block):
            by_slabs.array[:] = vector
            scatter.scatter(by_slabs, by_rows, mode=PETSc.ScatterMode.REVERSE)
            moved[index] = by_rows.array_r
        return moved

    def from_rows(self, block: np.ndarray) -> np.ndarray:
        scatter, by_slabs, by_rows = self._scatter
        moved = np.empty((len(block), self.length))
        by_slabs.zeroEntries()
        for index, vector in enumerate(block):
            by_rows.array[:] = vector
            scatter.scatter(by_rows, by_slabs)
            moved[index] = by_slabs.array_r
        return moved

    def fields(self, block: np.ndarray) -> np.ndarray:
        return self.to_rows(block / np.broadcast_to(self._lengths(), self.mass.shape).ravel())

    def close(self) -> None:
        self._cleanup.close()

    def _energy_bound(self, residual: np.ndarray) -> float:
        """This rank's part of an upper bound on rᵀG⁻¹r."""
        return self._layered_below.energy(residual)

    @cached_property
    def _scatter(self) -> tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec]:
        """What moves a vector from rows to slabs, and a work vector in each layout: by slabs, then by rows."""
        global_rows = self._global_rows().ravel()
        places = np.flatnonzero(global_rows >= 0)
        sources = PETSc.IS().createGeneral(global_rows[places].astype(PETSc.IntType), MPI.COMM_SELF)
        targets = PETSc.IS().createGeneral(places.astype(PETSc.IntType), MPI.COMM_SELF)
        by_slabs = PETSc.Vec().createSeq(self.length, comm=MPI.COMM_SELF)
        by_rows = PETSc.Vec().createMPI((len(self.rows), self.operator.size), comm=self.operator.comm)
        scatter = PETSc.Scatter().create(by_rows, sources, by_slabs, targets)
        for petsc_object in (sources, targets, by_slabs, by_rows, scatter):
            self._cleanup.callback(petsc_object.destroy)
        return scatter, by_slabs, by_rows
