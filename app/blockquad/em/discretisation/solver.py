"""The iterative solver for Maxwell's G = K + s₀M: conjugate gradients with a layered earth and multigrid."""

from __future__ import annotations

import numpy as np

from blockquad.em.discretisation.gradients import with_gradient_multigrid
from blockquad.em.discretisation.pencil import MaxwellPencil
from blockquad.grids.solver import GridSolver
from blockquad.operators.pencil import Preconditioner

MILD_CONTRAST = 3
"""Where σ is within this factor of the layered earth's, multigrid does not pay."""


class MaxwellSolver(GridSolver):
    """Adds multigrid on the gradients, wherever the true earth is far from the layered one."""

    _pencil: MaxwellPencil

    def _preconditioner(self, background: np.ndarray) -> Preconditioner:
        pencil = self._pencil
        solve_layered = super()._preconditioner(background)
        ratios = pencil.mass / pencil.layered_mass(background)  # Zero where there is no unknown.
        poor_edges = (ratios > MILD_CONTRAST) | ((ratios < 1 / MILD_CONTRAST) & (ratios > 0))
        return with_gradient_multigrid(solve_layered, pencil.yee, poor_edges, pencil.operator.comm)
