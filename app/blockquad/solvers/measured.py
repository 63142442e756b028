"""Solves whose errors are bounded by their measured residuals, whichever solver made them."""

from __future__ import annotations

import logging
from contextlib import ExitStack

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.grids.diffusion import Diffusion2D
from blockquad.grids.operator import GridOperator
from blockquad.grids.pencil import DiffusionPencil, GridPencil, MaxwellPencil
from blockquad.grids.solver import GridSolver
from blockquad.operators.base import Operator
from blockquad.parallel.collective import collective_closing
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.tridiagonal import EPS
from blockquad.solvers import native
from blockquad.solvers.base import Solver
from blockquad.solvers.direct import DirectSolver, require
from blockquad.solvers.fill import grid_factor_bytes
from blockquad.solvers.ksp import KspSolver
from blockquad.solvers.matrix_pencil import MatrixPencil
from blockquad.solvers.pencil import Pencil

MOST_PASSES = 10


def has_grid_pencil(operator: Operator) -> bool:
    """Collective."""
    is_built = operator.comm.allreduce(native.available(), min)
    return isinstance(operator, Diffusion2D) or (isinstance(operator, Maxwell3D) and is_built)


def pencil_of(operator: Operator, pole: float, lowest: float = 0.0) -> Pencil:
    """Of A − lowest·M. Collective."""
    if lowest or not (isinstance(operator, GridOperator) and has_grid_pencil(operator)):
        return MatrixPencil(operator, pole, lowest)
    return (MaxwellPencil if isinstance(operator, Maxwell3D) else DiffusionPencil)(operator, pole)


class MeasuredSolver:
    """A pencil and its solver, which is "direct" or "iterative". Every method is collective."""

    def __init__(self, operator: Operator, pole: float, kind: str, lowest: float) -> None:
        if kind == "direct" and isinstance(operator, GridOperator):
            require(grid_factor_bytes(operator) / 2, "at least", available_bytes(operator.comm))  # before any assembly
        self.has_stalled = False
        """Whether some solve has stayed far above both its target and the rounding."""
        self._slack, self._floor = 3.0, 0.0
        with collective_closing(ExitStack(), operator.comm) as cleanup:
            self.pencil = pencil = pencil_of(operator, pole, lowest)
            cleanup.callback(pencil.close)
            self._solver: Solver = DirectSolver(pencil) if kind == "direct" else _iterative(pencil)
            cleanup.callback(self._solver.close)
            if isinstance(pencil, MatrixPencil) and not pencil.is_proved:
                pencil.estimate_below(lambda right: self._solver.solve(right[None], np.zeros(1), again=True)[0][0])
            self.close = cleanup.pop_all().close

    def solve(
        self, residuals: np.ndarray, targets: np.ndarray, blur: np.ndarray, *, relative: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """G⁻¹ times each vector, and a bound on each error in the norm of G. The block becomes the residuals.

        `blur` bounds the error that the block already has, in the norm of G⁻¹. The solver is asked again until the
        errors meet their `targets`, which may be `relative` to the solutions, or until it gains no more.
        """
        pencil, comm, count = self.pencil, self.pencil.comm, len(residuals)
        first = residuals.copy() if relative else None
        scales = pencil.dual_norms(residuals) if relative else np.ones(count)
        solutions, floors, sizes = np.zeros_like(residuals), blur.copy(), np.zeros(count)
        bounds, failures, live, again = np.full(count, np.inf), np.zeros(count, int), np.arange(count), False
        for _ in range(MOST_PASSES):
            part = slice(None) if len(live) == count else live
            goals = np.maximum(targets * scales - floors, np.maximum(floors, self._floor * (not relative)))[live]
            steps, reached = self._solver.solve(residuals[part], np.nan_to_num(goals / self._slack), again=again)
            steps[~np.isfinite(pencil.summed(np.einsum("ij,ij->i", steps, steps)))] = 0
            product = pencil.product(steps)
            solutions[part] += steps
            residuals[part] -= product.image
            sizes[live] += product.magnitudes
            floors[live] += product.rounding_error + EPS * sizes[live]
            del steps, product
            found = np.nan_to_num(pencil.dual_norms(residuals[part]), nan=np.inf, posinf=np.inf)
            failures[live] = np.where(found < bounds[live] / 2, 0, failures[live] + 1)
            again, bounds[live] = bool((found > 1e-3 * np.minimum(bounds, scales)[live]).any()), found
            logging.getLogger("blockquad").debug("solve: goals %s, bounds %s, floors %s", goals, found, floors[live])
            if (known := (reached > 0) & (found > 10 * floors[live]) & np.isfinite(found)).any():
                self._slack = float(np.clip(1.2 * (found[known] / reached[known]).max(), 1, 1e6))
            if first is not None:
                scales = np.sqrt(np.abs(pencil.summed(np.einsum("ij,ij->i", first, solutions))))
            is_short = bounds > np.maximum(1.5 * targets * scales - floors, 2 * floors)
            live = comm.bcast(np.flatnonzero(is_short & (failures < 2)))
            if not len(live):
                break
        self._floor = self._floor if relative else float(floors.min())
        self.has_stalled |= comm.bcast(bool((~(bounds <= 10 * np.maximum(targets * scales, 10 * floors))).any()))
        return solutions, np.nan_to_num(bounds + floors, nan=np.inf, posinf=np.inf)


def _iterative(pencil: Pencil) -> Solver:
    return GridSolver(pencil) if isinstance(pencil, GridPencil) else KspSolver(pencil)
