"""Multigrid on the gradients, as part of a preconditioner for Maxwell's G = K + W.

The curl-curl K is zero on gradients, so only the conductances W act on them. For the potentials at the nodes, G becomes
the conduction matrix ∇ᵀW∇. Its coefficients jump as the earth's do, so its multigrid is algebraic.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from blockquad.em.discretisation.yee import YeeBox
from blockquad.grids.multigrid import Multigrid
from blockquad.grids.partition import Partition
from blockquad.operators.distribute import check_index_width, from_local_rows
from blockquad.operators.pencil import Preconditioner
from blockquad.runtime import MPI, PETSc

REACH_IN_CELLS = 10
"""Multigrid works on the nodes within this distance of an edge that needs it."""
STENCIL_POINTS = 7


class GradientMultigrid:
    """On the nodes that `is_active` marks, with all others grounded. Every method is collective.

    A block of charges or of potentials has one row for each vector, with this rank's active nodes. PETSc's objects are
    made on `matrix_comm`.
    """

    def __init__(self, yee: YeeBox, is_active: np.ndarray, matrix_comm: MPI.Comm) -> None:
        self._yee = yee
        matrix = _conduction_matrix(yee, is_active, matrix_comm)
        self._multigrid = Multigrid(matrix, yee.partition.comm)
        matrix.destroy()
        self._active_nodes = np.flatnonzero(is_active)
        self._divergence = np.empty(is_active.size)
        self._potential = np.zeros(is_active.size)

    def potentials(self, currents: Sequence[np.ndarray], voltages: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """One cycle on the divergence of each current − G·voltage. K has no part in it, as a curl has no divergence."""
        block = np.empty((len(currents), len(self._active_nodes)))
        for index, current in enumerate(currents):
            self._yee.divergence(current, None if voltages is None else voltages[index], self._divergence)
            self._divergence.take(self._active_nodes, out=block[index], mode="clip")
        self._multigrid.apply(block)
        return block

    def on_all_nodes(self, potential: np.ndarray) -> np.ndarray:
        """In an array that the next call overwrites."""
        self._potential[self._active_nodes] = potential
        return self._potential

    def improve(self, currents: Sequence[np.ndarray], voltages: Sequence[np.ndarray]) -> None:
        """Add to each voltage the gradient that brings it nearer to G⁻¹ times its current."""
        for potential, voltage in zip(self.potentials(currents, voltages), voltages, strict=True):
            self._yee.add_gradient(self.on_all_nodes(potential), voltage)

    def around(self, inner: Preconditioner) -> Preconditioner:
        """A cycle, then `inner` on the remaining residual, then another cycle. It is symmetric if `inner` is."""

        def apply(residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
            for potential, residual, solution in zip(self.potentials(residuals), residuals, solutions, strict=True):
                on_nodes = self.on_all_nodes(potential)
                self._yee.subtract_gradient_current(on_nodes, residual, out=solution)  # r − G∇φ
                inner([solution], [solution])
                self._yee.add_gradient(on_nodes, solution)
            self.improve(residuals, solutions)

        return apply


def nodes_near(edges: np.ndarray, partition: Partition) -> np.ndarray:
    """Which interior nodes [plane, i, j] are within reach of the marked edges. Collective."""
    is_near = edges.any(axis=1)
    for axis, slabs in enumerate([partition.vertical, *partition.horizontal]):
        if slabs.comm.size == 1:
            is_near = scipy.ndimage.maximum_filter1d(is_near, 2 * REACH_IN_CELLS + 1, axis)
            continue
        planes = is_near.swapaxes(0, axis)
        for _ in range(REACH_IN_CELLS):  # It grows by a plane at a time, since it may cross several ranks.
            with_halo = slabs.with_halo(planes.astype(float)) > 0
            planes |= with_halo[:-2] | with_halo[2:]
    partition.set_boundary(is_near, False)
    return is_near


def _conduction_matrix(yee: YeeBox, is_active: np.ndarray, matrix_comm: MPI.Comm) -> PETSc.Mat:
    """∇ᵀW∇ on the active nodes, with all other nodes grounded. Collective."""
    partition = yee.partition
    rank = partition.comm.rank
    counts = partition.comm.allgather(int(is_active.sum()))
    check_index_width(sum(counts), STENCIL_POINTS * max(counts))
    numbers = np.zeros(is_active.shape)  # They count from 1, so that 0 means a grounded node.
    numbers[is_active] = 1 + sum(counts[:rank]) + np.arange(counts[rank])

    # Each neighbour's number and the conductance to it. Within a box, the numbers ascend in this order.
    before: list[tuple[np.ndarray, np.ndarray]] = []
    after: list[tuple[np.ndarray, np.ndarray]] = []
    for place, axis in enumerate((2, 0, 1)):
        slabs = partition.axes[axis]
        neighbours = slabs.with_halo(numbers.swapaxes(0, place))
        links = slabs.with_halo(yee.mass[:, axis].swapaxes(0, place))
        before.append((neighbours[:-2].swapaxes(0, place), links[:-2].swapaxes(0, place)))
        after.insert(0, (neighbours[2:].swapaxes(0, place), links[1:-1].swapaxes(0, place)))
    all_links = np.sum([link for _, link in before + after], axis=0)
    stencil = [*before, (numbers, -all_links), *after]

    columns = np.stack([neighbour[is_active] for neighbour, _ in stencil], axis=1).astype(PETSc.IntType) - 1
    conductances = np.stack([conductance[is_active] for _, conductance in stencil], axis=1)
    if not partition.has_whole_planes:
        order = np.argsort(columns, axis=1)
        columns = np.take_along_axis(columns, order, axis=1)
        conductances = np.take_along_axis(conductances, order, axis=1)
    is_entry = columns >= 0
    starts = np.concatenate([[0], np.cumsum(is_entry.sum(axis=1))])
    return from_local_rows(starts, columns[is_entry], -conductances[is_entry], sum(counts), matrix_comm)
