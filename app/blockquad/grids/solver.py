"""Conjugate gradients for G = K + s₀M on a grid, preconditioned by an exact solve for a layered earth."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blockquad.grids.air import without_air
from blockquad.grids.pencil import GridPencil
from blockquad.operators.pencil import Preconditioner
from blockquad.operators.solver import Solver
from blockquad.runtime import PETSc
from blockquad.solvers.amg import solver_prefix
from blockquad.solvers.conjugate import conjugate_gradients

MAX_ITERATIONS = 500
"""Unless PETSc's option -ksp_max_it says otherwise."""
MAX_CONTRAST_IN_A_PLANE = 1e4
"""A better conductor than this, relative to the median of its plane, raises the plane's background no further."""


class GridSolver(Solver):
    """Making one is collective."""

    def __init__(self, pencil: GridPencil) -> None:
        self._pencil = pencil
        self._max_iterations = PETSc.Options().getInt(f"{solver_prefix()}ksp_max_it", MAX_ITERATIONS)
        self._precondition = self._preconditioner(_layered_background(pencil))

    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        return conjugate_gradients(self._pencil, self._precondition, block, goals, self._max_iterations)

    def _preconditioner(self, background: np.ndarray) -> Preconditioner:
        """From the s₀σ of the layered earth, for each plane and kind of unknown."""
        layered = self._pencil.layered(background)

        def solve_layered(residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
            for residual, solution in zip(residuals, solutions, strict=True):
                layered.solve(residual, solution)

        return solve_layered


def _layered_background(pencil: GridPencil) -> np.ndarray:
    """One s₀σ for each of this rank's planes and each kind of unknown. Collective."""
    layers = [sigma for plane in pencil.conductivities() for sigma in plane]
    least = pencil.comm.allreduce(min((sigma.min() for sigma in layers), default=np.inf), min)
    # Air is left out, because multigrid can mend a background that is too high, but not one that is too low.
    return np.array([_typical_value(without_air(sigma, least)) for sigma in layers])


def _typical_value(sigma: np.ndarray) -> float:
    """The geometric mean of the median and the greatest value."""
    median = float(np.median(sigma))
    return median * min(sigma.max() / median, MAX_CONTRAST_IN_A_PLANE) ** 0.5
