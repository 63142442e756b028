"""What a run would take, for --dry-run."""

from __future__ import annotations

import itertools
import time
from contextlib import closing

import numpy as np

from blockquad.em.meshing.modelling import modelling_warnings
from blockquad.em.meshing.report import grid_report
from blockquad.grids.grid import Grid
from blockquad.grids.operator import GridOperator
from blockquad.jobs.plan import plan_of
from blockquad.jobs.progress import duration
from blockquad.krylov.polynomial import PolynomialRun
from blockquad.krylov.settings import Settings
from blockquad.krylov.task import Task
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.runtime import MPI

INTERPRETER_BYTES = 110e6
TRIAL_CELLS = {2: 500, 3: 48}
"""Along each axis of the grid on which a step is timed. Its blocks outgrow the cache."""


def forecast(task: Task) -> list[str]:
    """Lines for the user. Only grids are forecast in full: their spectrum is known. Collective."""
    operator, settings, comm, plan = task.operator, task.settings, task.operator.comm, plan_of(task)
    block = task.part(0) if task.groups else task
    route, on_grid = plan.routes[0], isinstance(operator, GridOperator)
    need, room = comm.size * INTERPRETER_BYTES + route.bytes, available_bytes(comm)
    need += 0 if on_grid else 12 * (operator.nonzeros or 0)
    seconds = (
        route.seconds if route.solver else min(route.steps, settings.steps or settings.max_steps) * _step_seconds(block)
    )
    reserve = f"; then {plan.routes[1].name}, if that is slow or falls short" if plan.routes[1:] else ""
    count = f"{settings.steps:,}" if settings.steps else f"about {route.steps:,.0f}, fewer if the spectrum has gaps"
    lines = [
        f"unknowns  {operator.size:,}, in a block of {block.width} columns, on {comm.size} rank{'s' * (comm.size > 1)}",
        f"route     {route.name}{f', since {plan.cause}' if plan.cause else ''}{'' if route.solver else reserve}",
        f"pole      {', '.join(f'{pole:.4g}' for pole in task.as_asked(route.poles)) or 'none'}",
        f"memory    about {gigabytes(need)}; {gigabytes(room)} are free",
        f"steps     {count}",
        f"time      about {duration(seconds)}",
    ]
    if need > room:
        lines.append("warning: the run does not fit in memory")
    if settings.steps is None and route.steps > settings.max_steps * max(len(task.groups), 1):
        lines.append(f"warning: that is more than max_steps = {settings.max_steps:,}")
    report = grid_report(task)
    return lines + report.lines + [f"warning: {text}" for text in modelling_warnings(task) + report.warnings]


def _step_seconds(task: Task) -> float:
    """Timed here: on the matrix itself, or on a small uniform grid and scaled by the unknowns. Collective."""
    operator, kernel = task.operator, task.settings.kernel
    if isinstance(operator, GridOperator):
        cells = [min(count, TRIAL_CELLS[operator.dimension]) for count in operator.grid.shape]
        operator = type(operator)(Grid.padded(cells, 1.0, 0), 1.0, comm=operator.comm)  # type: ignore[call-arg]
    settings = Settings(steps=1, enrich=task.width - 1, kernel=kernel)
    with closing(PolynomialRun(Task.of(operator, np.eye(operator.size, 1), None, settings))) as run:
        run.start()
        began = time.perf_counter()
        count = len(list(itertools.islice(run.steps(), 8)))
        seconds = operator.comm.allreduce(time.perf_counter() - began, op=MPI.MAX) / max(count, 1)
    if operator is not task.operator:
        operator.close()
    return seconds * task.operator.size / operator.size
