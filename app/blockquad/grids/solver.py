"""Conjugate gradients on a grid, preconditioned by a layered earth."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blockquad.em.discretisation import gradients
from blockquad.grids.pencil import GridPencil, MaxwellPencil
from blockquad.runtime import PETSc
from blockquad.solvers.amg import solver_prefix
from blockquad.solvers.base import Solver
from blockquad.solvers.conjugate import conjugate_gradients

MOST_ITERATIONS = 500
MILD_CONTRAST = 3
"""Where σ is within this factor of the layered one, multigrid does not pay."""


class GridSolver(Solver):
    def __init__(self, pencil: GridPencil) -> None:
        self._pencil, planes = pencil, pencil.conductivities()
        self._most = PETSc.Options().getInt(f"{solver_prefix()}ksp_max_it", MOST_ITERATIONS)
        parts = [part for plane in planes for part in plane]
        comm = pencil.comm
        low = comm.allreduce(min((part.min() for part in parts), default=np.inf), min)
        background = np.array([_background(part, low) for part in parts])
        layered = pencil.layered(background)

        def alone(residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
            for residual, solution in zip(residuals, solutions, strict=True):
                layered.solve(residual, solution)

        self._precondition: gradients.Preconditioner = alone
        if isinstance(pencil, MaxwellPencil):
            ratios = pencil.mass / pencil.layered_mass(background)
            needy = (ratios > MILD_CONTRAST) | ((ratios < 1 / MILD_CONTRAST) & (ratios > 0))
            self._precondition = gradients.around(alone, pencil, needy)

    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        return conjugate_gradients(self._pencil, self._precondition, block, goals, self._most)


def _background(sigma: np.ndarray, lowest: float) -> float:
    """One value for a plane. Air is left out of it, since multigrid mends too high a value and not too low a one."""
    if sigma.max() > 1e4 * lowest:
        sigma = sigma[sigma > 30 * lowest]
    median = float(np.median(sigma))
    return median * min(sigma.max() / median, 1e4) ** 0.5
