"""Multigrid on the gradients, as part of a preconditioner for Maxwell's G = K + W.

The curl-curl K is zero on gradients, so only the conductances W act on them. That is where a layered earth is furthest
from a real one. For the potentials at the nodes, G becomes the conduction matrix ∇ᵀW∇, which multigrid suits.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from blockquad.em.discretisation.yee import YeeSlab
from blockquad.grids.multigrid import Multigrid
from blockquad.grids.slabs import Slabs
from blockquad.operators.distribute import check_index_width, from_local_rows
from blockquad.operators.pencil import Preconditioner
from blockquad.runtime import MPI, PETSc

REACH_IN_CELLS = 10
"""Multigrid works on the nodes within this distance of an edge that needs it."""
STENCIL_POINTS = 7
CENTRE = 3
"""The place of a node itself among the points of its stencil."""


def with_gradient_multigrid(
    inner: Preconditioner, yee: YeeSlab, poor_edges: np.ndarray, matrix_comm: MPI.Comm
) -> Preconditioner:
    """A cycle on the gradients, then `inner` on the remaining residual, then another cycle. Collective.

    `poor_edges` marks the edges on which `inner` is poor, as [plane, axis, i, j]. The result is symmetric if `inner`
    is. PETSc's objects are made on `matrix_comm`.
    """
    comm = yee.slabs.comm
    is_active = _nodes_near(poor_edges, yee.slabs)
    if not comm.allreduce(bool(is_active.any())):
        return inner
    matrix = _conduction_matrix(yee, is_active, matrix_comm)
    multigrid = Multigrid(matrix, comm)
    matrix.destroy()
    active_nodes = np.flatnonzero(is_active)
    divergence = np.empty(is_active.size)
    potential = np.zeros(is_active.size)

    def active_divergence(residual: np.ndarray, solution: np.ndarray | None) -> np.ndarray:
        """Of residual − G·solution. K has no part in it, since a curl has no divergence."""
        yee.divergence(residual, solution, divergence)
        return divergence.take(active_nodes)

    def apply(residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
        # Each cycle turns the divergences in this block into potentials.
        on_nodes = np.array([active_divergence(residual, None) for residual in residuals])
        multigrid.apply(on_nodes)
        for index, (residual, solution) in enumerate(zip(residuals, solutions, strict=True)):
            potential[active_nodes] = on_nodes[index]
            yee.subtract_gradient_current(potential, residual, out=solution)  # r − G∇φ, as a gradient has no curl
            inner([solution], [solution])
            yee.add_gradient(potential, solution)
            on_nodes[index] = active_divergence(residual, solution)
        multigrid.apply(on_nodes)
        for index, solution in enumerate(solutions):
            potential[active_nodes] = on_nodes[index]
            yee.add_gradient(potential, solution)

    return apply


def _nodes_near(edges: np.ndarray, slabs: Slabs) -> np.ndarray:
    """Which interior nodes [plane, i, j] are within reach of the marked edges. Collective."""
    is_near = edges.any(axis=1)
    if is_near.size:
        window = 2 * REACH_IN_CELLS + 1
        is_near = scipy.ndimage.maximum_filter(is_near, (1, window, window))
    for _ in range(REACH_IN_CELLS):  # Up and down it grows by a plane at a time, since it may cross ranks.
        with_halo = slabs.with_halo(is_near.astype(float)) > 0
        is_near = with_halo[:-2] | is_near | with_halo[2:]
    is_near[slabs.boundary_plane] = False
    is_near[:, 0] = False
    is_near[:, :, 0] = False
    return is_near


def _conduction_matrix(yee: YeeSlab, is_active: np.ndarray, matrix_comm: MPI.Comm) -> PETSc.Mat:
    """∇ᵀW∇ on the active nodes, with all other nodes grounded. Collective."""
    slabs = yee.slabs
    rank = slabs.comm.rank
    counts = slabs.comm.allgather(int(is_active.sum()))
    check_index_width(sum(counts), STENCIL_POINTS * max(counts))
    numbers = np.zeros(is_active.shape)  # They count from 1, so that 0 means a grounded node.
    numbers[is_active] = 1 + sum(counts[:rank]) + np.arange(counts[rank])
    with_halo = slabs.with_halo(numbers)
    along_x, along_y, along_z = yee.mass.transpose(1, 0, 2, 3)
    from_below = np.concatenate([[slabs.from_below(along_z)], along_z])[:-1]

    # Each neighbour's number and the conductance to it, by ascending number. A roll brings round the boundary at
    # index 0, which also stands for the boundary at the other end.
    stencil = [
        (with_halo[:-2], from_below),
        (np.roll(numbers, 1, axis=1), np.roll(along_x, 1, axis=1)),
        (np.roll(numbers, 1, axis=2), np.roll(along_y, 1, axis=2)),
        (numbers, np.zeros(numbers.shape)),
        (np.roll(numbers, -1, axis=2), along_y),
        (np.roll(numbers, -1, axis=1), along_x),
        (with_halo[2:], along_z),
    ]
    columns = np.stack([neighbour[is_active] for neighbour, _ in stencil], axis=1).astype(PETSc.IntType) - 1
    conductances = np.stack([conductance[is_active] for _, conductance in stencil], axis=1)
    conductances[:, CENTRE] = -conductances.sum(axis=1)
    is_entry = columns >= 0
    starts = np.concatenate([[0], np.cumsum(is_entry.sum(axis=1))])
    return from_local_rows(starts, columns[is_entry], -conductances[is_entry], sum(counts), matrix_comm)
