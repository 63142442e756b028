"""Whether a run gets a pole, and where."""

from __future__ import annotations

import numpy as np

from blockquad.errors import InputError
from blockquad.krylov.settings import MAX_STEPS, Settings
from blockquad.krylov.stopping import expected_steps
from blockquad.operators.base import Operator
from blockquad.operators.gridded import GridOperator
from blockquad.quadrature.queries import Query
from blockquad.runtime import PETSc

HIGH_CONTRAST = 1e3
PATIENCE = 100
"""The steps that a run without a pole is watched for, before it is judged."""


def best_pole(operator: Operator, queries: list[Query]) -> float:
    """The geometric mean of the smallest and largest shift; with no shifts, a point well down the spectrum."""
    if not queries:
        mass = operator.mass()
        return 1e-3 * (operator.norm() or 1.0) / (1.0 if mass is None else mass.norm(PETSc.NormType.INFINITY))
    sizes = np.abs(np.concatenate([query.typical_shifts() for query in queries]))
    return float(np.sqrt(sizes.min()) * np.sqrt(sizes.max()))


def required_pole(operator: Operator, queries: list[Query], settings: Settings) -> float | None:
    """The pole that the user or the mass demands. Collective."""
    if settings.pole == "none" and operator.mass() is not None:
        raise InputError('a mass that is not diagonal and positive needs a pole, so pole cannot be "none"')
    if settings.pole == "auto" or (settings.pole is None and operator.mass() is not None):
        return best_pole(operator, queries)
    return None if settings.pole in (None, "none") else float(settings.pole)  # type: ignore[arg-type]


def contrast_needs_pole(operator: Operator, queries: list[Query], settings: Settings) -> bool:
    """Whether air, or the like, makes a grid so stiff that a run without a pole is not worth starting. Collective."""
    if settings.pole is not None or not isinstance(operator, GridOperator):
        return False
    steps = expected_steps(queries, operator.norm(), settings)
    return steps > max(MAX_STEPS, settings.max_steps) and operator.contrast() >= HIGH_CONTRAST


def heading_past_limit(steps: int, steps_left: float, expected: float, settings: Settings) -> bool:
    """Whether theory puts the end past max_steps, and the run so far gives no sign of a gap that would save it."""
    return expected > settings.max_steps and steps_left > min(4 * steps, settings.max_steps - steps)
