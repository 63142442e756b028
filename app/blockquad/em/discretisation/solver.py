"""The iterative solver for Maxwell's G = K + s₀M: conjugate gradients with one of two preconditioners.

A layered earth is solved exactly, and multigrid on the gradients mends it where the true earth differs. That is the
fastest while those places are thin against a skin depth. If the iterations show that they are not, multigrid on the
vector Laplacian takes the layered earth's place for good. It assumes nothing of the earth.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from blockquad.em.discretisation.gradients import GradientMultigrid, nodes_near
from blockquad.em.discretisation.pencil import MaxwellPencil
from blockquad.em.discretisation.vector_laplacian import VectorLaplacian
from blockquad.grids.solver import GridSolver, layered_background, layered_preconditioner
from blockquad.operators.pencil import Preconditioner

MILD_CONTRAST = 3
"""Where σ is within this factor of the layered earth's, multigrid on the gradients does not pay."""
MOST_LOCAL_SHARE = 0.4
"""If a larger share of the nodes needs that multigrid, all get it. The other preconditioner can then use it too."""
DIGITS_OF_LAYERS_ALONE = 0.3
DIGITS_OF_MENDED_LAYERS = 0.5
"""The layered earth is kept while an iteration gains this many digits. Multigrid gains about 0.6, in an iteration that
costs as much as one with mended layers, and twice as much as one with the layers alone."""


class MaxwellSolver(GridSolver):
    """Making one is collective."""

    _pencil: MaxwellPencil

    def _first_preconditioner(self) -> tuple[Preconditioner, float]:
        pencil = self._pencil
        background = layered_background(pencil)
        solve_layered = layered_preconditioner(pencil, background)
        ratios = pencil.mass / pencil.layered_mass(background)  # Zero where there is no unknown.
        poor_edges = (ratios > MILD_CONTRAST) | ((ratios < 1 / MILD_CONTRAST) & (ratios > 0))
        is_active = nodes_near(poor_edges, pencil.partition)
        active_nodes, nodes = pencil.summed(np.array([is_active.sum(), is_active.size]))
        if active_nodes == 0:
            return solve_layered, DIGITS_OF_LAYERS_ALONE
        if active_nodes > MOST_LOCAL_SHARE * nodes:
            gradients = pencil.gradients()
        else:
            gradients = GradientMultigrid(pencil.yee, is_active, pencil.operator.comm)
        return gradients.around(solve_layered), DIGITS_OF_MENDED_LAYERS

    def _second_preconditioner(self) -> Preconditioner:
        logging.getLogger("blockquad").debug("the earth is far from layered, so the solver turns to multigrid")
        return multigrid_preconditioner(self._pencil)


def multigrid_preconditioner(pencil: MaxwellPencil) -> Preconditioner:
    """A cycle on the vector Laplacian, one on the gradients, and the first again, each on what is left. Collective.

    This is the auxiliary space method of Hiptmair and Xu, with the edges themselves as the space of vector fields.
    """
    gradients = pencil.gradients()
    laplacian = VectorLaplacian(pencil.grid, pencil.operator.mu, pencil.partition, pencil.mass)
    images = list(np.empty((laplacian.width, pencil.length)))

    def apply(residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
        batches = [slice(first, first + laplacian.width) for first in range(0, len(residuals), laplacian.width)]
        for batch in batches:
            laplacian.solve(residuals[batch], solutions[batch])
        gradients.improve(residuals, solutions)
        for batch in batches:
            for solution, image in zip(solutions[batch], images, strict=False):
                pencil.apply(solution, image)
            laplacian.solve(residuals[batch], solutions[batch], images)

    return apply
