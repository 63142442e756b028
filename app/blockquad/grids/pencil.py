"""G on a tensor grid, with no matrix. K is applied as differences of differences, so air costs it no digits."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import ExitStack
from functools import cached_property

import numpy as np
import scipy.sparse

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.grids.diffusion import Diffusion2D
from blockquad.grids.layered import Layered, LayeredDiffusion, LayeredMaxwell
from blockquad.grids.modes import axis_modes
from blockquad.grids.operator import GridOperator, holding, ownership
from blockquad.grids.slabs import Chains, Slabs
from blockquad.operators.columns import Columns
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc
from blockquad.solvers import native
from blockquad.solvers.pencil import Pencil, Product

MARGIN = 1.01
"""On a norm from the layered operator, for the rounding of its transforms."""
ROUTING_LEAK = 0.1


class GridPencil(Pencil):
    """A vector is [plane, axis, i, j] in 3D and [plane, i] in 2D, with zeros on the boundary."""

    unknowns, has_sharp_norms = "voltages", True
    mass: np.ndarray
    """W, in the shape of a vector."""

    def __init__(self, operator: GridOperator, pole: float) -> None:
        self.operator, self.grid, self.pole, self.comm = operator, operator.grid, pole, operator.comm.Dup()
        self._cleanup = ExitStack()
        self._cleanup.callback(self.comm.Free)
        self.slabs = Slabs(self.grid.shape[-1], self.comm)
        self.modes = [axis_modes(self.grid, axis, self.comm) for axis in range(operator.dimension - 1)]
        box = (*(slice(0, count) for count in self.grid.shape[:-1]), self.slabs.planes)
        with holding(operator, box):
            mass = self._masses(box)
        self.mass = np.ascontiguousarray(np.where(np.isfinite(mass), pole * mass, 0) / self._lengths() ** 2)
        self.length = self.mass.size
        self._inverse = np.divide(1, self.mass, out=np.zeros_like(self.mass), where=self.mass > 0).ravel()
        self.least = np.array([[part.min() for part in plane] for plane in self.conductivities()])
        """s₀ times the least σ of each plane, for each kind of edge."""
        self._below = self.layered(self.least)

    @abstractmethod
    def layered(self, sigma: np.ndarray) -> Layered:
        """G with this s₀σ for each plane and kind of edge."""

    @abstractmethod
    def conductivities(self) -> list[list[np.ndarray]]:
        """s₀σ of the unknowns in each plane, by kind of edge. The plane on the boundary gets a stand-in."""

    @abstractmethod
    def _masses(self, box: tuple[slice, ...]) -> np.ndarray: ...

    @abstractmethod
    def _lengths(self) -> np.ndarray:
        """What turns a field into the unknown, in a shape that broadcasts to a vector's."""

    @abstractmethod
    def _numbers(self) -> np.ndarray:
        """The global row of each entry of a vector, or −1."""

    @abstractmethod
    def _places(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index in a vector of these global rows, with the planes counted from the bottom of the grid."""

    @abstractmethod
    def _multiply(self, vector: np.ndarray, image: np.ndarray, measured: bool) -> np.ndarray:
        """The four sums of c/yee.c."""

    def apply(self, vector: np.ndarray, image: np.ndarray) -> float:
        return self._multiply(vector, image, False)[0]

    def product(self, block: np.ndarray) -> Product:
        image = np.empty_like(block)
        sums = [self._multiply(vector, row, True)[1:] for vector, row in zip(block, image, strict=True)]
        fluxes, sizes, terms = np.sqrt(self.summed(np.reshape(sums, (-1, 3)))).T
        return Product(image, sizes, fluxes, 2 * EPS * (sizes + terms))

    def mass_times(self, block: np.ndarray) -> np.ndarray:
        return block * self.mass.ravel()

    def dual_norms(self, block: np.ndarray) -> np.ndarray:
        return MARGIN * np.sqrt(self.summed(np.array([self._energy(vector) for vector in block])))

    def diagonal_below(self) -> np.ndarray:
        return self._inverse

    def columns(self, columns: Columns) -> scipy.sparse.csr_matrix:
        entries = scipy.sparse.coo_matrix(columns.values)
        if columns.first_row is not None:
            block = self.from_rows(columns.block(self.rows).T) * self.roots_of_mass()
            return scipy.sparse.csr_matrix(block)
        planes, *others = self._places(entries.row)
        mine = (self.slabs.planes.start <= planes) & (planes < self.slabs.planes.stop)
        index = (planes[mine] - self.slabs.planes.start, *(part[mine] for part in others))
        places = np.ravel_multi_index(index, self.mass.shape) if mine.any() else index[0]
        values = entries.data[mine] * np.sqrt(self.mass[index] / self.pole)
        return scipy.sparse.csr_matrix((values, (entries.col[mine], places)), (columns.count, self.length))

    def roots_of_mass(self) -> np.ndarray:
        return np.sqrt(self.mass.ravel() / self.pole)

    def matrix(self) -> tuple[PETSc.Mat, np.ndarray]:
        matrix = self.operator.matrix().copy()
        matrix.shift(self.pole)
        return matrix, self.to_rows(self.roots_of_mass()[None])[0]

    @cached_property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(*ownership(self.operator, self.comm.rank), dtype=np.int64)

    def to_rows(self, block: np.ndarray) -> np.ndarray:
        scatter, here, there = self._scatter
        moved = np.empty((len(block), len(self.rows)))
        for vector, row in zip(block, moved, strict=True):
            here.array[:] = vector
            scatter.scatter(here, there, mode=PETSc.ScatterMode.REVERSE)
            row[:] = there.array_r
        return moved

    def from_rows(self, block: np.ndarray) -> np.ndarray:
        scatter, here, there = self._scatter
        moved = np.empty((len(block), self.length))
        here.zeroEntries()
        for row, vector in zip(block, moved, strict=True):
            there.array[:] = row
            scatter.scatter(there, here)
            vector[:] = here.array_r
        return moved

    def fields(self, block: np.ndarray) -> np.ndarray:
        return self.to_rows(block / np.broadcast_to(self._lengths(), self.mass.shape).ravel())

    def close(self) -> None:
        self._cleanup.close()

    def _energy(self, vector: np.ndarray) -> float:
        return self._below.energy(vector)

    @cached_property
    def _scatter(self) -> tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec]:
        numbers, comm = self._numbers().ravel(), self.operator.comm
        places = np.flatnonzero(numbers >= 0)
        sets = [PETSc.IS().createGeneral(one.astype(PETSc.IntType), MPI.COMM_SELF) for one in (numbers[places], places)]
        here = PETSc.Vec().createSeq(self.length, comm=MPI.COMM_SELF)
        there = PETSc.Vec().createMPI((len(self.rows), self.operator.size), comm=comm)
        scatter = PETSc.Scatter().create(there, sets[0], here, sets[1])
        for owned in (*sets, here, there, scatter):
            self._cleanup.callback(owned.destroy)
        return scatter, here, there


class DiffusionPencil(GridPencil):
    operator: Diffusion2D

    def layered(self, sigma: np.ndarray) -> Layered:
        return LayeredDiffusion(self.grid, self.modes, self.slabs, sigma)

    def conductivities(self) -> list[list[np.ndarray]]:
        sigma = self.mass[:, 1:] / np.outer(self.grid.duals[1][self.slabs.planes], self.grid.duals[0][1:-1])
        return [[line if line[0] else np.ones(1)] for line in sigma]

    def _masses(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.operator.node_mass(box).T

    def _lengths(self) -> np.ndarray:
        return np.ones(1)

    def _numbers(self) -> np.ndarray:
        return self.operator.number(*np.ogrid[: self.grid.shape[0], self.slabs.planes]).T

    def _places(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.operator.unpack(rows)[::-1]

    def _multiply(self, vector: np.ndarray, image: np.ndarray, measured: bool) -> np.ndarray:
        u, out, slabs, (x_links, y_links) = (
            vector.reshape(self.mass.shape),
            image.reshape(self.mass.shape),
            self.slabs,
            self._links,
        )
        lines = np.concatenate([[slabs.from_below(u)], u, [slabs.from_above(u)]])
        x_flux, y_flux = x_links * np.diff(u, append=0), y_links * np.diff(lines, axis=0)
        np.multiply(self.mass, u, out=out)
        out[:, 1:] -= np.diff(x_flux) + np.diff(y_flux[:, 1:], axis=0)
        out[: slabs.planes.start == 0] = 0
        if not measured:
            return np.array([vector @ image])
        terms = (
            np.abs(self.mass * u)
            + np.abs(x_flux)
            + np.abs(np.roll(x_flux, 1, 1))
            + np.abs(y_flux[1:])
            + np.abs(y_flux[:-1])
        )
        energy = np.sum(x_flux**2 / x_links) + np.sum((y_flux**2 / y_links)[1:])
        size = np.sum((self.mass + 2 * (x_links + np.roll(x_links, 1, 1) + y_links[1:] + y_links[:-1])) * u**2)
        return np.array([vector @ image, energy, size, terms.ravel() ** 2 @ self._inverse])

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray]:
        """From each node to the next along x; and along y, starting from the line below."""
        (hx, hy), (dual_x, dual_y), planes = self.grid.widths, self.grid.duals, self.slabs.planes
        heights = hy.take(np.arange(planes.start - 1, planes.stop), mode="clip")
        return dual_y[planes, None] / hx, dual_x[:-1] / heights[:, None]


class MaxwellPencil(GridPencil):
    """The unknowns are the voltages along the edges, so the curl and the gradient only add and subtract."""

    operator: Maxwell3D

    def layered(self, sigma: np.ndarray) -> Layered:
        return LayeredMaxwell(self.grid, self.modes, self.slabs, sigma.reshape(-1, 2), self.operator.mu)

    def conductivities(self) -> list[list[np.ndarray]]:
        found = []
        for mass, shape in zip(self.mass, self._shapes(), strict=True):
            sigma, inside = mass / shape, mass > 0
            found.append([sigma[:2][inside[:2]] if inside[:2].any() else np.ones(1), sigma[2][inside[2]]])
        return found

    def layered_mass(self, sigma: np.ndarray) -> np.ndarray:
        """The W of `layered`."""
        return self._shapes() * sigma.reshape(-1, 2)[:, [0, 0, 1], None, None]

    def divergence(self, current: np.ndarray, voltage: np.ndarray | None, nodes: np.ndarray) -> None:
        """∇ᵀ(current − W·voltage) at the nodes [plane, i, j]; zero on the boundary."""
        top = current.reshape(self.mass.shape)[-1:, 2]
        top = top if voltage is None else top - self.mass[-1:, 2] * voltage.reshape(self.mass.shape)[-1:, 2]
        native.call("yee_divergence", self._record, current, voltage, self.slabs.from_below(top), nodes)
        nodes.reshape(-1, *self.grid.shape[:2])[: self.slabs.planes.start == 0] = 0

    def gradient(self, nodes: np.ndarray, current: np.ndarray | None, out: np.ndarray) -> None:
        """out = current − W∇φ, or with no current, out += ∇φ."""
        above = self.slabs.from_above(nodes.reshape(-1, *self.grid.shape[:2]))
        native.call("yee_gradient", self._record, nodes, above, current, out)

    def _energy(self, vector: np.ndarray) -> float:
        """G is the lower layered operator plus a diagonal, and any split of r between those two bounds rᵀG⁻¹r.

        A plane through a hill has air's σ in the layered one. So the diagonal takes the vertical currents that carry
        the hill's charge to a plane that is all earth, and the layered operator only what is left.
        """
        if self._routes is None:
            return self._below.energy(vector)
        rest, potentials = vector.copy(), np.empty(self._routes.links.shape)
        self.divergence(vector, None, potentials)
        self._routes.eliminate(potentials)
        self._routes.substitute(potentials)
        drops = np.diff(potentials, axis=0, append=self.slabs.from_above(potentials)[None])
        currents = self._routes.links * drops
        rest.reshape(self.mass.shape)[:, 2] -= currents
        return float(np.vdot(currents, drops)) + self._below.energy(rest)

    @cached_property
    def _routes(self) -> Chains | None:
        low = self.layered_mass(self.least)
        links = (self.mass[:, 2] - low[:, 2]).clip(0)
        if not self.comm.allreduce(bool((links > 3 * low[:, 2]).any())):
            return None
        leaks = ROUTING_LEAK * (low[:, 0] + low[:, 1])
        leaks[: self.slabs.planes.start == 0] = np.inf
        return Chains(links, leaks, self.slabs)

    def _shapes(self) -> np.ndarray:
        """Each edge's dual area over its length."""
        x, y, z = (duals[:-1] for duals in self.grid.duals)
        volumes = z[self.slabs.planes, None, None] * x[:, None] * y
        along = np.broadcast_arrays(x[:, None], y, z[self.slabs.planes, None, None])
        return volumes[:, None] / np.stack(along, axis=1) / self._lengths()

    def _masses(self, box: tuple[slice, ...]) -> np.ndarray:
        return np.stack([self.operator.edge_mass(axis, box).transpose(2, 0, 1) for axis in range(3)], axis=1)

    def _lengths(self) -> np.ndarray:
        x, y, z = self.grid.widths
        return np.stack(np.broadcast_arrays(x[:, None], y, z[self.slabs.planes, None, None]), axis=1)

    def _numbers(self) -> np.ndarray:
        k, axis, i, j = np.ogrid[self.slabs.planes, :3, : self.grid.shape[0], : self.grid.shape[1]]
        return self.operator.number(axis, i, j, k)

    def _places(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        axis, i, j, k = self.operator.unpack(rows)
        return k, axis, i, j

    def _multiply(self, vector: np.ndarray, image: np.ndarray, measured: bool) -> np.ndarray:
        planes, sums = vector.reshape(self.mass.shape), np.zeros(4)
        halos = self.slabs.from_below(planes), self.slabs.from_above(planes)
        native.call("yee_product", self._record, vector, *halos, image, sums, int(measured))
        return sums

    @cached_property
    def _record(self) -> native.Record:
        (nx, ny, _), planes = self.grid.shape, self.slabs.planes
        spans = [np.arange(nx), np.arange(ny), np.arange(planes.start - 1, planes.stop).clip(0)]
        inverses = [1 / widths[span] for widths, span in zip(self.grid.widths, spans, strict=True)]
        duals = [widths[span] / self.operator.mu for widths, span in zip(self.grid.duals, spans, strict=True)]
        work = np.zeros(ny), np.zeros(ny + 6 * nx * ny)
        return native.Record(nx, ny, self.slabs.count, self.mass, *inverses, *duals, *work)
