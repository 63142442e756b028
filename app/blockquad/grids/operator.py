"""What the two grid operators share: A = M^(−½)KM^(−½), assembled a few grid lines at a time."""

from __future__ import annotations

import itertools
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from blockquad.errors import AccuracyWarning, InputError
from blockquad.grids.blend import sealed
from blockquad.grids.cells import SpreadCells
from blockquad.grids.costs import ITERATIONS_WITH_PLAIN_MULTIGRID, grid_solver_costs
from blockquad.grids.fingerprint import grid_fingerprint
from blockquad.grids.grid import Grid
from blockquad.grids.interpolation import check_placement
from blockquad.grids.medium import Medium, distinct_parts, of_regions
from blockquad.grids.ports import Port
from blockquad.grids.regions import misfits, spans_of
from blockquad.grids.snapshot import Originals, frozen, signature
from blockquad.operators.base import Operator
from blockquad.operators.cost_model import CostModel
from blockquad.parallel.start import communicator
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc
from blockquad.solvers import native

Block = tuple[slice, ...]
"""A range of indices along each axis. It may reach outside the grid: −1 is the index before 0, not the last one."""

Stencil = tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]
"""The rows of a block, and the columns and values of their entries, by ascending column. −1 marks no unknown."""

SITES_AT_A_TIME = 60_000
"""Few enough that the work arrays of a block take a few tens of MB."""


SAMPLE_CELLS = {2: 500, 3: 48}
"""By dimension, along each axis of the grid on which a step is timed. Its blocks outgrow the cache."""


