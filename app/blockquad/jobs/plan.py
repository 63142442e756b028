"""Which route a task takes: plain, or with poles and a direct or an iterative solver."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from blockquad.errors import InputError
from blockquad.grids.operator import GridOperator
from blockquad.jobs.costs import Route, plain_route, plain_step_seconds, pole_routes
from blockquad.krylov.settings import MAX_STEPS
from blockquad.krylov.task import Task
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.reduction import Reduction
from blockquad.solvers.lower_bound import spectral_scale

ONE_BAND, BAND, NARROW_BAND = 4.5, 3.4, 1.7
"""The decades of shifts that one pole serves; that each of several does; and that each does to lower the floor."""
HANDICAP, FREE_SECONDS = 1.2, 2.0
"""A plain model holds for all larger shifts too, so a pole must save this factor, and this much more."""
GAPS = 0.7
"""The share of its expected steps that a plain run on a grid usually takes."""


@dataclass(frozen=True)
class Plan:
    routes: tuple[Route, ...]
    """The one to take, and then those to turn to, should it be refused or fail."""
    cause: str = ""
    """Why the first has a pole, if nobody asked for one."""
    budget: float = math.inf
    """A plain run turns to the next route once it has more than this many steps ahead of it."""


def plan_of(task: Task, saved: Reduction | None = None) -> Plan:
    """The fastest route that fits in memory; with a checkpoint, the one that goes on from it. Collective."""
    if task.groups:
        return _for_groups(plan_of(task.part(0), saved), task)
    operator, settings = task.operator, task.settings
    if settings.pole == "none" and operator.mass() is not None:
        raise InputError('a mass that is not diagonal and positive needs a pole, so pole cannot be "none"')
    is_asked = settings.pole not in (None, "none") or settings.pole_solver != "auto" or operator.mass() is not None
    if saved is not None:
        had = [pole - saved.lowest for pole in saved.shape.poles]
        is_same = bool(had) and (
            settings.pole == "auto" or (isinstance(settings.pole, Real) and math.isclose(settings.pole, had[0]))
        )
        if (is_asked and not had) or not (settings.pole is None or is_same or (settings.pole == "none" and not had)):
            asked = settings.pole or f'pole_solver = "{settings.pole_solver}"'
            raise InputError(
                f"the checkpoint has the pole {f'{had[0]:g}' if had else 'none'}, so it cannot go on with {asked}"
            )
        is_asked = bool(had)
    if not is_asked and (settings.pole == "none" or not operator.nonzeros):
        return Plan((plain_route(task),))

    room = available_bytes(operator.comm)
    routes = [one for one in pole_routes(task, _poles(task, saved)) if settings.pole_solver in ("auto", one.solver)]
    routes.sort(key=lambda route: route.seconds if route.bytes < room else 1e100 * route.bytes)
    if len(narrow := _poles(task, None, NARROW_BAND, NARROW_BAND)) > len(routes[0].poles):
        routes += [one for one in pole_routes(task, narrow) if one.solver == routes[0].solver and one.bytes < room]
    if is_asked:
        return Plan(tuple(routes))
    plain, cause, budget = plain_route(task), "", math.inf
    if settings.steps is None and settings.kernel == "auto" and routes[0].bytes < room:
        budget = (HANDICAP * routes[0].seconds + FREE_SECONDS) / plain_step_seconds(task)
    # Only on a grid is the spectrum known to have no wide gaps, so that theory can stand in for a trial.
    if isinstance(operator, GridOperator) and saved is None:
        steps = plain_route(task, to_the_end=True).steps
        if steps > max(MAX_STEPS, settings.max_steps) and operator.contrast() >= 1e3:
            cause = "the contrast in conductivity makes the problem stiff"
        elif GAPS * steps > budget:
            cause = f"without a pole the run would take about {GAPS * steps:,.0f} steps"
    return Plan((*routes, plain), cause) if cause else Plan((plain, *routes), budget=budget)


def _for_groups(plan: Plan, task: Task) -> Plan:
    count, kept = len(task.groups), sum(len(group.members) for group in task.groups[1:]) * task.settings.keeps_bases
    routes = (
        replace(
            route,
            steps=count * route.steps,
            seconds=count * route.seconds,
            bytes=route.bytes + 8 * task.operator.size * kept * (route.steps + len(route.poles)),
        )
        for route in plan.routes
    )
    return Plan(tuple(routes), plan.cause, count * plan.budget)


def _poles(task: Task, saved: Reduction | None, one_band: float = ONE_BAND, each: float = BAND) -> tuple[float, ...]:
    """The geometric mean of each band's least and greatest shift; with no shifts, a point well down the spectrum."""
    operator, settings, had = task.operator, task.settings, saved.shape.poles if saved else ()
    if not isinstance(settings.pole, str | None):
        if settings.pole + task.bottom.lowest <= 0:
            raise InputError(f"the pole {settings.pole:g} must be above -lowest = {-task.bottom.lowest:g}")
        return (float(settings.pole) + task.bottom.lowest,)
    if not task.queries:
        return had or (1e-3 * spectral_scale(operator),)
    sizes = np.sort(np.abs(np.concatenate([query.scales() for query in task.queries])))
    decades = np.log10(sizes) - np.log10(sizes[0])
    count = 1 if decades[-1] <= one_band or settings.steps else math.ceil(decades[-1] / each)
    band = np.minimum(decades * count // (decades[-1] or 1), count - 1)
    poles = tuple(float(np.sqrt(sizes[band == one][0]) * np.sqrt(sizes[band == one][-1])) for one in np.unique(band))
    # A checkpoint keeps its poles, unless it was cut short among these, or the points have spread far beyond them.
    serves = bool(had) and np.abs(np.log10(sizes[:, None] / had)).min(axis=1).max() <= ONE_BAND / 2 + 0.5
    return had if had and had != poles[: len(had)] and (serves or settings.steps) else poles
