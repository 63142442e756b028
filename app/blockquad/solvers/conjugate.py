"""Preconditioned conjugate gradients for G = A + s₀M.

Each vector of a block has its own recurrence. They advance together, so that the preconditioner gets them all at once.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy

from blockquad.operators.pencil import Pencil, Preconditioner
from blockquad.solvers.cholesky import NotDefinite

LOOSEST_REDUCTION = 0.3
"""Whatever its goal, a solve reduces the residual to this share of the first one."""
TIGHTEST_REDUCTION = 1e-14
"""It aims no lower than this share, where rounding takes over."""
ITERATIONS_ON_TRIAL = 3
"""The speed of convergence is judged from this iteration on."""


@dataclass(frozen=True)
class Solved:
    solutions: np.ndarray
    estimates: np.ndarray
    """Of the error of each solution: √ρ, with ρ = rᵀz for the residual r and its preconditioned form z."""
    goals: np.ndarray
    """As `reachable_goals` has made them."""
    iterations: int
    is_too_slow: bool


def reachable_goals(goals: np.ndarray | float, first_norms: np.ndarray | float) -> np.ndarray:
    """The goals, kept between the tightest and the loosest reduction of the first residuals."""
    return np.clip(goals, TIGHTEST_REDUCTION * first_norms, LOOSEST_REDUCTION * first_norms)


def conjugate_gradients(
    pencil: Pencil,
    precondition: Preconditioner,
    block: np.ndarray,
    goals: np.ndarray,
    max_iterations: int,
    least_digits: float | None = None,
) -> Solved:
    """About G⁻¹ times each row of the block. A vector stops once its estimate meets its goal. Collective.

    All stop early, as too slow, if one has gained less than `least_digits` for each iteration.
    """
    comm = pencil.comm
    # The largest entry of each vector is scaled to about 1, so that a preconditioner may work in single precision.
    largest = np.maximum(block.max(axis=1, initial=0), -block.min(axis=1, initial=0))
    scales = np.ldexp(1.0, np.frexp(comm.allreduce(largest, np.maximum))[1])
    residuals = block / scales[:, None]
    solutions = np.zeros_like(residuals)
    directions = list(np.zeros_like(residuals))
    work = list(np.empty_like(residuals))  # Holds z, and later in each iteration G times the direction.
    rho = np.full(len(block), np.inf)  # So the first β is zero.
    beta = np.zeros(len(block))
    active = np.arange(len(block))
    iterations = 0
    is_too_slow = False

    while len(active):
        precondition([residuals[j] for j in active], [work[j] for j in active])
        new_rho = np.abs(pencil.summed(np.array([residuals[j] @ work[j] for j in active])))
        if iterations == 0:
            first_rho = new_rho
            goals = reachable_goals(goals / scales, np.sqrt(new_rho))
        beta[active] = new_rho / rho[active]
        rho[active] = new_rho
        active = active[comm.bcast(np.isfinite(new_rho) & (new_rho > goals[active] ** 2))]
        if iterations == max_iterations or len(active) == 0:
            break
        if least_digits is not None and iterations >= ITERATIONS_ON_TRIAL:
            is_too_slow = comm.bcast((rho > first_rho * 100 ** (-least_digits * iterations))[active].any())
            if is_too_slow:
                break

        for j in active:
            _add_multiple(work[j], beta[j], directions[j])
            directions[j], work[j] = work[j], directions[j]  # z + βp is the new direction p.
            curvature = comm.allreduce(pencil.apply(directions[j], work[j]))
            if curvature <= 0:
                raise NotDefinite
            alpha = rho[j] / curvature
            _add_multiple(solutions[j], alpha, directions[j])
            _add_multiple(residuals[j], -alpha, work[j])
        iterations += 1

        # If this step has gained as much as the last, ρ has fallen by β again. Where that meets the goal, we save the
        # preconditioner call that would confirm it. The caller measures the true residual anyway.
        if iterations > 1:
            predicted_rho = rho[active] * beta[active]
            is_done = comm.bcast(predicted_rho < goals[active] ** 2)
            rho[active[is_done]] = predicted_rho[is_done]
            active = active[~is_done]

    logging.getLogger("blockquad").debug("%d iterations of conjugate gradients", iterations)
    solutions *= scales[:, None]
    return Solved(solutions, scales * np.sqrt(rho), scales * goals, iterations, bool(is_too_slow))


def _add_multiple(target: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """In place, for a contiguous target."""
    if len(target):
        daxpy(vector, target, a=factor)
