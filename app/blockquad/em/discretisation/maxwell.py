"""Diffusive Maxwell in three dimensions: (∇×μ⁻¹∇× + sσ)E = −sJ on the interior edges of a Yee grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from blockquad import native
from blockquad.em.discretisation.interfaces import AcrossJumps
from blockquad.em.discretisation.kernel import MaxwellKernel
from blockquad.em.discretisation.pencil import MaxwellPencil
from blockquad.em.discretisation.solver import MaxwellSolver
from blockquad.em.discretisation.weights import edge_weights, edges_of_face, faces_of_edge
from blockquad.em.earth.ground import placed
from blockquad.em.interop import emg3d_input
from blockquad.em.survey.ports import Dipole, ElectricDipole, Loop, MagneticDipole, Wire
from blockquad.errors import InputError
from blockquad.grids.grid import finite
from blockquad.grids.indexing import Block, grown, indices, is_unknown, shifted
from blockquad.grids.mass import block_mass, lumped
from blockquad.grids.medium import MU0
from blockquad.grids.operator import GridOperator, Stencil
from blockquad.krylov.kernels import native as native_kernels
from blockquad.operators.kernel import KernelType
from blockquad.operators.pencil import Pencil
from blockquad.operators.solver import FactorSize, Solver
from blockquad.runtime import MPI

NO_STEP = (0, 0, 0)

# A Cholesky factor by nested dissection, for each unknown, fitted to MUMPS on cubes of N³ cells.
FACTOR_BYTES_PER_CELL_ACROSS = 250
"""Times N."""
FACTOR_FLOPS_PER_CELL = 30
"""Times N³."""


class Maxwell3D(GridOperator):
    """The operator of (∇×μ⁻¹∇× + sσ)E = −sJ on a Yee grid, with no tangential E on its boundary.

    Its ports are `MagneticDipole`, `ElectricDipole`, `Wire` and `Loop` objects. Making one builds nothing of the grid's
    size. All ranks make it, with the same arguments.

    Parameters
    ----------
    grid : Grid, discretize.TensorMesh or emg3d.Model
        With three axes, of nx × ny × nz cells, in m. z points up. An emg3d Model stands for the conductivity too.
    conductivity : Medium, float, array_like of shape (nx, ny, nz), or emg3d.Model, optional
        σ in S/m: a `Medium`, or anything that a `Medium` takes as its background. An emg3d Model is averaged by volume
        onto the grid, and its outermost cells continue outwards.
    mu : float, optional
        The uniform permeability in H/m. By default that of free space.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the operator. By default all of them.

    Attributes
    ----------
    grid : Grid
        It cannot be changed.
    medium : Medium
        The conductivity. It cannot be changed.
    mu : float
        In H/m. It cannot be changed.
    size : int
        The number of unknowns, which are the interior edges.
    nonzeros : int
        The entries that `matrix` would have.

    Notes
    -----
    The matrix is A = M^(−½)KM^(−½). The stiffness is K = Cᵀ(V_face/μ)C, where C is the curl. The mass is M = σ·V_edge,
    with σ averaged by volume over the four cells around an edge. V is the volume that belongs to a face or an edge.

    An edge's index (i, j, k) counts cells along its own axis and nodes along the other two. A face's does the opposite.

    Examples
    --------
    A vertical magnetic dipole on a half-space of 0.1 S/m, and a coil 40 m from it:

    >>> import blockquad as bq
    >>> grid = bq.Grid.padded([16, 16, 16], step=20.0, padding=5, growth=2.0)
    >>> operator = bq.Maxwell3D(grid, bq.Medium(0.1, [bq.Layer(1e-8, bottom=0)]))
    >>> operator.size
    10800
    >>> coils = [bq.MagneticDipole([x, 0, 0], "z") for x in (-20, 20)]
    >>> operator.columns(coils).shape
    (10800, 2)
    """

    dimension = 3
    row_length = 13
    port_types = (MagneticDipole, ElectricDipole, Wire, Loop)

    def __init__(self, grid: Any, conductivity: Any = None, *, mu: float = MU0, comm: MPI.Comm | None = None) -> None:
        if emg3d_input.is_model(grid):
            if conductivity is not None and conductivity is not grid:
                raise InputError(
                    "an emg3d Model has its own conductivity; give it alone, or after the grid to solve on, or give "
                    "model.grid with the other conductivity"
                )
            grid, conductivity, mu = emg3d_input.earth(grid, None, mu)
        elif emg3d_input.is_model(conductivity):
            grid, conductivity, mu = emg3d_input.earth(conductivity, grid, mu)
        if conductivity is None:
            raise InputError("Maxwell3D needs a grid and a conductivity, or an emg3d Model")
        super().__init__(grid, conductivity, comm)
        if finite(mu, "mu").shape or mu <= 0:
            raise InputError(f"mu must be one positive number, not {mu}")
        self.mu = float(mu)

        # For each axis: the cells along it, and those along the other two.
        shape = self.grid.shape
        by_axis = [(shape[axis], shape[axis - 1], shape[axis - 2]) for axis in range(3)]
        self.size = sum(a * (b - 1) * (c - 1) for a, b, c in by_axis)
        # An interior face couples its parallel edges, and those that meet at a corner, wherever both are unknowns.
        couplings = sum((a - 1) * (b * (c - 2) + c * (b - 2) + 4 * (b - 1) * (c - 1)) for a, b, c in by_axis)
        self.nonzeros = self.size + 2 * couplings

        # Each (i, j) has a line of x edges, one of y edges and one of z edges, which has one unknown more. On the
        # boundary i = 0 there are only the lines of x edges, and on the boundary j = 0 only those of y edges.
        _, ny, nz = shape
        self._rows_in_line = nz - 1
        self._rows_in_three_lines = 3 * self._rows_in_line + 1
        self._rows_in_first_plane = (ny - 1) * self._rows_in_line
        self._rows_in_plane = self._rows_in_line + (ny - 1) * self._rows_in_three_lines

    def number(self, axis: ArrayLike, i: ArrayLike, j: ArrayLike, k: ArrayLike) -> np.ndarray:
        """Return the global rows of some edges.

        Not collective. k runs fastest, then the axis, then j, then i, so a run of rows is a slab of the grid.

        Parameters
        ----------
        axis : array_like of int
            0, 1 or 2 for an edge along x, y or z.
        i, j, k : array_like of int
            They count cells along the edge's own axis, and nodes along the other two. All four arguments broadcast.

        Returns
        -------
        ndarray of int
            In the broadcast shape. It is −1 on or outside the boundary.

        Examples
        --------
        >>> import blockquad as bq
        >>> bq.Maxwell3D(bq.Grid.padded([4, 4, 4]), 1.0).number(0, 0, 1, [0, 1, 2]).tolist()
        [-1, 0, 1]
        """
        axis, i, j, k = (np.asarray(index, dtype=np.int64) for index in (axis, i, j, k))
        line = self._rows_in_line
        within_plane = np.where(j == 0, 0, line + (j - 1) * self._rows_in_three_lines + axis * line)
        plane_start = self._rows_in_first_plane + (i - 1) * self._rows_in_plane
        line_start = np.where(i == 0, (j - 1) * line, plane_start + within_plane)
        return np.where(is_unknown(self.grid, axis, (i, j, k)), line_start + (k - _first_k(axis)), -1)

    def unpack(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the edges of some global rows. This is the inverse of `number`.

        Not collective.

        Parameters
        ----------
        rows : array_like of int
            From 0 to `size` − 1.

        Returns
        -------
        axis, i, j, k : ndarray of int
            As `number` takes them, each in the shape of `rows`.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Maxwell3D(bq.Grid.padded([4, 4, 4]), 1.0)
        >>> [int(index) for index in operator.unpack(operator.number(2, 1, 3, 0))]
        [2, 1, 3, 0]
        """
        rows = np.asarray(rows, dtype=np.int64)
        line = self._rows_in_line
        i, within_plane = np.divmod(rows - self._rows_in_first_plane + self._rows_in_plane, self._rows_in_plane)
        j, within_lines = np.divmod(within_plane - line + self._rows_in_three_lines, self._rows_in_three_lines)
        axis = np.where(i == 0, 0, np.where(j == 0, 1, np.minimum(within_lines // line, 2)))
        within_line = np.where(i == 0, rows % line, np.where(j == 0, within_plane, within_lines - axis * line))
        return axis, i, np.where(i == 0, rows // line + 1, j), within_line + _first_k(axis)

    def edge_mass(self, axis: int, box: Block) -> np.ndarray:
        """Return the mass M on a box of the edges along one axis.

        Not collective.

        Parameters
        ----------
        axis : int
            0, 1 or 2 for the edges along x, y or z.
        box : tuple of three slices
            Of the edges' indices i, j and k. They may reach outside the grid: −1 is the index before 0.

        Returns
        -------
        ndarray, in the shape of the box
            σ·V_edge, in S·m². It is inf on or outside the boundary.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Maxwell3D(bq.Grid.padded([4, 4, 4], 2.0), 0.5)
        >>> operator.edge_mass(0, (slice(0, 1), slice(1, 2), slice(0, 2))).tolist()
        [[[inf, 4.0]]]
        """
        return block_mass(self.grid, self.medium, axis, box)

    def row_mass(self, rows: np.ndarray) -> np.ndarray:
        """Return the mass M at some rows.

        Not collective. If the conductivity is distributed over the ranks, use `row_masses`.

        Parameters
        ----------
        rows : array_like of int, shape (m,)
            Global rows.

        Returns
        -------
        ndarray, shape (m,)
            σ·V_edge, in S·m².

        Examples
        --------
        >>> import blockquad as bq
        >>> bq.Maxwell3D(bq.Grid.padded([4, 4, 4], 2.0), 0.5).row_mass([0, 50]).tolist()
        [4.0, 4.0]
        """
        axes, *sites = self.unpack(rows)
        mass = np.empty(axes.shape)
        for axis in range(3):
            is_along = axes == axis
            mass[is_along] = lumped(self.grid, self.medium, axis, [index[is_along] for index in sites])
        return mass

    def columns(self, ports: Sequence[Any]) -> scipy.sparse.coo_matrix:
        """Return the matrix B of some ports, such that F(s) = Bᵀ(A + sI)⁻¹B.

        Collective. Heights and electrodes are placed as in a run. A port outside the grid is refused.

        Parameters
        ----------
        ports : sequence of MagneticDipole, ElectricDipole, Wire or Loop
            Their coordinates are in m.

        Returns
        -------
        scipy.sparse.coo_matrix, shape (size, len(ports))
            The ports' `weights`, divided by the square root of the mass. It is the same on all ranks.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Maxwell3D(bq.Grid.padded([4, 4, 4]), 4.0)
        >>> B = operator.columns([bq.ElectricDipole([0.5, 0, 0], "x")])
        >>> B.shape, B.data.tolist()
        ((108, 1), [0.5])
        """
        placed_ports, _ = placed(self, ports, "column")
        return super().columns(placed_ports)

    def weights(self, port: Dipole | Wire | Loop) -> tuple[np.ndarray, np.ndarray]:
        """Return a port's current on the edges, for a unit moment. That is √M times its column of B.

        Collective for an `ElectricDipole`, whose weights depend on the conductivity around it.

        Parameters
        ----------
        port : MagneticDipole, ElectricDipole, Wire or Loop
            Inside the grid, with z and not a `height`.

        Returns
        -------
        rows : ndarray of int, shape (m,)
            Global rows. They may repeat, and −1 marks an edge on the boundary.
        values : ndarray, shape (m,)
            For an electric port they interpolate E, and have no unit. For a magnetic port they interpolate ∇×E, in 1/m,
            and are then divided by √μ.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Maxwell3D(bq.Grid.padded([4, 4, 4]), 1.0)
        >>> rows, values = operator.weights(bq.ElectricDipole([0, 0, 0], "x"))
        >>> values[values != 0].tolist()
        [0.5, 0.5]
        """
        parts = edge_weights(self.grid, port)
        if isinstance(port, ElectricDipole):
            parts = [AcrossJumps(self, part, port.at).weights() for part in parts]
        axes = np.concatenate([np.full(len(part.values), part.axis) for part in parts])
        rows = self.number(axes, *np.hstack([part.sites for part in parts]))
        values = np.concatenate([part.values for part in parts])
        if port.kind == "magnetic":
            values = values / math.sqrt(self.mu)
        return rows, values

    # The hooks of `Operator`.

    def own_kernel_type(self) -> KernelType | None:
        """The matrix-free kernel, if the C kernels are built. Collective."""
        return MaxwellKernel if native_kernels.available_on_all_ranks(self.comm) else None

    def own_pencil(self, pole: float) -> Pencil | None:
        """The matrix-free pencil, if the C loops are built. Collective."""
        return MaxwellPencil(self, pole) if self._has_own_solver() else None

    def own_solver(self, pencil: Pencil) -> Solver | None:
        """Conjugate gradients with a layered earth and multigrid, for the matrix-free pencil. Collective."""
        return MaxwellSolver(pencil) if isinstance(pencil, MaxwellPencil) else None

    def known_lower_bound(self, asked: float | str | None) -> float:
        """Exactly 0, since every gradient has no curl. Any other number is refused."""
        if asked not in (None, "auto", 0):
            raise InputError(f"the lowest eigenvalue of a Maxwell operator is 0, so lowest cannot be {asked}")
        return 0.0

    def factor_size(self) -> FactorSize:
        """From the two shorter sides of the grid."""
        shortest, middle, _ = sorted(self.grid.shape)
        cells_of_like_cube = shortest**2 * middle
        return FactorSize(
            bytes=self.size * FACTOR_BYTES_PER_CELL_ACROSS * cells_of_like_cube ** (1 / 3),
            flops=float(self.size) * (FACTOR_FLOPS_PER_CELL * cells_of_like_cube),
        )

    def is_mostly_null(self, port: Any) -> bool:
        """An electric port is largely a gradient."""
        return bool(port.kind == "electric")

    def _has_own_solver(self) -> bool:
        return native.available_on_all_ranks(self.comm)

    def _diagonal_factors(self, block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """D and R of A = DSᵀRSD on a block, for each axis. S holds the signs of the curl.

        D is an edge's length/√M, and R is a face's reluctance: its dual length/(μ·area).
        """
        sites = indices(block, self.grid.shape)
        widths = [self.grid.widths[axis].take(sites[axis], mode="clip") for axis in range(3)]
        duals = [self.grid.duals[axis].take(sites[axis], mode="clip") for axis in range(3)]
        scales = [widths[axis] / np.sqrt(self.edge_mass(axis, block)) for axis in range(3)]
        reluctances = [duals[axis] / self.mu / (widths[axis - 1] * widths[axis - 2]) for axis in range(3)]
        return scales, reluctances

    def _stencils(self, block: Block) -> Iterator[Stencil]:
        with_halo = grown(block)
        scales, reluctances = self._diagonal_factors(with_halo)
        numbers = [self.number(axis, *indices(with_halo, self.grid.shape)) for axis in range(3)]
        for axis in range(3):
            # SᵀRS, by (step in i, step in j, the neighbour's axis, step in k). Those keys sort as the rows do.
            couplings: dict[tuple[int, ...], Any] = {}
            for face in faces_of_edge(axis):
                for edge in edges_of_face(face.axis):
                    di, dj, dk = face.offset + edge.offset
                    key = (di, dj, edge.axis, dk)
                    term = face.sign * edge.sign * shifted(reluctances[face.axis], face.offset)
                    couplings[key] = couplings.get(key, 0) + term
            row_scale = shifted(scales[axis], NO_STEP)
            entries = []
            for (di, dj, other_axis, dk), coupling in sorted(couplings.items()):
                step = (di, dj, dk)
                values = row_scale * shifted(scales[other_axis], step) * coupling
                entries.append((shifted(numbers[other_axis], step), values))
            yield shifted(numbers[axis], NO_STEP), entries

    def _largest_row_sum(self, block: Block) -> float:
        scales, reluctances = self._diagonal_factors(grown(block))
        largest = []
        for axis in range(3):
            total: Any = 0
            for face in faces_of_edge(axis):
                edges = edges_of_face(face.axis)
                scales_around = sum(shifted(scales[edge.axis], face.offset + edge.offset) for edge in edges)
                total = total + shifted(reluctances[face.axis], face.offset) * scales_around
            largest.append(float(np.max(shifted(scales[axis], NO_STEP) * total)))
        return max(largest)


def _first_k(axis: np.ndarray) -> np.ndarray:
    """The k of the first unknown in a line. Horizontal edges with k = 0 lie on the boundary."""
    return np.where(axis == 2, 0, 1)
