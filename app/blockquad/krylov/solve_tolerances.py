"""How accurate the solves of shift-and-invert need to be. A wrong guess here costs time, and never a false bound.

A solve's error reaches the answer times the weight of its block in the solution, so late solves may be loose.
A tolerance of 0 asks for full accuracy.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blockquad.krylov.settings import Settings
from blockquad.quadrature.enclosure import Enclosure, spectral_norm
from blockquad.quadrature.queries import Query

LOOSEST = 0.03
WITH_UNKNOWN_SIZE = 1e-9
"""For the first solve, when the size of the answers is unknown. Its square is below the rounding errors."""
SAFETY = 0.02
"""On the first solve. Its error stays in the bound for good, and the units of unlike ports can magnify it."""
SHARE_OF_TOLERANCE = 0.6
"""What the solves and the rounding may take together. The rest is left for the truncation error."""
SHARE_OF_ROUNDING = 0.3
"""However little is allowed, the solves may add this share of the rounding error."""
LEAST_INFLUENCE = 1e-3
SETTLED = 0.5
"""A value has settled if it has moved by less than this share of itself since the last check."""
SHARE_OF_SETTLED_VALUE = 0.1
"""The true value is then taken to be at least this share of it."""


def first_tolerance(queries: Sequence[Query], settings: Settings, pole: float, *, has_passive_receivers: bool) -> float:
    """For G⁻¹B, and relative to it."""
    if has_passive_receivers or not queries:
        return 0.0
    answers_cancel = settings.answers_cancel or any(query.is_transient for query in queries)
    if settings.has_entry_tolerance or settings.atol or answers_cancel:
        return WITH_UNKNOWN_SIZE
    # The error enters the bound squared, and is magnified at shifts far from the pole or near the spectrum.
    ratios = np.concatenate([query.shifts() for query in queries]) / pole
    damping = np.minimum(np.abs(ratios), 1 / np.abs(ratios)) * np.cos(np.angle(ratios) / 2) ** 2
    return min(LOOSEST, SAFETY * float(np.sqrt((settings.norm_rtol or 0) * damping.min())))


def error_budget(
    answer: Enclosure, earlier: Enclosure | None, settings: Settings, active: int, *, tests_each_port: bool
) -> float:
    """By what share of the present residual the solves may still add to it, before some point loses its tolerance.

    The first `active` rows of the answer are columns of the block, and the others are passive receivers. `earlier`
    is the answer at the same points after fewer steps, if there is one.
    """
    with np.errstate(all="ignore"):
        # The true values may be as small as these.
        least_norms = np.maximum(spectral_norm(answer.centre) - answer.error, 0)
        least_entries = np.maximum(np.abs(answer.centre) - answer.entry_error, 0)
        if earlier is not None:
            # A weak entry settles long before its bound falls below it. Waiting for that would mean many exact solves.
            has_settled = np.abs(answer.centre - earlier.centre) < SETTLED * np.abs(answer.centre)
            least_entries = np.maximum(least_entries, SHARE_OF_SETTLED_VALUE * has_settled * np.abs(answer.centre))
        _, rows, ports = least_entries.shape
        is_passive = np.arange(rows)[:, None] >= active

        allowed_in_entries = settings.allowed_entry_error(least_entries)
        if tests_each_port and settings.norm_rtol is not None:
            allowed_in_own_terms = np.minimum(allowed_in_entries, settings.norm_rtol * least_entries)
            allowed_in_entries = np.where(np.eye(rows, ports), allowed_in_own_terms, allowed_in_entries)
        by_norm = _budget(settings.allowed_error(least_norms), answer.radius, answer.rounding, is_passive.any())
        by_entries = _budget(allowed_in_entries, answer.entry_radius, answer.entry_rounding, is_passive)
        return min(by_norm, by_entries)


def _budget(
    allowed: np.ndarray, truncation: np.ndarray, rounding: np.ndarray, is_linear: np.ndarray | np.bool_
) -> float:
    """A passive receiver's error `is_linear` in the residual, and a port's is quadratic."""
    usable = SHARE_OF_TOLERANCE * allowed
    linear = np.maximum(usable - rounding, SHARE_OF_ROUNDING * rounding) / truncation
    root_of_rounding = np.sqrt(rounding)
    quadratic = np.maximum(np.sqrt(usable) - root_of_rounding, SHARE_OF_ROUNDING * root_of_rounding)
    quadratic /= np.sqrt(2 * truncation)
    return float(np.nan_to_num(np.where(is_linear, linear, quadratic), nan=np.inf, posinf=np.inf).min())


def column_tolerances(budget: float, influence: np.ndarray) -> np.ndarray:
    """One for each column of the block, such that no row of `Galerkin.influence` times them passes the budget."""
    weights = 1 / influence.max(axis=0, initial=0).clip(LEAST_INFLUENCE)
    worst_total = max((influence @ weights).max(initial=0), 1.0)
    return np.minimum(LOOSEST, budget * weights / worst_total)
