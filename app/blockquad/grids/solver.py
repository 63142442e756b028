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
    """A subclass may have a second preconditioner, for when the first proves slow. Making one is collective."""

    def __init__(self, pencil: GridPencil) -> None:
        self._pencil = pencil
        self._max_iterations = PETSc.Options().getInt(f"{solver_prefix()}ksp_max_it", MAX_ITERATIONS)
        self._precondition, self._least_digits = self._first_preconditioner()

    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        pencil = self._pencil
        first = conjugate_gradients(pencil, self._precondition, block, goals, self._max_iterations, self._least_digits)
        if not first.is_too_slow:
            return first.solutions, first.estimates
        del self._precondition  # first, since both may not fit in memory
        self._precondition = self._second_preconditioner()
        self._least_digits = None
        residuals = pencil.product(first.solutions).image
        np.subtract(block, residuals, out=residuals)
        iterations_left = self._max_iterations - first.iterations
        rest = conjugate_gradients(pencil, self._precondition, residuals, first.goals, iterations_left)
        return first.solutions + rest.solutions, rest.estimates

    def _first_preconditioner(self) -> tuple[Preconditioner, float | None]:
        """Also the digits that an iteration must gain for it to be kept, or None if there is no second."""
        return layered_preconditioner(self._pencil, layered_background(self._pencil)), None

    def _second_preconditioner(self) -> Preconditioner:
        raise NotImplementedError


def layered_preconditioner(pencil: GridPencil, background: np.ndarray) -> Preconditioner:
    """From the s₀σ of the layered earth, for each plane and kind of unknown. Collective."""
    layered = pencil.layered(background)

    def apply(residuals: Sequence[np.ndarray], solutions: Sequence[np.ndarray]) -> None:
        for residual, solution in zip(residuals, solutions, strict=True):
            layered.solve(residual, solution)

    return apply


def layered_background(pencil: GridPencil) -> np.ndarray:
    """For each of this rank's planes and each kind of unknown, the geometric mean of the median s₀σ and the greatest.

    Collective. Where ranks share a plane, the median is that of their medians.
    """
    layers = [sigma for plane in pencil.conductivities() for sigma in plane]
    least = pencil.comm.allreduce(min((sigma.min(initial=np.inf) for sigma in layers), default=np.inf), min)
    greatest = pencil.greatest_sigma.ravel()
    # Air is left out, because multigrid can mend a background that is too high, but not one that is too low.
    earth = [without_air(sigma, least, most) for sigma, most in zip(layers, greatest, strict=True)]
    medians_by_rank = pencil.partition.plane_comm.allgather([np.median(part) if len(part) else 0 for part in earth])
    medians = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in np.transpose(medians_by_rank)])
    return medians * np.sqrt(np.minimum(greatest / medians, MAX_CONTRAST_IN_A_PLANE))
