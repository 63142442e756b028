"""A job that keeps its bases, and so ends in a Jacobian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blockquad.api.jacobian import Jacobian
from blockquad.em.sensitivity.assembly import static_terms, terms_of
from blockquad.em.sensitivity.cells import Slopes
from blockquad.errors import InputError
from blockquad.grids.operator import GridOperator, extremes
from blockquad.jobs.control import Control
from blockquad.jobs.job import Job
from blockquad.jobs.plan import plan_of
from blockquad.krylov.task import Task
from blockquad.model import Model, answers
from blockquad.parallel.collective import collective_closing
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.quadrature.queries import KINDS, Times

ALMOST_STATIC = 1e-5
"""The static field's derivative is taken at this share of the least shift."""


def check_sensitivities(task: Task) -> None:
    """Refuse, before the run, sensitivities that cannot be given. Collective."""
    if sum(bool(len(task.settings.points(kind))) for kind in KINDS) != 1:
        raise InputError("sensitivities need either shifts, or times, or frequencies")
    [query] = task.settings.queries(task.medium)
    if isinstance(query, Times) and query.is_singular().any():
        raise InputError("sensitivities are not given at t = 0")
    route, room = plan_of(task).routes[0], available_bytes(task.operator.comm)
    if route.bytes > room:
        raise InputError(
            f"sensitivities need the whole basis, about {route.steps:,.0f} steps, which with the solver takes "
            f"{gigabytes(route.bytes)}; {gigabytes(room)} are free. "
            "Use more nodes, fewer ports and receivers, a narrower band or a looser tolerance"
        )


def jacobian_of(job: Job, model: Model) -> Jacobian:
    """Of a finished job, whose run loses its bases. Collective."""
    task, comm = job.task, job.comm
    assert isinstance(task.operator, GridOperator)
    [(query, data, _)] = answers(model, task.settings)
    query, slopes = replace(query, lowest=task.bottom.lowest), Slopes(task.operator, job.run.rows, task.everyone)
    terms = terms_of(job.run, query, slopes)
    job.close()
    shares = np.full(len(query.points), query.steady) if query.is_transient else 1.0 * query.is_singular()
    if shares.any() and any(port.kind == "electric" for port in task.ports.ports):
        with collective_closing(Job(_almost_static(task, task.operator), Control(), is_quiet=True), comm) as static:
            static.finish()
            terms += static_terms(static.run, query, slopes, shares)
    return Jacobian(model, data, query, task.operator.grid, slopes, terms, comm)


def _almost_static(task: Task, operator: GridOperator) -> Task:
    """The first block solves it."""
    if task.queries:
        least = min(np.abs(one.scales()).min() for one in task.queries)
    else:
        extent = max(nodes[-1] - nodes[0] for nodes in operator.grid.nodes)
        least = 100 / (operator.mu * extremes(operator)[1] * extent**2)
    pole = ALMOST_STATIC * float(least)
    points = {"shifts": None, "times": None, "frequencies": None, "checkpoint_seconds": None}
    return replace(task, settings=replace(task.settings, **points, pole=pole, steps=1, enrich=0), queries=[], notes=())  # type: ignore[arg-type]
