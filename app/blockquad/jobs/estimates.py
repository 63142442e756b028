"""Gather what the choice of method depends on: which methods are allowed, what each would cost, and the free memory."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real

from blockquad.errors import InputError
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.costs import polynomial_cost, polynomial_step_seconds, shift_invert_costs, steps_in_theory
from blockquad.jobs.method import Cost, Estimates, Method
from blockquad.jobs.poles import narrow_poles, usual_poles
from blockquad.krylov.pole_checks import bytes_free_for_basis
from blockquad.krylov.settings import Settings
from blockquad.krylov.task import Task
from blockquad.quadrature.reduction import Reduction


def estimates_for(assignment: Assignment, saved: Reduction | None = None) -> Estimates:
    """With the model of a checkpoint, only for the methods that may follow it. Collective."""
    with assignment.first_task() as task:
        estimates = _for_one_task(task, saved)
    subproblems = assignment.subproblems
    if not subproblems:
        return estimates
    repeats = sum(subproblem.cost for subproblem in subproblems) / subproblems[0].cost
    kept_columns = 0
    if assignment.task.settings.keeps_bases:
        kept_columns = sum(len(subproblem.group.members) for subproblem in subproblems[1:])
    return replace(estimates, repeats=repeats, kept_bytes_per_step=8 * assignment.task.operator.size * kept_columns)


def _for_one_task(task: Task, saved: Reduction | None) -> Estimates:
    operator = task.operator
    settings = task.settings
    needs_pole = _needs_pole(task, saved)
    if not needs_pole and (settings.pole == "none" or not operator.nonzeros):
        return Estimates(settings, polynomial_cost(task))

    poles = usual_poles(task, saved.shape.poles if saved else ())
    more_poles = narrow_poles(task)
    estimates = Estimates(
        settings,
        polynomial=None,
        free_bytes=bytes_free_for_basis(task),
        shift_invert=_with_allowed_solvers(task, poles),
        with_more_poles=_with_allowed_solvers(task, more_poles) if len(more_poles) > len(poles) else {},
    )
    if needs_pole:
        return estimates
    model = operator.cost_model(task.width)
    trusts_theory = model.has_gapless_spectrum and saved is None
    return replace(
        estimates,
        polynomial=polynomial_cost(task),
        polynomial_step_seconds=polynomial_step_seconds(task),
        polynomial_steps_in_theory=steps_in_theory(task) if trusts_theory else None,
        contrast=model.contrast,
    )


def _with_allowed_solvers(task: Task, poles: tuple[float, ...]) -> dict[Method, Cost]:
    costs = shift_invert_costs(task, poles)
    return {method: cost for method, cost in costs.items() if task.settings.pole_solver in ("auto", method.solver)}


def _needs_pole(task: Task, saved: Reduction | None) -> bool:
    """Whether polynomial Lanczos is ruled out. Refuses settings that contradict the mass or the checkpoint."""
    settings = task.settings
    has_full_mass = task.operator.mass() is not None
    if settings.pole == "none" and has_full_mass:
        raise InputError('a mass that is not diagonal and positive needs a pole, so pole cannot be "none"')
    asks_for_pole = settings.pole not in (None, "none") or settings.pole_solver != "auto" or has_full_mass
    if saved is None:
        return asks_for_pole
    saved_pole = saved.shape.poles[0] - saved.lowest if saved.shape.poles else None
    is_consistent = not asks_for_pole if saved_pole is None else _allows(settings, saved_pole)
    if not is_consistent:
        had = "none" if saved_pole is None else f"{saved_pole:g}"
        asked = settings.pole or f'pole_solver = "{settings.pole_solver}"'
        raise InputError(f"the checkpoint has the pole {had}, so it cannot go on with {asked}")
    return saved_pole is not None


def _allows(settings: Settings, pole: float) -> bool:
    if isinstance(settings.pole, Real):
        return math.isclose(settings.pole, pole)
    return settings.pole in (None, "auto")
