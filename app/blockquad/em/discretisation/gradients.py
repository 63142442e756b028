"""Multigrid on the gradients, which is where a layered earth is furthest from a real one. There G is ∇ᵀW∇."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.ndimage

from blockquad.grids.multigrid import Multigrid
from blockquad.grids.pencil import MaxwellPencil
from blockquad.operators.distribute import check_index_width, from_local_rows
from blockquad.runtime import PETSc

Preconditioner = Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], None]
"""Sets each of the second vectors to an approximation of G⁻¹ times the first, which it may be. Collective."""
REACH = 10
"""Multigrid works on the nodes within this many cells of an edge that needs it."""


def around(inner: Preconditioner, pencil: MaxwellPencil, needy: np.ndarray) -> Preconditioner:
    """A cycle on the gradients, `inner` on what is left, and a cycle again. It is symmetric if `inner` is.

    `needy` marks the edges, in the shape of a vector, on which `inner` is poor.
    """
    chosen = _near(needy, pencil)
    if not pencil.comm.allreduce(bool(chosen.any())):
        return inner
    matrix = _conduction(pencil, chosen)
    multigrid = Multigrid(matrix, pencil.comm)
    matrix.destroy()
    places, charges, potentials = np.flatnonzero(chosen), np.empty(chosen.size), np.zeros(chosen.size)

    def charge(residual: np.ndarray, solution: np.ndarray | None) -> np.ndarray:
        pencil.divergence(residual, solution, charges)
        return charges.take(places)

    def apply(residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
        nodes = np.array([charge(residual, None) for residual in residuals])
        multigrid.apply(nodes)
        # K has no part in either residual: a gradient has no curl, and a curl no divergence.
        for residual, values, solution in zip(residuals, nodes, solutions, strict=True):
            potentials[places] = values
            pencil.gradient(potentials, residual, solution)
            inner([solution], [solution])
            pencil.gradient(potentials, None, solution)
            values[:] = charge(residual, solution)
        multigrid.apply(nodes)
        for values, solution in zip(nodes, solutions, strict=True):
            potentials[places] = values
            pencil.gradient(potentials, None, solution)

    return apply


def _near(edges: np.ndarray, pencil: MaxwellPencil) -> np.ndarray:
    """The inner nodes [plane, i, j] within reach of these edges."""
    slabs, near = pencil.slabs, edges.any(axis=1)
    near = scipy.ndimage.maximum_filter(near, (1, 2 * REACH + 1, 2 * REACH + 1)) if near.size else near
    for _ in range(REACH):
        wider = np.concatenate([[slabs.from_below(1.0 * near) > 0], near, [slabs.from_above(1.0 * near) > 0]])
        near = wider[:-2] | near | wider[2:]
    near[: slabs.planes.start == 0] = near[:, 0] = near[:, :, 0] = False
    return near


def _conduction(pencil: MaxwellPencil, chosen: np.ndarray) -> PETSc.Mat:
    """On the chosen nodes, with all others grounded."""
    slabs, counts = pencil.slabs, pencil.comm.allgather(int(chosen.sum()))
    check_index_width(sum(counts), 7 * max(counts))
    numbers = np.zeros(chosen.shape)  # from 1, so that 0 is no node
    numbers[chosen] = 1 + sum(counts[: pencil.comm.rank]) + np.arange(counts[pencil.comm.rank])
    layers = np.concatenate([[slabs.from_below(numbers)], numbers, [slabs.from_above(numbers)]])
    # A roll brings round the boundary at index 0, which stands for that at the other end too.
    before, after = ([np.roll(numbers, step, axis) for axis in (1, 2)] for step in (1, -1))
    ends = (layers[:-2], *before, numbers, *after[::-1], layers[2:])
    columns = np.stack([part[chosen] for part in ends], axis=1).astype(PETSc.IntType) - 1
    x, y, z = pencil.mass.transpose(1, 0, 2, 3)
    under = np.concatenate([[slabs.from_below(z)], z])[:-1]
    links = np.stack([part[chosen] for part in (under, np.roll(x, 1, 1), np.roll(y, 1, 2), 0 * x, y, x, z)], axis=1)
    links[:, 3] = -links.sum(axis=1)
    starts = np.concatenate([[0], np.cumsum((columns >= 0).sum(axis=1))])
    return from_local_rows(starts, columns[columns >= 0], -links[columns >= 0], sum(counts), pencil.operator.comm)
