"""Choose the poles of shift-and-invert. They are measured from the lower eigenvalue bound, as a query's shifts are."""

from __future__ import annotations

import math
from numbers import Real

import numpy as np

from blockquad.errors import InputError
from blockquad.krylov.task import Task
from blockquad.solvers.lower_bound import spectral_scale

DECADES_FOR_ONE_POLE = 4.5
"""Shifts that span no more get a single pole."""
DECADES_PER_POLE = 3.4
"""Wider spans are cut into parts of at most this."""
NARROW_DECADES = 1.7
"""Both of those, for a second try that lowers the rounding errors."""
REACH_OF_A_SAVED_POLE = DECADES_FOR_ONE_POLE / 2 + 0.5
"""In decades."""
POLE_WITHOUT_POINTS = 1e-3
"""For a run that has only a number of steps, as a share of the larger eigenvalues."""


def usual_poles(task: Task, saved_poles: tuple[float, ...] = ()) -> tuple[float, ...]:
    """`saved_poles` are those that have begun in a checkpoint. They are kept if they serve. Collective."""
    if isinstance(task.settings.pole, Real):
        return (_given_pole(float(task.settings.pole), task.lower_bound.lowest),)
    if not task.queries:
        return saved_poles or (POLE_WITHOUT_POINTS * spectral_scale(task.operator),)
    sizes = _shift_sizes(task)
    poles = _spread(sizes, DECADES_FOR_ONE_POLE, DECADES_PER_POLE, is_single=task.settings.steps is not None)
    if saved_poles == poles[: len(saved_poles)]:  # There are none, or the run was cut short among these very poles.
        return poles
    if task.settings.steps is not None or _cover(saved_poles, sizes):
        return saved_poles
    return poles


def narrow_poles(task: Task) -> tuple[float, ...]:
    """More poles, each for fewer decades. Empty where the poles are not ours to choose."""
    if isinstance(task.settings.pole, Real) or not task.queries or task.settings.steps is not None:
        return ()
    return _spread(_shift_sizes(task), NARROW_DECADES, NARROW_DECADES, is_single=False)


def _given_pole(pole: float, lowest: float) -> float:
    if pole + lowest <= 0:
        raise InputError(f"the pole {pole:g} must be above -lowest = {-lowest:g}")
    return pole + lowest


def _shift_sizes(task: Task) -> np.ndarray:
    return np.sort(np.abs(np.concatenate([query.scales() for query in task.queries])))


def _spread(sizes: np.ndarray, for_one_pole: float, per_pole: float, *, is_single: bool) -> tuple[float, ...]:
    """Cut the ascending sizes into parts of equal decades. A part's pole is the geometric mean of its two ends."""
    decades = np.log10(sizes) - np.log10(sizes[0])
    span = decades[-1]
    count = 1 if is_single or span <= for_one_pole else math.ceil(span / per_pole)
    part_of_size = np.minimum(decades * count // (span or 1), count - 1)
    parts = (sizes[part_of_size == part] for part in np.unique(part_of_size))
    return tuple(float(np.sqrt(part[0]) * np.sqrt(part[-1])) for part in parts)


def _cover(poles: tuple[float, ...], sizes: np.ndarray) -> bool:
    decades_to_nearest = np.abs(np.log10(sizes[:, None] / poles)).min(axis=1)
    return bool(decades_to_nearest.max() <= REACH_OF_A_SAVED_POLE)
