"""How accurate the solves of a run with a pole need to be. A wrong guess here costs time, and never a false bound.

A solve's error reaches the answer times the weight of its block in the solution. So late solves may be loose.
"""

from __future__ import annotations

import numpy as np

from blockquad.krylov.settings import Settings
from blockquad.quadrature.enclosure import Enclosure, spectral_norm
from blockquad.quadrature.queries import Query

LOOSEST = 0.03
TIGHT = 1e-9
"""A port's first solve when the size of the answers is unknown. Its square is below the rounding."""


def pole_rates(queries: list[Query], pole: float) -> np.ndarray:
    """The logarithm of the factor by which a step lowers a port's error at each point, if the spectrum has no gaps."""
    roots = np.sqrt(np.concatenate([[pole], *(query.scales() for query in queries)]) / pole + 0j)
    return 2 * np.log(np.abs(1 + roots) / np.maximum(np.abs(1 - roots), 1e-3))


def first_target(queries: list[Query], settings: Settings, pole: float, *, passive: bool) -> float:
    """For G⁻¹B, relative to it."""
    if passive or not queries:
        return 0.0
    is_difference = settings.secondary or any(query.is_transient for query in queries)
    if settings.has_entry_tolerance or settings.atol or is_difference:
        return TIGHT
    sigma = np.concatenate([query.shifts() for query in queries]) / pole
    worth = np.minimum(np.abs(sigma), 1 / np.abs(sigma)) * np.cos(np.angle(sigma) / 2) ** 2
    return min(LOOSEST, 0.1 * float(np.sqrt((settings.norm_rtol or 0) * worth.min())))


def allowance(enclosure: Enclosure, settings: Settings, active: int, *, each_port: bool) -> float:
    """By what share of the present residual the solves may still add to it, before they cost some point its tolerance.

    The error of the first `active` rows is quadratic in the residual, and that of the others linear. An answer that
    is not yet told from zero may turn out as small as its floor.
    """

    def share(allowed: np.ndarray, radius: np.ndarray, floor: np.ndarray, is_linear: np.ndarray | bool) -> float:
        linear = np.maximum(0.6 * allowed - floor, 0.3 * floor) / radius
        quadratic = np.maximum(np.sqrt(0.6 * allowed) - np.sqrt(floor), 0.3 * np.sqrt(floor)) / np.sqrt(2 * radius)
        return float(np.nan_to_num(np.where(is_linear, linear, quadratic), nan=np.inf, posinf=np.inf).min())

    with np.errstate(all="ignore"):
        size = np.maximum(spectral_norm(enclosure.centre) - enclosure.error, 0)
        sizes = np.maximum(np.abs(enclosure.centre) - enclosure.entry_error, 0)
        is_passive, allowed = np.arange(sizes.shape[1])[:, None] >= active, settings.entry_allowed(sizes)
        if each_port and settings.norm_rtol is not None:
            allowed = np.where(
                np.eye(sizes.shape[1], sizes.shape[2]), np.minimum(allowed, settings.norm_rtol * sizes), allowed
            )
        whole = share(settings.allowed(size), enclosure.radius, enclosure.rounding, bool(is_passive.any()))
        return min(whole, share(allowed, enclosure.entry_radius, enclosure.entry_rounding, is_passive))


def shared_out(allowed: float, influence: np.ndarray) -> np.ndarray:
    """An error for each column of the block, so that no row of `Galerkin.influence` gains more than is allowed."""
    weights = 1 / influence.max(axis=0, initial=0).clip(1e-3)
    return np.minimum(LOOSEST, allowed * weights / max((influence @ weights).max(initial=0), 1.0))
