"""What the 2D and the 3D grid operator share: A = M^(−½)KM^(−½), for a stiffness K and a diagonal mass M.

The unknowns sit at "sites": the nodes in 2D, and the edges in 3D. The dual cell of a site is the box around it that
reaches halfway to its neighbours. M is the integral of the conductivity σ over each dual cell.

A large array of σ may be distributed over the ranks by its second axis. `holding` and `sampled` then fetch it.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from blockquad.errors import InputError, warn
from blockquad.grids.cells import DistributedCells
from blockquad.grids.costs import ITERATIONS_WITH_PLAIN_MULTIGRID, grid_solver_costs
from blockquad.grids.fingerprint import grid_fingerprint
from blockquad.grids.grid import Grid
from blockquad.grids.indexing import Block
from blockquad.grids.interpolation import check_placement
from blockquad.grids.medium import Medium, distinct_parts
from blockquad.grids.partition import share_of_cells
from blockquad.grids.ports import Port
from blockquad.grids.regions import misfits
from blockquad.grids.snapshot import Originals, frozen, signature
from blockquad.operators.base import Operator
from blockquad.operators.cost_model import CostModel
from blockquad.parallel.start import communicator
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc

Stencil = tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]
"""The rows of a block, and the columns and values of their entries, by ascending column. −1 marks no unknown."""

SITES_AT_A_TIME = 60_000
"""Few enough that the work arrays of a block take a few tens of MB."""
SAMPLE_CELLS = {2: 500, 3: 48}
"""By dimension, the cells along each axis of the grid on which a step is timed. Its blocks outgrow the cache."""
SAME_EARTH_TOLERANCE = 1e-12
"""By how much the ranks' signatures of the earth may differ."""
SAME_MATRIX_TOLERANCE = 1e-13
"""By what share the norm of the assembled matrix may differ from what it was."""


