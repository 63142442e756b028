"""Functions of time as short sums of resolvents, by the trapezoidal rule on a parabola around the spectrum."""

from __future__ import annotations

from functools import cache

import numpy as np

from blockquad.quadrature.tridiagonal import EPS

SIZES = (16, 24, 30)
"""A larger rule has a smaller defect but larger weights, which magnify the resolvents' errors. We try each."""
DENSE = 12
"""The rule of this size has three times the usual nodes and a longer contour. With small weights and almost no defect,
it has the lowest floor, but its shifts converge more slowly."""


@cache
def rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes z in the upper half plane and weights w with exp(−λ) ≈ Re Σ w/(λ + z) for λ ≥ 0.

    The parabola is that of Weideman and Trefethen. Each weight stands for its conjugate node too.
    """
    density, end = (3, 62) if size == DENSE else (1, size)
    theta = np.pi * np.arange(1, end, 2) / (density * size)
    nodes = size * (0.1309 - 0.1194 * theta**2 + 0.25j * theta)
    return nodes, -2j * np.exp(nodes) * (0.25j - 0.2388 * theta) / density


@cache
def defect(size: int, order: int) -> float:
    """q, the supremum over λ ≥ 0 of |φ(λ) − Re Σ w·zᵒʳᵈᵉʳ/(λ + z)|·(λ + 1), rounded up.

    φ is exp(−tλ) at t = 1 for order 0, its integral over time from 0 for order −1, and its derivative for order 1.
    """
    nodes, weights = rule(size)
    weights = weights * nodes**order
    points = np.geomspace(1e-9, 1e9, 6000)
    phi = -np.expm1(-points) / points if order < 0 else (-points) ** order * np.exp(-points)
    misses = np.abs(phi - (weights / (points[:, None] + nodes)).sum(axis=1).real) * (points + 1)
    return float(1.1 * misses.max() + 8 * EPS * np.abs(weights).sum())