class GridOperator(Operator):
    """A stiffness K and a diagonal mass M on a tensor grid, with zero values on its boundary."""

    dimension: ClassVar[int]
    row_length: ClassVar[int]
    """The most entries that a row has."""
    port_types: ClassVar[tuple[type, ...]]

    grid: Grid
    medium: Medium
    mu: float = 1.0
    nonzeros: int
    is_constructed, entry_rounding = True, 4 * EPS

    def __init__(self, grid: Any, conductivity: Any, comm: MPI.Comm | None) -> None:
        self.grid = Grid.of(grid)
        if len(self.grid.shape) != self.dimension:
            raise InputError(f"{type(self).__name__} needs a grid of {self.dimension} axes, not {len(self.grid.shape)}")
        self.medium = frozen(Medium.on(self.grid, conductivity))
        self._originals = Originals(conductivity)
        self.comm = communicator(comm)
        for misfit in misfits(self.grid, self.medium.regions, is_blended=self.medium.blend):
            warnings.warn(misfit, AccuracyWarning, stacklevel=3)
        self._matrix: PETSc.Mat | None = None
        self._matrix_norm = 0.0
        self._norm: float | None = None
        self._spread = [part for part in distinct_parts(self.medium) if isinstance(part, SpreadCells)]
        self._extremes: tuple[float, float] | None = None
        if self._spread:
            low, high = self.medium.extremes(self.grid, self._spread[0].planes)
            self._extremes = self.comm.allreduce(low, min), self.comm.allreduce(high, max)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("grid", "medium", "mu") and name in vars(self):
            raise InputError(f"the {name} of a {type(self).__name__} cannot be changed; build a new operator")
        super().__setattr__(name, value)

    @abstractmethod
    def unpack(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The inverse of `number`."""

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
    def _row_sum(self, block: Block) -> float:
        """The largest sum of a row of |A| in a block."""

    def row_masses(self, rows: np.ndarray) -> np.ndarray:
        sites = self.unpack(rows)[-self.dimension :] if self._spread and len(rows) else []
        with holding(self, tuple(slice(index.min(), index.max() + 1) for index in sites)):
            return self.row_mass(rows)

    def columns(self, ports: Sequence[Port]) -> scipy.sparse.coo_matrix:
        """B, n × len(ports), the same on all ranks. Refuses a port outside the grid and warns of one in the padding."""
        check_types(self, ports)
        check_placement(self.grid, ports)
        rows, values = [np.zeros(0, dtype=np.int64)], [np.zeros(0)]
        for port in ports:
            repeated, weights = self.weights(port)
            distinct, position = np.unique(repeated, return_inverse=True)
            summed = np.bincount(position, weights)
            kept = (distinct >= 0) & (summed != 0)
            rows.append(distinct[kept])
            values.append(summed[kept])
        row, column = np.concatenate(rows), np.repeat(np.arange(len(ports)), [len(part) for part in rows[1:]])
        if self._spread:  # Each rank finds the masses that lie in its own planes.
            planes, lines, masses = self._spread[0].planes, self.unpack(row)[-2], np.zeros(len(row))
            mine = (planes.start <= lines) & (lines < planes.stop)
            masses[mine] = self.row_masses(row[mine])
        scaled = np.concatenate(values) / np.sqrt(self.comm.allreduce(masses) if self._spread else self.row_mass(row))
        return scipy.sparse.coo_matrix((scaled, (row, column)), shape=(self.size, len(ports)))

    def contrast(self) -> float:
        """max σ / min σ over all cells and axes. Not collective."""
        low, high = extremes(self)
        return high / low

    def norm(self) -> float:
        """Gershgorin's bound on ‖A‖₂, found without assembling A. Collective."""
        if self._norm is None:
            sums = [self._row_sum(block) for block in self._own_blocks()]
            self._norm = self.comm.allreduce(max(sums, default=0.0), op=MPI.MAX)
        return self._norm

    def matrix(self) -> PETSc.Mat:
        """A as an AIJ matrix that is symmetric to the last bit. Each rank builds its own rows. Collective."""
        if self._matrix is None:
            self._matrix = self._assemble()
            self._matrix_norm = self._matrix.norm()
        return self._matrix

    def close(self) -> None:
        if self._matrix is not None:
            self._matrix.destroy()
            self._matrix = None

    def port_columns(self, ports: Sequence[Any]) -> scipy.sparse.coo_matrix:
        return self.columns(ports)

    def cost_model(self, width: int) -> CostModel:
        has_own_solver = self.dimension == 2 or self.comm.allreduce(native.available(), min)
        return CostModel(
            has_own_kernel=True,
            is_assembled=False,
            own_solver=grid_solver_costs(self.grid, self.size, self.contrast(), width) if has_own_solver else None,
            multigrid_iteration_factor=ITERATIONS_WITH_PLAIN_MULTIGRID,
            has_gapless_spectrum=True,
            contrast=self.contrast(),
        )

    def timing_sample(self) -> GridOperator:
        cells = [min(count, SAMPLE_CELLS[self.dimension]) for count in self.grid.shape]
        return type(self)(Grid.padded(cells, 1.0, 0), 1.0, comm=self.comm)

    def fingerprint(self) -> int:
        return grid_fingerprint(self.grid, self.medium, self.mu, self.comm)

    def _own_blocks(self) -> Iterator[Block]:
        """Those of this rank's rows, with their conductivities at hand. Collective."""
        blocks = list(self._blocks(*ownership(self, self.comm.rank)))
        box = (slice(blocks[0][0].start, blocks[-1][0].stop), *map(slice, self.grid.shape[1:])) if blocks else ()
        with holding(self, box):
            yield from blocks

    def _blocks(self, start: int, stop: int) -> Iterator[Block]:
        """Blocks of whole grid lines that together hold the rows from `start` to `stop`, and a few more."""
        if start == stop:
            return
        first, last = self.unpack(np.array([start, stop - 1]))[-self.dimension].tolist()
        shape = self.grid.shape
        line = int(np.prod(shape[2:]))
        depth = max(1, SITES_AT_A_TIME // (shape[1] * line))
        width = max(1, SITES_AT_A_TIME // line)
        for i in range(first, last + 1, depth):
            for j in range(0, shape[1], width):
                whole = [slice(0, count) for count in shape[2:]]
                yield slice(i, min(i + depth, last + 1)), slice(j, min(j + width, shape[1])), *whole

    def _assemble(self) -> PETSc.Mat:
        limit = np.iinfo(PETSc.IntType).max
        if self.size > limit or ownership(self, 0)[1] * self.row_length > limit:
            remedy = "" if self.size > limit else f"{-(-self.size * self.row_length // limit)} or more ranks, or "
            raise InputError(
                f"{self.size:,} rows with {self.nonzeros:,} nonzeros overflow the indices of this PETSc; "
                f"use {remedy}a PETSc built with 64-bit indices"
            )
        start, stop = ownership(self, self.comm.rank)
        count = stop - start
        # Only rows within about a grid plane of either end can refer to another rank's.
        reach = 2 * self.dimension * int(np.prod(self.grid.shape[1:]))
        remote = np.full(max(count, 1), min(self.row_length, self.size - count), dtype=PETSc.IntType)
        remote[reach : -reach if stop < self.size else None] = 0
        if start == 0:
            remote[:-reach] = 0
        sizes = (count, self.size)
        nnz = (min(self.row_length, count), remote if count else 0)
        matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=nnz, comm=self.comm)
        for block in self._own_blocks():
            for rows, entries in self._stencils(block):
                mine = (start <= rows) & (rows < stop)
                if mine.any():
                    columns = np.stack([column[mine] for column, _ in entries], axis=1).astype(PETSc.IntType)
                    values = np.stack([value[mine] for _, value in entries], axis=1)
                    # PETSc skips negative columns.
                    matrix.setValuesRCV(rows[mine].astype(PETSc.IntType)[:, None], columns, values)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix


def check_unchanged(operator: GridOperator) -> None:
    """Before a run: that all ranks have one earth, and that it is still the one the caller has in mind. Collective."""
    comm, name = operator.comm, type(operator).__name__
    if comm.size > 1:
        own = signature(operator.grid, operator.medium, operator.mu)
        first = comm.bcast(own)
        if comm.allreduce(own.shape != first.shape or not np.allclose(own, first, rtol=1e-12, atol=1e-12)):
            raise InputError(
                f"the grid or the conductivity of the {name} differs between the ranks, as one from an unseeded "
                "generator does; broadcast one rank's"
            )
    matrix = operator._matrix
    if matrix is not None and not matrix.handle:  # The caller has destroyed it.
        operator._matrix = None
    elif matrix is not None and not math.isclose(matrix.norm(), operator._matrix_norm, rel_tol=1e-13):
        raise InputError(f"the matrix() of the {name} has been changed in place; change a copy, and pass that as A")
    if comm.allreduce(operator._originals.have_changed()):
        warnings.warn(
            f"the conductivity array has been changed since the {name} was built, and this run uses the values that "
            "it had then; build a new operator for the new values",
            AccuracyWarning,
            stacklevel=6,
        )


def check_types(operator: GridOperator, ports: Sequence[Any]) -> None:
    for index, port in enumerate(ports):
        if not isinstance(port, operator.port_types):
            kinds = " or ".join(kind.__name__ for kind in operator.port_types)
            raise InputError(f"port {index} is a {type(port).__name__}, but {type(operator).__name__} takes {kinds}")


def sampled(
    operator: GridOperator, cells: Sequence[np.ndarray], value: Callable[..., np.ndarray] | None = None
) -> np.ndarray:
    """σ along each axis at a few cells, or another `value` of the axis and the cells. Collective."""
    value, axes = value or partial(operator.medium.at, operator.grid), range(operator.dimension)
    whole = np.broadcast_arrays(*cells)
    if not operator._spread:
        return np.array([np.broadcast_to(value(axis, cells), whole[0].shape) for axis in axes])
    planes, found = operator._spread[0].planes, np.zeros((len(axes), *whole[0].shape))
    mine = (planes.start <= whole[1]) & (whole[1] < planes.stop)
    for axis in axes:
        found[axis][mine] = value(axis, [index[mine] for index in whole])
    return operator.comm.allreduce(found)


def ownership(operator: GridOperator, rank: int) -> tuple[int, int]:
    """A rank's first row and the one after its last, split as PETSc does by default."""
    share, extra = divmod(operator.size, operator.comm.size)
    return rank * share + min(rank, extra), (rank + 1) * share + min(rank + 1, extra)


@contextmanager
def holding(operator: GridOperator, sites: Block) -> Iterator[None]:
    """Have at hand the conductivities about a block of nodes or edges, which may be empty. Collective."""
    spans = zip(sites, operator.grid.shape, strict=False)
    box = [slice(min(max((part.start or 0) - 2, 0), count), min(part.stop + 1, count)) for part, count in spans]
    with ExitStack() as windows:
        for part in operator._spread:
            windows.enter_context(part.window(box or [slice(0, 0)] * 3))
        yield


def extremes(operator: GridOperator) -> tuple[float, float]:
    """The least and the greatest σ."""
    operator._extremes = operator._extremes or operator.medium.extremes(operator.grid)
    return operator._extremes


def is_assembled(operator: Operator) -> bool:
    """Whether this is a grid operator that holds its matrix now."""
    return isinstance(operator, GridOperator) and operator._matrix is not None


def indices(block: Block, counts: Sequence[int]) -> tuple[np.ndarray, ...]:
    """A block's indices, shaped to broadcast. An open end of a slice stands for 0, or for that axis's count."""
    ends = zip(block, counts, strict=True)
    return np.ix_(*(np.arange(part.start or 0, count if part.stop is None else part.stop) for part, count in ends))


def grown(block: Block) -> Block:
    """The block with one more index on every side."""
    return tuple(slice(part.start - 1, part.stop + 1) for part in block)


def shifted(array: np.ndarray, offset: Sequence[int] | np.ndarray) -> np.ndarray:
    """Of an array on `grown(block)`, the view on the block moved by an offset of −1, 0 or 1 along each axis."""
    return array[tuple(slice(1 + step, count - 1 + step) for step, count in zip(offset, array.shape, strict=True))]


def lumped(grid: Grid, medium: Medium, axis: int | None, sites: Sequence[np.ndarray]) -> np.ndarray:
    """∫σ dV over the dual cells of the edges along `axis`, or of the nodes if that is None; inf on the boundary."""
    total = np.array(0.0)
    for _, part in mass_parts(grid, medium, axis, sites):
        total = total + part
    if medium.blend and axis is not None and None in map(spans_of, medium.regions):
        volume = math.prod(sum(length for _, length in side) for side in _sides(grid, axis, sites))
        total = volume * sealed(grid, axis, sites, total / volume, medium.regions, of_regions(medium, axis))
    return np.where(is_unknown(grid, axis, sites), total, np.inf)


def mass_parts(
    grid: Grid, medium: Medium, axis: int | None, sites: Sequence[np.ndarray]
) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
    """Each of the cells about these edges or nodes, and its ∫σ dV within their dual cells."""
    for corner in itertools.product(*_sides(grid, axis, sites)):
        cell, lengths = zip(*corner, strict=True)
        yield cell, math.prod(lengths[:-1]) * (lengths[-1] * medium.at(grid, axis or 0, cell))


def _sides(grid: Grid, axis: int | None, sites: Sequence[np.ndarray]) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """Along each axis, the cells that the dual cells reach into, and how far."""
    sides = []
    for other, (index, widths) in enumerate(zip(sites, grid.widths, strict=True)):
        steps, share = ([0], 1.0) if other == axis else ([-1, 0], 0.5)
        cells = [np.clip(index + step, 0, len(widths) - 1) for step in steps]
        sides.append([(cell, share * widths[cell]) for cell in cells])
    return sides


def is_unknown(grid: Grid, axis: Any, sites: Sequence[np.ndarray]) -> np.ndarray:
    """Which of the edges along `axis`, or of the nodes if that is None, are inside the grid."""
    inside = np.array(True)
    for other, (index, count) in enumerate(zip(sites, grid.shape, strict=True)):
        inside = inside & ((index + (other == axis) >= 1) & (index < count))
    return inside
