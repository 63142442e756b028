"""Continue the S-fraction as an unbounded medium would: the Kreĭn-Nudelman rule. docs/method.md derives it."""

from __future__ import annotations

import numpy as np

from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.node import Node
from blockquad.quadrature.tridiagonal import Tridiagonal

WINDOW = 4
"""The floors that the tail is fitted to. More lag behind the medium, and fewer are noisy."""


@np.errstate(all="ignore")
def tail_rule(tridiagonal: Tridiagonal, shifts: np.ndarray, node: Node) -> np.ndarray:
    """F_m + Yᵀ(Δ + Γ)⁻¹Y at each shift, with the receivers' Gauss rows. NaN where no tail can be fitted."""
    steps, ports = tridiagonal.steps, tridiagonal.ports
    fraction = Fraction(
        tridiagonal.r0[:, :ports],
        np.append(node.depth, shifts).astype(complex),
        receivers=len(tridiagonal.receiver_norms),
        lowest=tridiagonal.lowest,
    )
    floors: list[tuple[np.ndarray, np.ndarray]] = []
    for index, step in enumerate(steps):
        if len(step.beta) < len(step.alpha):
            floors = []
        elif index >= len(steps) - WINDOW:
            floors.append((fraction.pivot(step)[0].real, step.beta))
        fraction.advance(step)
    rule, y = fraction.gauss[1:], fraction.residual[1:, :, :ports]
    if tridiagonal.exact:
        return rule
    try:
        z = fraction.shifts[1:] - node.depth
        delta = z[:, None, None] * np.eye(y.shape[1]) + fraction.schur[0].real - fraction.schur[1:]
        rest = y.swapaxes(1, 2) @ np.linalg.solve(delta + _impedance(floors, z), y)
    except np.linalg.LinAlgError:
        return rule * np.nan
    rule[:, :ports] += rest
    rule[:, :ports] = (rule[:, :ports] + rule[:, :ports].swapaxes(1, 2)) / 2
    return rule


def _impedance(floors: list[tuple[np.ndarray, np.ndarray]], z: np.ndarray) -> np.ndarray:
    """Γ of an endless uniform string with the mean mass and length of these floors, which are (pivot at ν, β).

    It is √z·Φ for small z. The string begins with a mass, so a large z gives Γ ≈ Δ, which is Averaging 1.
    """
    if not floors:
        raise np.linalg.LinAlgError("the last step dropped a column")
    # In the coordinates of Qₘ₊₁, a floor further back has the mass EEᵀ, where E is the product of the βD⁻¹ since.
    since = np.eye(len(floors[0][0]))
    mass, length = np.zeros((2, *since.shape))
    for pivot, beta in reversed(floors):
        later, since = since, since @ np.linalg.solve(pivot, beta.T).T
        back = np.linalg.inv(since)
        mass += (later @ later.T + since @ since.T) / (2 * len(floors))
        length += back.T @ np.linalg.solve(pivot, back) / len(floors)
    factor = np.linalg.cholesky((length + length.T) / 2)
    values, vectors = np.linalg.eigh(factor.T @ mass @ factor)
    modes, scaled = np.linalg.solve(factor.T, vectors), z[:, None] * values.clip(0)
    return (modes * (np.sqrt(scaled) * np.sqrt(1 + scaled / 4) + scaled / 2)[:, None, :]) @ modes.T