class GridOperator(Operator):
    """A stiffness K and a diagonal mass M on a tensor grid, with zero values on its boundary."""

    dimension: ClassVar[int]
    row_length: ClassVar[int]
    """The most entries that a row has."""
    port_types: ClassVar[tuple[type, ...]]

    grid: Grid
    medium: Medium
    mu: float = 1.0
    """The permeability, by which K is divided."""
    nonzeros: int
    number: Callable[..., np.ndarray]
    """A method: the global rows of the sites with these indices, and −1 where there is no unknown."""
    is_constructed = True
    entry_rounding = 4 * EPS
    takes_scaled_columns = True

    def __init__(self, grid: Any, conductivity: Any, comm: MPI.Comm | None) -> None:
        self.grid = Grid.of(grid)
        if len(self.grid.shape) != self.dimension:
            raise InputError(f"{type(self).__name__} needs a grid of {self.dimension} axes, not {len(self.grid.shape)}")
        self.medium = frozen(Medium.on(self.grid, conductivity))
        self._originals = Originals(conductivity)
        self.comm = communicator(comm)
        for misfit in misfits(self.grid, self.medium.regions, is_blended=self.medium.blend):
            warn(misfit)
        self._distributed = [part for part in distinct_parts(self.medium) if isinstance(part, DistributedCells)]
        """The medium's arrays of σ of which each rank has only some planes."""

        # These are caches.
        self._matrix: PETSc.Mat | None = None
        self._matrix_norm = 0.0
        self._norm: float | None = None
        self._extremes: tuple[float, float] | None = None
        if self._distributed:  # Finding them is then collective, so it cannot wait until they are asked for.
            least, greatest = self.medium.extremes(self.grid, self._distributed[0].planes)
            self._extremes = (self.comm.allreduce(least, min), self.comm.allreduce(greatest, max))

    def __setattr__(self, name: str, value: Any) -> None:
        is_fixed = name in ("grid", "medium", "mu") and name in vars(self)
        if is_fixed or name == "conductivity":  # That is only the argument's name, and setting it would do nothing.
            raise InputError(f"the {name} of a {type(self).__name__} cannot be changed; build a new operator")
        super().__setattr__(name, value)

    @abstractmethod
    def unpack(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The inverse of `number`. Its last `dimension` arrays are the indices along the axes."""

    @abstractmethod
    def row_mass(self, rows: np.ndarray) -> np.ndarray:
        """M at these global rows."""

    @abstractmethod
    def weights(self, port: Any) -> tuple[np.ndarray, np.ndarray]:
        """The rows and values of M^½ times the port's column of B. Rows may repeat, and −1 marks no unknown."""

    @abstractmethod
    def _stencils(self, block: Block) -> Iterator[Stencil]:
        """The rows of A in a block."""

    @abstractmethod
    def _largest_row_sum(self, block: Block) -> float:
        """Of the rows of |A| in a block."""

    @abstractmethod
    def _has_own_solver(self) -> bool:
        """Whether `own_pencil` gives a pencil. Collective."""

    def row_masses(self, rows: np.ndarray) -> np.ndarray:
        """Return the mass at some rows, also if the conductivity is distributed over the ranks.

        Collective. Each rank may ask for other rows, or for none.

        Parameters
        ----------
        rows : ndarray of int, shape (m,)
            Global rows.

        Returns
        -------
        ndarray, shape (m,)
            The diagonal of M at those rows. For `Maxwell3D` it is in S·m².

        Examples
        --------
        >>> import blockquad as bq
        >>> import numpy as np
        >>> operator = bq.Diffusion2D(bq.Grid.padded([4, 4], 2.0), 0.5)
        >>> operator.row_masses(np.array([0, 8])).tolist()
        [2.0, 2.0]
        """
        block: Block = ()
        if self._distributed and len(rows):
            sites = self.unpack(rows)[-self.dimension :]
            block = tuple(slice(index.min(), index.max() + 1) for index in sites)
        with holding(self, block):
            return self.row_mass(rows)

    def columns(self, ports: Sequence[Port]) -> scipy.sparse.coo_matrix:
        """Return the matrix B of some ports, such that F(s) = Bᵀ(A + sI)⁻¹B.

        Collective. A port outside the grid is refused, and one in the padding gives a warning.

        Parameters
        ----------
        ports : sequence of ports
            Each is of one of the `port_types`.

        Returns
        -------
        scipy.sparse.coo_matrix, shape (size, len(ports))
            The ports' `weights`, divided by the square root of the mass. It is the same on all ranks.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Diffusion2D(bq.Grid.padded([4, 4]), 4.0)
        >>> B = operator.columns([bq.Point([0, 0])])
        >>> B.shape, B.row.tolist(), B.data.tolist()
        ((9, 1), [4], [0.5])
        """
        check_types(self, ports)
        check_placement(self.grid, ports)
        rows = [np.zeros(0, dtype=np.int64)]
        columns = [np.zeros(0, dtype=np.int64)]
        values = [np.zeros(0)]
        for column, port in enumerate(ports):
            repeated_rows, weights = self.weights(port)
            distinct_rows, position = np.unique(repeated_rows, return_inverse=True)
            sums = np.bincount(position, weights)
            is_entry = (distinct_rows >= 0) & (sums != 0)
            rows.append(distinct_rows[is_entry])
            columns.append(np.full(is_entry.sum(), column))
            values.append(sums[is_entry])
        all_rows = np.concatenate(rows)
        scaled = np.concatenate(values) / np.sqrt(self._mass_at_common_rows(all_rows))
        return scipy.sparse.coo_matrix((scaled, (all_rows, np.concatenate(columns))), shape=(self.size, len(ports)))

    def contrast(self) -> float:
        """Return the greatest conductivity over the least, among all cells and axes.

        Not collective.

        Returns
        -------
        float
            A ratio of at least 1.

        Examples
        --------
        >>> import blockquad as bq
        >>> earth = bq.Medium(0.5, [bq.Layer(2.0, top=0)])
        >>> bq.Maxwell3D(bq.Grid.padded([4, 4, 4]), earth).contrast()
        4.0
        """
        least, greatest = extremes(self)
        return greatest / least

    def norm(self) -> float:
        """Return Gershgorin's upper bound on ‖A‖₂, without assembling A.

        Collective.

        Returns
        -------
        float
            In the units of the shift s, which are 1/s for `Maxwell3D`.

        Examples
        --------
        >>> import blockquad as bq
        >>> bq.Diffusion2D(bq.Grid.padded([4, 4]), 1.0).norm()
        8.0
        """
        if self._norm is None:
            sums = [self._largest_row_sum(block) for block in self._local_blocks()]
            self._norm = self.comm.allreduce(max(sums, default=0.0), op=MPI.MAX)
        return self._norm

    def matrix(self) -> PETSc.Mat:
        """Return A as an assembled matrix.

        Collective. The first call builds it, each rank its own rows. The operator keeps it until `close`, so change
        only a copy.

        Returns
        -------
        petsc4py.PETSc.Mat, shape (size, size)
            An AIJ matrix that is symmetric to the last bit, in the units of the shift s.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Diffusion2D(bq.Grid.padded([4, 4]), 1.0)
        >>> operator.matrix().getSize()
        (9, 9)
        >>> operator.close()
        """
        if self._matrix is None:
            self._matrix = self._assemble()
            self._matrix_norm = self._matrix.norm()
        return self._matrix

    def close(self) -> None:
        """Free the assembled matrix, if there is one.

        Collective. The operator can still be used, and `matrix` would build it again.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Diffusion2D(bq.Grid.padded([4, 4]), 1.0)
        >>> A = operator.matrix()
        >>> operator.close()
        """
        if self._matrix is not None:
            self._matrix.destroy()
            self._matrix = None

    # The hooks of `Operator`. The subclasses add the kernel, the pencil, the solver and the size of the factor.

    def port_columns(self, ports: Sequence[Any]) -> scipy.sparse.coo_matrix:
        """The same as `columns`."""
        return self.columns(ports)

    def cost_model(self, width: int) -> CostModel:
        """That of a matrix-free operator. Collective."""
        own_solver = None
        pencil_share = None
        if self._has_own_solver():
            own_solver = grid_solver_costs(self.grid, self.size, self.contrast(), width)
            pencil_share = share_of_cells(self.grid.shape, self.comm.rank, self.comm.size)
        return CostModel(
            has_own_kernel=True,
            is_assembled=False,
            own_solver=own_solver,
            pencil_share=pencil_share,
            multigrid_iteration_factor=ITERATIONS_WITH_PLAIN_MULTIGRID,
            has_gapless_spectrum=True,
            contrast=self.contrast(),
        )

    def timing_sample(self) -> GridOperator:
        """A uniform earth on a smaller grid. Collective."""
        cells = [min(count, SAMPLE_CELLS[self.dimension]) for count in self.grid.shape]
        return type(self)(Grid.padded(cells, 1.0, 0), 1.0, comm=self.comm)

    def fingerprint(self) -> int:
        """The calling rank's part of a hash of the grid and the conductivity."""
        return grid_fingerprint(self.grid, self.medium, self.mu, self.comm)

    def _mass_at_common_rows(self, rows: np.ndarray) -> np.ndarray:
        """M at rows that are the same on all ranks. Collective."""
        if not self._distributed:
            return self.row_mass(rows)
        planes = self._distributed[0].planes
        j = self.unpack(rows)[-2]
        is_local = (planes.start <= j) & (j < planes.stop)
        masses = np.zeros(len(rows))
        masses[is_local] = self.row_masses(rows[is_local])
        return self.comm.allreduce(masses)

    def _local_blocks(self) -> Iterator[Block]:
        """The blocks of this rank's rows, with their conductivities at hand. Collective."""
        blocks = list(self._blocks(*ownership(self, self.comm.rank)))
        around_all: Block = ()
        if blocks:
            along_x = slice(blocks[0][0].start, blocks[-1][0].stop)
            around_all = (along_x, *(slice(0, count) for count in self.grid.shape[1:]))
        with holding(self, around_all):
            yield from blocks

    def _blocks(self, start: int, stop: int) -> Iterator[Block]:
        """Blocks of whole grid lines that together hold the rows from `start` to `stop`, and a few more."""
        if start == stop:
            return
        first_i, last_i = self.unpack(np.array([start, stop - 1]))[-self.dimension].tolist()
        shape = self.grid.shape
        sites_in_line = int(np.prod(shape[2:]))
        step_i = max(1, SITES_AT_A_TIME // (shape[1] * sites_in_line))
        step_j = max(1, SITES_AT_A_TIME // sites_in_line)
        all_k = [slice(0, count) for count in shape[2:]]
        for i in range(first_i, last_i + 1, step_i):
            for j in range(0, shape[1], step_j):
                yield slice(i, min(i + step_i, last_i + 1)), slice(j, min(j + step_j, shape[1])), *all_k

    def _assemble(self) -> PETSc.Mat:
        self._check_index_width()
        start, stop = ownership(self, self.comm.rank)
        matrix = self._preallocated(start, stop)
        for block in self._local_blocks():
            for rows, entries in self._stencils(block):
                is_local = (start <= rows) & (rows < stop)
                if is_local.any():
                    columns = np.stack([column[is_local] for column, _ in entries], axis=1).astype(PETSc.IntType)
                    values = np.stack([value[is_local] for _, value in entries], axis=1)
                    # PETSc skips negative columns.
                    matrix.setValuesRCV(rows[is_local].astype(PETSc.IntType)[:, None], columns, values)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def _check_index_width(self) -> None:
        limit = np.iinfo(PETSc.IntType).max
        _, most_local_rows = ownership(self, 0)
        if self.size > limit:
            remedy = "a PETSc built with 64-bit indices"
        elif most_local_rows * self.row_length > limit:
            ranks = math.ceil(self.size * self.row_length / limit)
            remedy = f"{ranks} or more ranks, or a PETSc built with 64-bit indices"
        else:
            return
        raise InputError(
            f"{self.size:,} rows with {self.nonzeros:,} nonzeros overflow the indices of this PETSc; use {remedy}"
        )

    def _preallocated(self, start: int, stop: int) -> PETSc.Mat:
        """An empty matrix, of which this rank has the rows from `start` to `stop`."""
        count = stop - start
        # Only rows within about a grid plane of another rank's can have entries in that rank's columns.
        reach = 2 * self.dimension * int(np.prod(self.grid.shape[1:]))
        remote_length = min(self.row_length, self.size - count)
        remote_lengths = np.zeros(count, dtype=PETSc.IntType)
        if start > 0:
            remote_lengths[:reach] = remote_length
        if stop < self.size:
            remote_lengths[-reach:] = remote_length
        sizes = (count, self.size)
        lengths = (min(self.row_length, count), remote_lengths if count else 0)
        return PETSc.Mat().createAIJ((sizes, sizes), nnz=lengths, comm=self.comm)


def check_unchanged(operator: GridOperator) -> None:
    """Before a run: that all ranks have one earth, and that it is still the one the caller has in mind. Collective."""
    comm = operator.comm
    name = type(operator).__name__
    if comm.size > 1:
        here = signature(operator.grid, operator.medium, operator.mu)
        on_root = comm.bcast(here)
        tolerance = SAME_EARTH_TOLERANCE
        is_same = here.shape == on_root.shape and np.allclose(here, on_root, rtol=tolerance, atol=tolerance)
        if comm.allreduce(not is_same):
            raise InputError(
                f"the grid or the conductivity of the {name} differs between the ranks, as one from an unseeded "
                "generator does; broadcast one rank's"
            )
    matrix = operator._matrix
    if matrix is not None and not matrix.handle:  # The caller has destroyed it.
        operator._matrix = None
    elif matrix is not None and not math.isclose(matrix.norm(), operator._matrix_norm, rel_tol=SAME_MATRIX_TOLERANCE):
        raise InputError(f"the matrix() of the {name} has been changed in place; change a copy, and pass that as A")
    if comm.allreduce(operator._originals.have_changed()):
        warn(
            f"the conductivity array has been changed since the {name} was built, and this run uses the values that "
            "it had then; build a new operator for the new values"
        )


def check_types(operator: GridOperator, ports: Sequence[Any]) -> None:
    """Refuse anything that is not one of the operator's kinds of port."""
    for index, port in enumerate(ports):
        if not isinstance(port, operator.port_types):
            kinds = " or ".join(kind.__name__ for kind in operator.port_types)
            raise InputError(f"port {index} is a {type(port).__name__}, but {type(operator).__name__} takes {kinds}")


def is_assembled(operator: Operator) -> bool:
    """Whether this is a grid operator that holds its matrix now."""
    return isinstance(operator, GridOperator) and operator._matrix is not None


def ownership(operator: GridOperator, rank: int) -> tuple[int, int]:
    """A rank's first row and the one after its last, split as PETSc does by default."""
    share, extra = divmod(operator.size, operator.comm.size)
    return rank * share + min(rank, extra), (rank + 1) * share + min(rank + 1, extra)


# The conductivity of an operator.


def extremes(operator: GridOperator) -> tuple[float, float]:
    """The least and the greatest σ. Not collective."""
    if operator._extremes is None:
        operator._extremes = operator.medium.extremes(operator.grid)
    return operator._extremes


def sampled(
    operator: GridOperator, cells: Sequence[np.ndarray], value: Callable[..., np.ndarray] | None = None
) -> np.ndarray:
    """σ at a few cells that all ranks ask for, as [axis, *shape of the cells]. Collective.

    `cells` has an array of indices for each axis, and those broadcast. `value(axis, cells)` may stand in for σ.
    """
    value = value or partial(operator.medium.at, operator.grid)
    axes = range(operator.dimension)
    full_indices = np.broadcast_arrays(*cells)
    shape = full_indices[0].shape
    if not operator._distributed:
        return np.array([np.broadcast_to(value(axis, cells), shape) for axis in axes])
    planes = operator._distributed[0].planes
    is_local = (planes.start <= full_indices[1]) & (full_indices[1] < planes.stop)
    values = np.zeros((len(axes), *shape))
    for axis in axes:
        values[axis][is_local] = value(axis, [index[is_local] for index in full_indices])
    return operator.comm.allreduce(values)


@contextmanager
def holding(operator: GridOperator, sites: Block) -> Iterator[None]:
    """Within the `with` block, this rank can read σ around a block of sites. For no sites, give (). Collective."""
    cells = [slice(0, 0)] * 3
    if sites:
        cells = [
            slice(min(max((part.start or 0) - 2, 0), count), min(part.stop + 1, count))
            for part, count in zip(sites, operator.grid.shape, strict=False)
        ]
    with ExitStack() as windows:
        for array in operator._distributed:
            windows.enter_context(array.window(cells))
        yield
