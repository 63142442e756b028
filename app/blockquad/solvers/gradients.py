"""Multigrid on the gradients, which is where a layered earth is furthest from a real one. There G is ∇ᵀW∇."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from blockquad.operators.distribute import check_index_width, from_local_rows
from blockquad.runtime import PETSc
from blockquad.solvers.grid_pencil import MaxwellPencil
from blockquad.solvers.multigrid import Multigrid

Preconditioner = Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], None]
"""Sets each of the second vectors to an approximation of G⁻¹ times the first, which it may be. Collective."""


def around(inner: Preconditioner, pencil: MaxwellPencil) -> Preconditioner:
    """A cycle on the gradients, `inner` on what is left, and a cycle again. It is symmetric if `inner` is."""
    matrix = _conduction(pencil)
    multigrid = Multigrid(matrix, pencil.comm)
    matrix.destroy()

    def apply(residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
        nodes = np.empty((len(residuals), pencil.length // 3))
        for residual, charge in zip(residuals, nodes, strict=True):
            pencil.divergence(residual, None, charge)
        multigrid.apply(nodes)
        # K has no part in either residual: a gradient has no curl, and a curl no divergence.
        for residual, potential, solution in zip(residuals, nodes, solutions, strict=True):
            pencil.gradient(potential, residual, solution)
            inner([solution], [solution])
            pencil.gradient(potential, None, solution)
            pencil.divergence(residual, solution, potential)
        multigrid.apply(nodes)
        for potential, solution in zip(nodes, solutions, strict=True):
            pencil.gradient(potential, None, solution)

    return apply


def _conduction(pencil: MaxwellPencil) -> PETSc.Mat:
    """On the nodes [plane, i, j]. One on the boundary has a row of the identity."""
    (nx, ny, nz), planes = pencil.grid.shape, pencil.slabs.planes
    check_index_width(nx * ny * nz, 7 * nx * ny * -(-nz // pencil.slabs.ranks))
    x, y, z = pencil.mass.transpose(1, 0, 2, 3)
    under = np.concatenate([[pencil.slabs.from_below(z)], z])[:-1]
    links = np.stack([under, np.roll(x, 1, 1), np.roll(y, 1, 2), 0 * x, y, x, z], axis=-1)
    k, i, j = np.ogrid[planes, :nx, :ny]
    inside = (k > 0) & (i > 0) & (j > 0)
    neighbours = (k > 1, i > 1, j > 1, False, j < ny - 1, i < nx - 1, k < nz - 1)
    present = np.stack([inside & is_inner for is_inner in neighbours], axis=-1)
    links[..., 3], present[..., 3] = np.where(inside, -links.sum(axis=-1), -1), True
    steps = np.array([-nx * ny, -ny, -1, 0, 1, ny, nx * ny], PETSc.IntType)
    columns = ((k * nx + i) * ny + j).astype(PETSc.IntType)[..., None] + steps
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=-1))])
    return from_local_rows(starts, columns[present], -links[present], nx * ny * nz, pencil.operator.comm)
