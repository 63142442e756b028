"""What an operator tells the planner of its costs. jobs/costs.py turns that into times and bytes."""

from __future__ import annotations

from dataclasses import dataclass

ITERATIONS_WITH_MULTIGRID = 5
"""Algebraic multigrid on a user's matrix takes about this many times the iterations of a solver built for it."""


@dataclass(frozen=True)
class SolverCosts:
    """Of an iterative solver for A + s₀M, on one rank."""

    set_up_seconds: float
    iteration_seconds: float
    """For one right-hand side."""
    bytes: float
    iteration_factor: float = 1.0
    """Its iterations, over those of a solver that gains two digits in each."""


@dataclass(frozen=True)
class CostModel:
    """The defaults are those of an assembled matrix."""

    has_own_kernel: bool = False
    is_assembled: bool = True
    """Whether the matrix takes its memory already, so that using it adds none."""
    own_solver: SolverCosts | None = None
    """None if the operator has no pencil and solver of its own, so that algebraic multigrid is used."""
    pencil_share: float | None = None
    """The part of each vector of its own pencil that the calling rank holds. None if all ranks hold equal parts."""
    multigrid_iteration_factor: float = ITERATIONS_WITH_MULTIGRID
    has_gapless_spectrum: bool = False
    """Whether the eigenvalues fill [0, ‖A‖], so that theory foretells the steps and no trial is needed."""
    contrast: float = 1.0
    """The ratio of the greatest to the least coefficient, where there are such."""
