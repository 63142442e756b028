"""Solves with G = A + s₀M by iterative refinement, each with a bound on its error.

The error of a solution x, in the norm of G, equals the norm in G⁻¹ of its residual b − Gx. The pencil computes the
residual and bounds that norm. So the bound holds whichever solver made x, and however badly it did.
"""

from __future__ import annotations

import logging
from contextlib import ExitStack

import numpy as np

from blockquad.operators.base import Operator
from blockquad.operators.pencil import Pencil
from blockquad.operators.solver import Solver
from blockquad.parallel.collective import collective_closing
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.tridiagonal import EPS
from blockquad.solvers.direct import DirectSolver, require_memory
from blockquad.solvers.ksp import KspSolver
from blockquad.solvers.matrix_pencil import MatrixPencil

MAX_PASSES = 10
MAX_FAILED_PASSES = 2
"""A vector is given up after this many passes in a row that do not halve its residual."""
GOOD_REDUCTION = 1e-3
"""After a pass that reduces some residual by less than this factor, the solver is told to try harder."""
TOLERATED_EXCESS = 1.5
"""An error of up to this many times its target is not worth another pass."""
FAR_ABOVE = 10
"""The factor by which one error must exceed another to count as far above it."""

FIRST_SAFETY_FACTOR = 3.0
MAX_SAFETY_FACTOR = 1e6
SAFETY_MARGIN = 1.2
"""A solver's own estimate of its error is below our bound, so its goals are divided by a safety factor. That factor is
the largest ratio of the two in the last pass, times this margin."""


def pencil_of(operator: Operator, pole: float, lowest: float = 0.0) -> Pencil:
    """G = (A − lowest·M) + pole·M. An operator's own pencil is used only if `lowest` is zero. Collective."""
    pencil = operator.own_pencil(pole) if lowest == 0 else None
    return MatrixPencil(operator, pole, lowest) if pencil is None else pencil


