"""What a job would take, for a dry run."""

from __future__ import annotations

import itertools
import time
from contextlib import closing

import numpy as np

from blockquad.jobs.assignment import Assignment
from blockquad.jobs.costs import BYTES_PER_NONZERO
from blockquad.jobs.estimates import estimates_for
from blockquad.jobs.method import Attempt, Choice, Estimates, next_method
from blockquad.krylov.polynomial import PolynomialRun
from blockquad.krylov.settings import Settings
from blockquad.krylov.stop_reason import StopReason
from blockquad.krylov.task import Task
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.runtime import MPI
from blockquad.wording import counted, duration

INTERPRETER_BYTES = 110e6
"""For each rank, with the libraries loaded."""
TIMED_STEPS = 8


def forecast(assignment: Assignment) -> list[str]:
    """Lines for the user. Collective."""
    task = assignment.task
    operator = task.operator
    settings = task.settings
    estimates = estimates_for(assignment)
    choice = next_method(estimates, [])
    assert choice is not None
    cost = choice.cost

    needed = operator.comm.size * INTERPRETER_BYTES + cost.bytes
    model = operator.cost_model(task.width)
    if model.is_assembled:
        needed += BYTES_PER_NONZERO * (operator.nonzeros or 0)
    share = model.pencil_share if choice.method.poles else None
    free = available_bytes(operator.comm, share)
    idle_ranks = operator.comm.allreduce(int(share == 0))
    seconds = cost.seconds
    with assignment.first_task() as first:
        width = first.width
        if not choice.method.poles:
            seconds = min(cost.steps, settings.steps or settings.max_steps) * _measured_step_seconds(first)

    poles = ", ".join(f"{pole:.4g}" for pole in task.poles_as_given(choice.method.poles))
    steps = f"{settings.steps:,}" if settings.steps else f"about {cost.steps:,.0f}, fewer if the spectrum has gaps"
    lines = [
        f"unknowns  {operator.size:,}, in a block of {width} columns, on {counted(operator.comm.size, 'rank')}",
        f"route     {_describe(choice, estimates)}",
        f"pole      {poles or 'none'}",
        f"memory    about {gigabytes(needed)}; {gigabytes(free)} are free",
        f"steps     {steps}",
        f"time      about {duration(seconds)}",
    ]
    if idle_ranks:
        lines.append(f"warning: the grid is cut best into {operator.comm.size - idle_ranks} boxes, so other ranks idle")
    if needed > free:
        lines.append("warning: the run does not fit in memory")
    if settings.steps is None and cost.steps > settings.max_steps * max(len(assignment.subproblems), 1):
        lines.append(f"warning: that is more than max_steps = {settings.max_steps:,}")
    return lines


def _describe(choice: Choice, estimates: Estimates) -> str:
    if choice.cause:
        return f"{choice.method.name}, since {choice.cause}"
    fallback = next_method(estimates, [Attempt(choice.method, StopReason.TOO_SLOW)])
    if choice.method.poles or fallback is None:
        return choice.method.name
    return f"{choice.method.name}; then {fallback.method.name}, if that is slow or falls short"


def _measured_step_seconds(task: Task) -> float:
    """Of polynomial Lanczos: timed on the operator's sample, and scaled by the unknowns."""
    sample = task.operator.timing_sample()
    settings = Settings(steps=1, enrich=task.width - 1, kernel=task.settings.kernel)
    with closing(PolynomialRun(Task.of(sample, np.eye(sample.size, 1), None, settings))) as run:
        run.start()
        began = time.perf_counter()
        steps = len(list(itertools.islice(run.recurrence(), TIMED_STEPS)))
        seconds = sample.comm.allreduce(time.perf_counter() - began, op=MPI.MAX)
    if sample is not task.operator:
        sample.close()
    return seconds / max(steps, 1) * task.operator.size / sample.size
