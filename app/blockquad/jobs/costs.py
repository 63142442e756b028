"""What each route is expected to take. The constants are fitted to one machine, and only their ratios decide."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.grids.operator import GridOperator
from blockquad.krylov.kernels import native
from blockquad.krylov.polynomial_checks import expected_steps
from blockquad.krylov.shift_invert import WORK_BLOCKS, starts_promoted
from blockquad.krylov.solve_tolerances import pole_rates
from blockquad.krylov.task import Task
from blockquad.solvers.fill import fill_of


@dataclass(frozen=True)
class Route:
    solver: str | None
    """None without a pole, and else "direct" or "iterative"."""
    poles: tuple[float, ...]
    steps: float
    seconds: float
    bytes: float
    """Beyond what the operator has now."""

    @property
    def name(self) -> str:
        return self.solver or "plain"


def plain_route(task: Task, *, to_the_end: bool = False) -> Route:
    """With `to_the_end`, as if no number of steps were given. Collective."""
    operator, settings, width = task.operator, task.settings, task.width
    steps = expected_steps(
        task.queries, operator.norm() + abs(task.bottom.lowest) or 1.0, settings, receivers=task.receivers.count > 0
    )
    steps = steps if to_the_end else settings.steps or steps
    need = 8 * operator.size * (3 * width + 4)
    if not _has_stencil(task):
        is_packed = settings.kernel != "petsc" and native.available()
        need += 12 * (operator.nonzeros or 0) * (is_packed + isinstance(operator, GridOperator))
    return Route(None, (), steps, steps * plain_step_seconds(task), need)


def plain_step_seconds(task: Task) -> float:
    operator, width = task.operator, task.width
    work = operator.size * width * (2.2 + 0.17 * width)
    if not _has_stencil(task):
        work += (operator.nonzeros or 0) * (0.7 + 0.3 * width)
    return 2e-4 + 1e-9 * work * (1 if native.available() else 3) / operator.comm.size


def pole_routes(task: Task, poles: tuple[float, ...]) -> list[Route]:
    """The direct and the iterative one. Collective."""
    operator, settings, ranks = task.operator, task.settings, task.operator.comm.size
    size, nonzeros, promoted = operator.size, operator.nonzeros or 0, starts_promoted(task)
    width, is_passive = task.width + promoted * task.receivers.count, not promoted and task.receivers.count > 0
    digits, steps = np.log(1 / settings.typical_tolerance) * (1 + is_passive), 0.0
    for index, pole in enumerate(poles):
        queries = [share.query for query in task.queries for share in query.shares(poles) if share.pole == index]
        steps += 1 + 0.7 * digits / pole_rates(queries, pole).min()
    steps = settings.steps or min(steps, len(poles) * (size / width + 1))
    solves, basis = (steps + len(poles)) * width, 8 * size * width * (steps + len(poles) + WORK_BLOCKS)
    on_grid = operator.cost_model(width).own_solver is not None
    # Each vector is measured, and orthogonalised against those of its band.
    shared = (
        solves * (size * (60 + (0.2 + 1.3 / width) * solves / len(poles)) + (0 if on_grid else 25 * nonzeros)) * 1e-9
    )
    held = basis + (40 * size if on_grid else 12 * nonzeros)

    fill = fill_of(operator)
    direct = len(poles) * fill.seconds + steps * (1 + width / 8) * fill.solve_seconds

    iterations = 1 + digits / (3 if is_passive else 4.5)
    if isinstance(operator, GridOperator) and on_grid:
        across, contrast = sum(operator.grid.shape[:-1]), operator.contrast()
        setup, each, own = 0.3e-6 * size, size * (15 + 0.12 * across), 100 * size
        if operator.dimension == 2:
            iterations *= min(contrast, 1e4) ** 0.25
        elif contrast > 10:
            setup, each, own = 2e-6 * size, each + size * (10 + 40 / min(width, 8)), 450 * size
    else:
        setup, each, own = 1.5e-7 * nonzeros, 15.0 * nonzeros, 70 * nonzeros
        setup *= min(100, max(1, 0.05 * operator.longest_row * size / max(nonzeros, 1)))  # Hubs fill the coarse levels.
        iterations *= 1000 if isinstance(operator, GridOperator) else 5  # Plain multigrid does not suit a curl.
    iterative = len(poles) * setup + solves * iterations * each * 1e-9
    return [
        Route("direct", poles, steps, (direct + shared) / ranks, held + fill.bytes + 36 * nonzeros),
        Route("iterative", poles, steps, (iterative + shared) / ranks + 1e-3 * steps * iterations, held + own),
    ]


def _has_stencil(task: Task) -> bool:
    return (
        isinstance(task.operator, GridOperator) and task.settings.kernel in ("auto", "stencil") and native.available()
    )
