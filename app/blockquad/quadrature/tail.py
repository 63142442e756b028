"""Continue the continued fraction as an unbounded medium would: the Kreĭn-Nudelman rule.

The error of the Gauss rule is exactly F − F_m = Yᵀ(Δ + Γ)⁻¹Y, which is (M4) of docs/method.md. Y is the residual, and
Δ = (s + ν)I + S(−ν) − S(s) for the Radau node ν and the Schur complement S of `Fraction`. Γ stands for the steps not
taken. Gauss takes Γ = ∞ and Gauss-Radau Γ = 0. This file fits Γ to the last few steps, by (M7).

The fraction can be read as a string of masses and lengths, one of each for a level. Γ is then the impedance of the
rest of the string.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blockquad.quadrature.enclosure import symmetrise_ports
from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.node import Node
from blockquad.quadrature.tridiagonal import Tridiagonal

FITTED_LEVELS = 4
"""The tail is fitted to so many levels. More lag behind the medium, and fewer are noisy."""


class _Level(NamedTuple):
    pivot: np.ndarray
    """D of (M2), at the shift −ν."""
    beta: np.ndarray


@np.errstate(all="ignore")
def tail_rule(tridiagonal: Tridiagonal, shifts: np.ndarray, node: Node) -> np.ndarray:
    """F_m + Yᵀ(Δ + Γ)⁻¹Y at each shift, with the receivers' Gauss rows. NaN where no tail can be fitted."""
    ports = tridiagonal.ports
    fraction = Fraction(
        tridiagonal.r0[:, :ports],
        np.append(node.depth, shifts).astype(complex),  # Shift 0 is −ν.
        receivers=len(tridiagonal.receiver_norms),
        lowest=tridiagonal.lowest,
    )
    last_levels: list[_Level] = []
    for index, step in enumerate(tridiagonal.steps):
        has_deflated = len(step.beta) < len(step.alpha)
        if has_deflated:
            last_levels = []
        elif index >= len(tridiagonal.steps) - FITTED_LEVELS:
            last_levels.append(_Level(fraction.pivot(step)[0].real, step.beta))
        fraction.advance(step)

    rule = fraction.gauss[1:]
    if tridiagonal.exact:
        return rule
    if not last_levels:
        return rule * np.nan
    y = fraction.residual[1:, :, :ports]
    s_plus_nu = fraction.shifts[1:] - node.depth
    delta = s_plus_nu[:, None, None] * np.eye(y.shape[1]) + fraction.schur[0].real - fraction.schur[1:]
    try:
        mass, length = _mean_mass_and_length(last_levels)
        correction = y.swapaxes(1, 2) @ np.linalg.solve(delta + _impedance(mass, length, s_plus_nu), y)
    except np.linalg.LinAlgError:
        return rule * np.nan
    rule[:, :ports] += correction
    symmetrise_ports(rule)
    return rule


def _mean_mass_and_length(levels: list[_Level]) -> tuple[np.ndarray, np.ndarray]:
    """Of these levels, in the coordinates of the next Lanczos block.

    There a level has the mass EEᵀ and the length E⁻ᵀD⁻¹E⁻¹, where E is the product of the βD⁻¹ from that level on.
    """
    width = len(levels[0].pivot)
    mass = np.zeros((width, width))
    length = np.zeros((width, width))
    later_product = np.eye(width)
    for pivot, beta in reversed(levels):
        product = later_product @ np.linalg.solve(pivot, beta.T).T
        inverse = np.linalg.inv(product)
        # A length lies between two masses, and gets half of each.
        mass += (later_product @ later_product.T + product @ product.T) / (2 * len(levels))
        length += inverse.T @ np.linalg.solve(pivot, inverse) / len(levels)
        later_product = product
    return mass, length


def _impedance(mass: np.ndarray, length: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Γ of (M7): that of an endless uniform string, at each shift.

    It goes with √s for a small s. The string begins with a mass, so a large s gives Γ ≈ Δ, which is Averaging 1.
    """
    # In the modes of the pair, the string falls apart into scalar strings of length 1.
    factor = np.linalg.cholesky((length + length.T) / 2)
    modal_masses, vectors = np.linalg.eigh(factor.T @ mass @ factor)
    modes = np.linalg.solve(factor.T, vectors)
    u = shifts[:, None] * modal_masses.clip(0)
    modal_impedances = np.sqrt(u) * np.sqrt(1 + u / 4) + u / 2
    return (modes * modal_impedances[:, None, :]) @ modes.T
