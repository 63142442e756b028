"""What the grids' own iterative solver costs. benchmarks/routes.py measures the runs that these constants forecast."""

from __future__ import annotations

from blockquad.grids.grid import Grid
from blockquad.operators.cost_model import SolverCosts

# The layered solve, for each unknown.
LAYERED_SET_UP_SECONDS = 0.3e-6
LAYERED_ITERATION_SECONDS = 15e-9
TRANSFORM_SECONDS_PER_CELL_ACROSS = 0.12e-9
"""The horizontal transforms are dense, so they cost this for each cell along x and along y."""
LAYERED_BYTES = 100

# With multigrid around it, which a 3D model gets above this contrast. Also for each unknown.
CONTRAST_FOR_MULTIGRID = 10
MULTIGRID_SET_UP_SECONDS = 2e-6
MULTIGRID_ITERATION_SECONDS = 10e-9
MULTIGRID_CYCLE_SECONDS = 40e-9
"""One cycle serves up to COLUMNS_PER_CYCLE right-hand sides."""
COLUMNS_PER_CYCLE = 8
MULTIGRID_BYTES = 450

WORST_CONTRAST_2D = 1e4
"""In 2D there is no multigrid, and the iterations grow as the fourth root of the contrast, up to this one."""
ITERATIONS_WITH_PLAIN_MULTIGRID = 1000
"""The factor for algebraic multigrid, should the own solver not be built. It does not suit a curl."""


def grid_solver_costs(grid: Grid, size: int, contrast: float, width: int) -> SolverCosts:
    """For `size` unknowns and `width` right-hand sides."""
    layered = LAYERED_ITERATION_SECONDS + TRANSFORM_SECONDS_PER_CELL_ACROSS * sum(grid.shape[:-1])
    is_2d = len(grid.shape) == 2
    if is_2d or contrast <= CONTRAST_FOR_MULTIGRID:
        factor = min(contrast, WORST_CONTRAST_2D) ** 0.25 if is_2d else 1.0
        return SolverCosts(size * LAYERED_SET_UP_SECONDS, size * layered, size * LAYERED_BYTES, factor)
    multigrid = MULTIGRID_ITERATION_SECONDS + MULTIGRID_CYCLE_SECONDS / min(width, COLUMNS_PER_CYCLE)
    return SolverCosts(size * MULTIGRID_SET_UP_SECONDS, size * (layered + multigrid), size * MULTIGRID_BYTES)
