"""Functions of time as short sums of resolvents, by the trapezoidal rule on a parabola around the spectrum.

The inverse Laplace transform gives exp(−λ) = ∫exp(z)/(λ + z)dz/(2πi), along a contour that goes round (−∞, 0].
A quadrature rule for it has nodes z and weights w, with exp(−λ) ≈ Re Σ w/(λ + z). For a time t, divide both by t.
So bounds on the resolvent at a few shifts give a bound on exp(−tA): (M9) of docs/method.md.

The parabola is that of Weideman and Trefethen: z(θ) = N·(0.1309 − 0.1194θ² + 0.25iθ), for a rule of size N.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from blockquad.quadrature.tridiagonal import EPS

SIZES = (16, 24, 30)
"""A larger rule has a smaller defect but larger weights, which magnify the resolvents' errors. We try each."""
DENSE = 12
"""The rule of this size has three times the usual nodes and a longer contour. With small weights and almost no defect,
it has the lowest level of rounding errors, but its shifts converge more slowly."""
DENSE_REFINEMENT = 3
DENSE_NODES = 31
"""Of that rule, in the upper half plane."""

VERTEX = 0.1309
CURVATURE = 0.1194
SLOPE = 0.25j
"""The three coefficients of the parabola."""

SAMPLING_SAFETY = 1.1
"""A supremum is taken on a fine grid, and multiplied by this to cover what lies between its points."""


@cache
def rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes z in the upper half plane and weights w with exp(−λ) ≈ Re Σ w/(λ + z) for λ ≥ 0.

    Each weight stands for its conjugate node too.
    """
    if size == DENSE:
        refinement = DENSE_REFINEMENT
        odd_numbers = np.arange(1, 2 * DENSE_NODES, 2)
    else:
        refinement = 1
        odd_numbers = np.arange(1, size, 2)
    theta = np.pi * odd_numbers / (refinement * size)
    nodes = size * (VERTEX - CURVATURE * theta**2 + SLOPE * theta)
    tangents = SLOPE - 2 * CURVATURE * theta  # z′(θ)/N
    return nodes, -2j * np.exp(nodes) * tangents / refinement


@cache
def defect(size: int, order: int) -> float:
    """ω of (M9): the supremum over λ ≥ 0 of |φ(λ) − Re Σ w·zᵒʳᵈᵉʳ/(λ + z)|·(λ + 1), rounded up.

    φ is exp(−tλ) at t = 1 for order 0, its integral over time from 0 for order −1, and its derivative for order 1.
    """
    nodes, exp_weights = rule(size)
    weights = exp_weights * nodes**order
    eigenvalues = np.geomspace(1e-9, 1e9, 6000)
    by_rule = (weights / (eigenvalues[:, None] + nodes)).sum(axis=1).real
    errors = np.abs(_decay(order, eigenvalues) - by_rule) * (eigenvalues + 1)
    rounding = 8 * EPS * np.abs(weights).sum()
    return float(SAMPLING_SAFETY * errors.max() + rounding)


def _decay(order: int, eigenvalues: np.ndarray) -> np.ndarray:
    """φ of `defect`."""
    if order < 0:
        return -np.expm1(-eigenvalues) / eigenvalues
    return (-eigenvalues) ** order * np.exp(-eigenvalues)
