"""Preconditioned conjugate gradients, on all the vectors of a block in step."""

from __future__ import annotations

import logging

import numpy as np

from blockquad.em.discretisation.gradients import Preconditioner
from blockquad.solvers.cholesky import NotDefinite
from blockquad.solvers.pencil import Pencil

LEAST_GAIN, MOST_GAIN = 0.3, 1e-14
"""Whatever the goal, a solve lowers its residual by at least the first, and aims no lower than the second."""
PIECE = 1 << 15


def conjugate_gradients(
    pencil: Pencil, precondition: Preconditioner, block: np.ndarray, goals: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The solutions, and the norm of each residual in the preconditioner. Collective."""
    solutions, residuals, directions, work = (
        np.zeros_like(block),
        block.copy(),
        np.zeros_like(block),
        np.empty_like(block),
    )
    live, squares = np.arange(len(block)), np.full(len(block), np.inf)
    for iteration in range(most + 1):
        precondition([residuals[j] for j in live], [work[j] for j in live])
        found = np.abs(pencil.summed(np.array([residuals[j] @ work[j] for j in live])))
        if iteration == 0:
            goals = np.clip(goals, MOST_GAIN * np.sqrt(found), LEAST_GAIN * np.sqrt(found))
        ratios, squares[live] = found / squares[live], found
        going = pencil.comm.bcast(np.isfinite(found) & (found > goals[live] ** 2))
        live = live[going]
        if iteration == most or not len(live):
            break
        for j, ratio in zip(live, ratios[going], strict=True):
            for part in _pieces(pencil.length):
                direction = directions[j, part]
                direction *= ratio
                direction += work[j, part]
            curvature = pencil.comm.allreduce(pencil.apply(directions[j], work[j]))
            if curvature <= 0:
                raise NotDefinite
            for part in _pieces(pencil.length):
                solutions[j, part] += squares[j] / curvature * directions[j, part]
                residuals[j, part] -= squares[j] / curvature * work[j, part]
        # A vector that this step has brought to its goal, at the rate of the last, needs no solve to confirm that.
        hoped = squares[live] * (ratios[going] if iteration else np.inf)
        done = pencil.comm.bcast(hoped < goals[live] ** 2)
        squares[live[done]], live = hoped[done], live[~done]
        if not len(live):
            break
    logging.getLogger("blockquad").debug("%d iterations of conjugate gradients", iteration)
    return solutions, np.sqrt(squares)


def _pieces(length: int) -> list[slice]:
    """Short enough for NumPy's temporaries to stay in the cache."""
    return [slice(first, first + PIECE) for first in range(0, length, PIECE)]
