"""What a run would take, for --dry-run."""

from __future__ import annotations

import itertools
import time
from contextlib import closing

import numpy as np

from blockquad.jobs.plan import plan_of
from blockquad.jobs.progress import duration
from blockquad.krylov.kernels import native
from blockquad.krylov.run import Run
from blockquad.krylov.settings import Settings
from blockquad.krylov.stopping import expected_steps
from blockquad.krylov.task import Task
from blockquad.operators.grids.grid import Grid
from blockquad.operators.grids.gridded import GridOperator
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.problem.file import Problem
from blockquad.problem.grid_report import grid_report
from blockquad.runtime import MPI
from blockquad.solvers.factor import grid_factor_bytes

INTERPRETER_BYTES = 110e6
TRIAL_CELLS = {2: 500, 3: 48}
"""Along each axis of the grid on which a step is timed. Its blocks outgrow the cache."""


def forecast(problem: Problem, task: Task) -> list[str]:
    """Lines for the user. Only grids are forecast in full: their spectrum is known. Collective."""
    operator, settings, comm = task.operator, task.settings, task.operator.comm
    at = plan_of(task).pole
    on_grid = isinstance(operator, GridOperator)
    need = comm.size * INTERPRETER_BYTES + 8 * operator.size * (3 * task.width + 4)
    if at is not None or not on_grid or settings.kernel in ("csr", "petsc") or not native.available():
        need += 12 * (operator.nonzeros or 0) * (1 if at is None else 3)
    if at is None:
        steps = expected_steps(task.queries, operator.norm() or 1.0, settings, receivers=task.receivers.count > 0)
        seconds = (settings.steps or min(steps, settings.max_steps)) * _step_seconds(task)
    else:
        steps, seconds = _steps_with_pole(task, at), np.inf
        if isinstance(operator, GridOperator):
            need += grid_factor_bytes(operator)
            seconds = _factor_seconds(operator, settings.steps or steps, task.width)
    room = available_bytes(comm)
    factor = " and the factor, whose size the run finds first" if at is not None and not on_grid else ""
    count = f"{settings.steps:,}" if settings.steps else f"about {steps:,.0f}, fewer if the spectrum has gaps"
    lines = [
        f"unknowns  {operator.size:,}, in a block of {task.width} columns, on {comm.size} rank{'s' * (comm.size > 1)}",
        f"pole      {'none' if at is None else f'{at:.4g}'}",
        f"memory    about {gigabytes(need)}{factor}; {gigabytes(room)} are free",
        f"steps     {count}",
        f"time      {f'about {duration(seconds)}' if seconds < np.inf else 'mostly that of the factorisation'}",
    ]
    if need > room:
        lines.append("warning: the run does not fit in memory")
    if settings.steps is None and steps > settings.max_steps:
        lines.append(f"warning: that is more than max_steps = {settings.max_steps:,}")
    return lines + (grid_report(problem) if on_grid and comm.rank == 0 else [])


def _steps_with_pole(task: Task, at: float) -> float:
    """The spectrum of the shifted inverse fills [0, 1], and the shift s stands at s₀/(s − s₀)."""
    roots = np.sqrt(np.concatenate([[at], *(query.typical_shifts() for query in task.queries)]) / at + 0j)
    rate = 2 * np.log(np.abs(1 + roots) / np.maximum(np.abs(1 - roots), 1e-16)).min()
    digits = np.log(1 / max(task.settings.rtol, 1e-14) if task.settings.entry_rtol is None else 1e13)
    return max(1.0, float((2 if task.receivers.count else 1) * digits / rate))


def _step_seconds(task: Task) -> float:
    """Timed here: on the matrix itself, or on a small uniform grid and scaled by the unknowns. Collective."""
    operator, kernel = task.operator, task.settings.kernel
    if isinstance(operator, GridOperator):
        cells = [min(count, TRIAL_CELLS[operator.dimension]) for count in operator.grid.shape]
        operator = type(operator)(Grid.padded(cells, 1.0, 0), 1.0, comm=operator.comm)  # type: ignore[call-arg]
    settings = Settings(steps=1, enrich=task.width - 1, kernel=kernel)
    with closing(Run(Task.of(operator, np.eye(operator.size, 1), None, settings), None)) as run:
        run.start()
        began = time.perf_counter()
        count = len(list(itertools.islice(run.steps(), 8)))
        seconds = operator.comm.allreduce(time.perf_counter() - began, op=MPI.MAX) / max(count, 1)
    if operator is not task.operator:
        operator.close()
    return seconds * task.operator.size / operator.size


def _factor_seconds(operator: GridOperator, steps: float, width: int) -> float:
    """From counts of operations and bytes, at 20 Gflop/s and 2 GB/s a rank, and 20 µs an unknown to order them."""
    shape, size = sorted(operator.grid.shape), grid_factor_bytes(operator)
    flops = operator.size * (20 * shape[0] if len(shape) == 2 else 30 * shape[0] ** 2 * shape[1])
    return (flops / 20e9 + (4 + steps * (1 + width / 8)) * size / 2e9 + 2e-5 * operator.size) / operator.comm.size
