"""Which route a task takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.errors import InputError
from blockquad.krylov.settings import MAX_STEPS
from blockquad.krylov.stopping import expected_steps
from blockquad.krylov.task import Task
from blockquad.operators.grids.gridded import GridOperator
from blockquad.runtime import PETSc

HIGH_CONTRAST = 1e3


@dataclass(frozen=True)
class Plan:
    pole: float | None = None
    """The pole to start with."""
    cause: str = ""
    """Why, if nobody asked for it. Such a pole is given up if it cannot be factored."""
    reserve: float | None = None
    """The pole to turn to, should the run without one prove stiff."""


def plan_of(task: Task) -> Plan:
    """Collective."""
    operator, settings = task.operator, task.settings
    if settings.pole == "none":
        if operator.mass() is not None:
            raise InputError('a mass that is not diagonal and positive needs a pole, so pole cannot be "none"')
        return Plan()
    if settings.pole is not None or operator.mass() is not None:
        return Plan(_best_pole(task) if settings.pole in (None, "auto") else float(settings.pole or 0))
    if isinstance(operator, GridOperator):
        steps = expected_steps(task.queries, operator.norm(), settings)
        if steps > max(MAX_STEPS, settings.max_steps) and operator.contrast() >= HIGH_CONTRAST:
            return Plan(_best_pole(task), "the contrast in conductivity makes the problem stiff")
    return Plan(reserve=_best_pole(task) if settings.steps is None and operator.nonzeros else None)


def resumed_plan(task: Task, pole: float | None) -> Plan:
    """The plan that goes on from a checkpoint with this pole. Collective."""
    if (asked := task.settings.pole) not in (None, pole or "none", pole and "auto"):
        raise InputError(f"the checkpoint has the pole {pole or 'none'}, so it cannot go on with {asked}")
    return Plan(pole) if pole else Plan(reserve=plan_of(task).reserve)


def _best_pole(task: Task) -> float:
    """The geometric mean of the smallest and largest shift; with no shifts, a point well down the spectrum."""
    if not task.queries:
        mass = task.operator.mass()
        return 1e-3 * (task.operator.norm() or 1.0) / (1.0 if mass is None else mass.norm(PETSc.NormType.INFINITY))
    sizes = np.abs(np.concatenate([query.typical_shifts() for query in task.queries]))
    return float(np.sqrt(sizes.min()) * np.sqrt(sizes.max()))
