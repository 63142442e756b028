"""Preconditioned conjugate gradients for G = A + s₀M.

Each vector of a block has its own recurrence. They advance together, so that the preconditioner gets them all at once.
"""

from __future__ import annotations

import logging

import numpy as np

from blockquad.operators.pencil import Pencil, Preconditioner
from blockquad.solvers.cholesky import NotDefinite

LOOSEST_REDUCTION = 0.3
"""Whatever its goal, a solve reduces the residual to this share of the first one."""
TIGHTEST_REDUCTION = 1e-14
"""It aims no lower than this share, where rounding takes over."""
ENTRIES_IN_CACHE = 1 << 15
"""Vectors are updated in pieces of this length, so that NumPy's temporary arrays stay in the cache."""


def reachable_goals(goals: np.ndarray | float, first_norms: np.ndarray | float) -> np.ndarray:
    """The goals, kept between the tightest and the loosest reduction of the first residuals."""
    return np.clip(goals, TIGHTEST_REDUCTION * first_norms, LOOSEST_REDUCTION * first_norms)


def conjugate_gradients(
    pencil: Pencil, precondition: Preconditioner, block: np.ndarray, goals: np.ndarray, max_iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return about G⁻¹ times each row of the block, and an estimate of each error. Collective.

    The estimate is √ρ, with ρ = rᵀz for the residual r and its preconditioned form z. A vector stops at its goal.
    """
    comm = pencil.comm
    solutions = np.zeros_like(block)
    residuals = block.copy()
    directions = np.zeros_like(block)
    work = np.empty_like(block)  # Holds z, and later in each iteration G times the direction.
    pieces = [slice(first, first + ENTRIES_IN_CACHE) for first in range(0, pencil.length, ENTRIES_IN_CACHE)]
    rho = np.full(len(block), np.inf)  # So the first β is zero.
    beta = np.zeros(len(block))
    active = np.arange(len(block))

    for iteration in range(max_iterations + 1):
        precondition([residuals[j] for j in active], [work[j] for j in active])
        new_rho = np.abs(pencil.summed(np.array([residuals[j] @ work[j] for j in active])))
        if iteration == 0:
            goals = reachable_goals(goals, np.sqrt(new_rho))
        beta[active] = new_rho / rho[active]
        rho[active] = new_rho
        active = active[comm.bcast(np.isfinite(new_rho) & (new_rho > goals[active] ** 2))]
        if iteration == max_iterations or len(active) == 0:
            break

        for j in active:
            for piece in pieces:
                direction = directions[j, piece]
                direction *= beta[j]
                direction += work[j, piece]
            curvature = comm.allreduce(pencil.apply(directions[j], work[j]))
            if curvature <= 0:
                raise NotDefinite
            alpha = rho[j] / curvature
            for piece in pieces:
                solutions[j, piece] += alpha * directions[j, piece]
                residuals[j, piece] -= alpha * work[j, piece]

        # If this step has gained as much as the last, ρ has fallen by β again. Where that meets the goal, we save the
        # preconditioner call that would confirm it. The caller measures the true residual anyway.
        if iteration > 0:
            predicted_rho = rho[active] * beta[active]
            is_done = comm.bcast(predicted_rho < goals[active] ** 2)
            rho[active[is_done]] = predicted_rho[is_done]
            active = active[~is_done]
            if len(active) == 0:
                break

    logging.getLogger("blockquad").debug("%d iterations of conjugate gradients", iteration)
    return solutions, np.sqrt(rho)