class MeasuredSolver:
    """The pencil of `pencil_of`, and a solver for it of the `kind` "direct" or "iterative". All is collective."""

    def __init__(self, operator: Operator, pole: float, kind: str, lowest: float) -> None:
        if kind == "direct":
            _refuse_hopeless_factor(operator)
        self.has_stalled = False
        """Whether some solve has stayed far above both its target and its rounding error."""
        self._safety_factor = FIRST_SAFETY_FACTOR
        self._last_rounding_error = 0.0
        """The least of the last solve with absolute targets. The next one need not aim below it."""
        with collective_closing(ExitStack(), operator.comm) as cleanup:
            self.pencil = pencil_of(operator, pole, lowest)
            cleanup.callback(self.pencil.close)
            self._solver = _solver_of(operator, self.pencil, kind)
            cleanup.callback(self._solver.close)
            if not self.pencil.is_proved:
                self.pencil.estimate_diagonal_below(self._solve_unmeasured)
            self._cleanup = cleanup.pop_all()

    def solve(
        self, residuals: np.ndarray, targets: np.ndarray, input_error: np.ndarray, *, relative: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return G⁻¹ times each vector of a block, and a bound on the error of each in the norm of G.

        `residuals` holds the right-hand sides, one in each row, and is overwritten by their residuals.
        `targets` are the errors to reach. If `relative`, they are shares of the norms of the solutions.
        `input_error` bounds the error that each right-hand side already has, in the norm of G⁻¹.

        Refinement ends for a vector when it meets its target, reaches its rounding error, or stops improving.
        """
        pencil = self.pencil
        count = len(residuals)
        right_sides = residuals.copy() if relative else None
        scale = pencil.dual_norms(residuals) if relative else np.ones(count)
        least_goal = 0.0 if relative else self._last_rounding_error

        solutions = np.zeros_like(residuals)
        residual_norm = np.full(count, np.inf)
        rounding_error = input_error.copy()
        solution_magnitude = np.zeros(count)
        failed_passes = np.zeros(count, int)
        unconverged = np.arange(count)
        try_harder = False

        for _ in range(MAX_PASSES):
            rows = slice(None) if len(unconverged) == count else unconverged  # A slice avoids copying the block.
            goals = np.maximum(targets * scale - rounding_error, np.maximum(rounding_error, least_goal))[unconverged]
            corrections, solver_estimate = self._corrections(residuals[rows], goals, try_harder)

            product = pencil.product(corrections)
            solutions[rows] += corrections
            residuals[rows] -= product.image
            # Both the product and the sum into the solutions are rounded.
            solution_magnitude[unconverged] += product.magnitudes
            rounding_error[unconverged] += product.rounding_error + EPS * solution_magnitude[unconverged]
            del corrections, product  # Two blocks of memory.

            old_norm = residual_norm[unconverged]
            new_norm = self._norms(residuals[rows], solver_estimate, rounding_error[unconverged])
            residual_norm[unconverged] = new_norm
            failed_passes[unconverged] = np.where(new_norm < old_norm / 2, 0, failed_passes[unconverged] + 1)
            try_harder = bool((new_norm > GOOD_REDUCTION * np.minimum(old_norm, scale[unconverged])).any())
            self._update_safety_factor(new_norm, solver_estimate, rounding_error[unconverged])
            logging.getLogger("blockquad").debug(
                "solve: goals %s, residual norms %s, rounding errors %s", goals, new_norm, rounding_error[unconverged]
            )

            if right_sides is not None:  # The norm of x in G is √(bᵀx).
                scale = np.sqrt(np.abs(pencil.summed(np.einsum("ij,ij->i", right_sides, solutions))))
            good_enough = np.maximum(TOLERATED_EXCESS * targets * scale - rounding_error, 2 * rounding_error)
            needs_pass = (residual_norm > good_enough) & (failed_passes < MAX_FAILED_PASSES)
            unconverged = pencil.comm.bcast(np.flatnonzero(needs_pass))
            if len(unconverged) == 0:
                break

        if not relative:
            self._last_rounding_error = float(rounding_error.min())
        is_near_target = residual_norm <= FAR_ABOVE * np.maximum(targets * scale, FAR_ABOVE * rounding_error)
        self.has_stalled |= pencil.comm.bcast(not is_near_target.all())
        return solutions, _nan_as_inf(residual_norm + rounding_error)

    def close(self) -> None:
        """Destroy the solver and the pencil."""
        self._cleanup.close()

    def _corrections(self, residuals: np.ndarray, goals: np.ndarray, try_harder: bool) -> tuple[np.ndarray, np.ndarray]:
        """One call of the solver. A correction that is not finite becomes zero, so that it spoils nothing."""
        solver_goals = np.nan_to_num(goals / self._safety_factor)
        corrections, estimates = self._solver.solve(residuals, solver_goals, again=try_harder)
        squares = self.pencil.summed(np.einsum("ij,ij->i", corrections, corrections))
        corrections[~np.isfinite(squares)] = 0
        return corrections, estimates

    def _norms(self, residuals: np.ndarray, estimates: np.ndarray, rounding_error: np.ndarray) -> np.ndarray:
        """Bounds on the norms in G⁻¹. Sharpening a loose one costs less than the iterations that would outweigh it."""
        norms = self.pencil.dual_norms(residuals)
        expected = np.where(estimates > 0, np.maximum(estimates, rounding_error), np.inf)
        return _nan_as_inf(self.pencil.sharpened_norms(residuals, norms, expected))

    def _update_safety_factor(self, norms: np.ndarray, estimates: np.ndarray, rounding_error: np.ndarray) -> None:
        """From the measured residual `norms`, and the solver's own `estimates` of them."""
        is_telling = (estimates > 0) & (norms > FAR_ABOVE * rounding_error) & np.isfinite(norms)
        if is_telling.any():
            largest_ratio = (norms[is_telling] / estimates[is_telling]).max()
            self._safety_factor = float(np.clip(SAFETY_MARGIN * largest_ratio, 1, MAX_SAFETY_FACTOR))

    def _solve_unmeasured(self, right_side: np.ndarray) -> np.ndarray:
        """G⁻¹ times one vector, as accurately as one call of the solver can."""
        solutions, _ = self._solver.solve(right_side[None], np.zeros(1), again=True)
        return solutions[0]


def _solver_of(operator: Operator, pencil: Pencil, kind: str) -> Solver:
    if kind == "direct":
        return DirectSolver(pencil)
    solver = operator.own_solver(pencil)
    return KspSolver(pencil) if solver is None else solver


def _refuse_hopeless_factor(operator: Operator) -> None:
    """Before anything is assembled, if even half of the factor's expected size would not fit in memory."""
    factor = operator.factor_size()
    if factor is not None:
        require_memory(factor.bytes / 2, "at least", available_bytes(operator.comm))


def _nan_as_inf(bounds: np.ndarray) -> np.ndarray:
    return np.nan_to_num(bounds, nan=np.inf, posinf=np.inf)
