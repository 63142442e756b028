"""How fast the error falls in theory, if the spectrum has no gaps. Gaps make a run faster.

A rate is the natural logarithm of the factor by which one step divides a port's error. That of a passive receiver is
half as large.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blockquad.krylov.settings import Settings
from blockquad.quadrature.queries import Query

FASTEST_GAP = 1e-3
"""At the pole itself the rate would be infinite, so |1 − √(s/s₀)| counts as at least this."""


def polynomial_rates(shifts: np.ndarray, norm: float) -> np.ndarray:
    """For a spectrum that fills [0, norm]: 2g, where g = 2·Re asinh √(s/norm) is the paper's Green function."""
    return 4 * np.arcsinh(np.sqrt(shifts / norm)).real


def polynomial_steps(queries: Sequence[Query], norm: float, settings: Settings, *, has_receivers: bool) -> float:
    """The steps that polynomial Lanczos needs for the slowest point."""
    slowest = min((polynomial_rates(query.scales(), norm).min() for query in queries), default=np.inf)
    steps = float(np.log(1 / settings.typical_tolerance) / slowest)
    return 2 * steps if has_receivers else steps


def shift_invert_rate(queries: Sequence[Query], pole: float) -> float:
    """That of the slowest point, for a spectrum that fills [0, ∞): 2·ln|(1 + √(s/s₀))/(1 − √(s/s₀))|."""
    shifts = np.concatenate([[pole], *(query.scales() for query in queries)])
    roots = np.sqrt(shifts / pole + 0j)
    return float(2 * np.log(np.abs(1 + roots) / np.maximum(np.abs(1 - roots), FASTEST_GAP)).min())
