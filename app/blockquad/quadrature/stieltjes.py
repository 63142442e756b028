"""The Stieltjes parameters γᵢ and γ̂ᵢ (the paper's Algorithm 2), and the continued fraction written in them.

With them the Gauss rule of m steps is a string of masses γ̂ᵢ and lengths γᵢ, each a p×p matrix:

    F_m(s) = [sγ̂₁ + [γ₁ + [sγ̂₂ + … + [sγ̂_m + γ_m⁻¹]⁻¹ … ]⁻¹]⁻¹]⁻¹

They are only given to the user. No result is computed from them, since their scaling turns singular when the spectrum
has a gap.
"""

from __future__ import annotations

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature import spectrum
from blockquad.quadrature.enclosure import spectral_norm
from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.tridiagonal import Tridiagonal

DEFLATED = "the Stieltjes parameters do not exist after deflation, and this model has deflated"
TRIAL_SHIFTS = np.geomspace(1e-6, 1, 4)
"""Where the parameters are checked against the Gauss rule, in units of ‖A‖."""
TOLERANCE = 1e-6
"""The relative error that they may have there."""


def parameters(tridiagonal: Tridiagonal) -> tuple[np.ndarray, np.ndarray]:
    """γ₁…γ_m and γ̂₁…γ̂_m, each m×p×p. Refuses parameters whose continued fraction does not give back the Gauss rule."""
    refuse_deflated(tridiagonal)
    with np.errstate(all="ignore"):
        try:
            gamma, gamma_hat = _algorithm_2(tridiagonal)
            if _reproduces_gauss_rule(tridiagonal, gamma, gamma_hat):
                return gamma, gamma_hat
        except np.linalg.LinAlgError:
            pass
    raise InputError(
        f"the Stieltjes parameters of {len(tridiagonal.steps)} steps are singular in floating point, as happens when "
        "the spectrum has a gap; those of a truncated model may exist"
    )


def refuse_deflated(tridiagonal: Tridiagonal) -> None:
    """The parameters need blocks that all have the full width."""
    width = tridiagonal.r0.shape[1]
    if not tridiagonal.steps or len(tridiagonal.steps[-1].alpha) < width:
        raise InputError(DEFLATED)


def parameters_of_rule(nodes: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters of the T whose Gauss rule is Σ inputs[i]ᵀ·inputs[i]/(s + nodes[i])."""
    order, width = inputs.shape
    if order == 0 or order % width != 0:
        raise InputError(DEFLATED)
    start, r0 = np.linalg.qr(inputs)
    no_receivers = np.zeros((0, order))
    steps, _ = spectrum.block_tridiagonalise(nodes, start, no_receivers, [width] * (order // width))
    return parameters(Tridiagonal(r0, ports=width, size=order, norm=float(nodes.max()), steps=steps))


def s_fraction(gamma: np.ndarray, gamma_hat: np.ndarray, shifts: np.ndarray, *, radau: bool = False) -> np.ndarray:
    """F_m at the shifts, from the innermost level outwards; with `radau`, F̃_m, whose innermost level lacks γ_m."""
    s = np.asarray(shifts)[:, None, None]
    innermost = s * gamma_hat[-1]
    if not radau:
        innermost = innermost + np.linalg.inv(gamma[-1])
    fraction = np.linalg.inv(innermost)
    for length, mass in zip(reversed(gamma[:-1]), reversed(gamma_hat[:-1]), strict=True):
        fraction = np.linalg.inv(s * mass + np.linalg.inv(length + fraction))
    return fraction


def _algorithm_2(tridiagonal: Tridiagonal) -> tuple[np.ndarray, np.ndarray]:
    kappa_hat = np.linalg.inv(tridiagonal.r0).T  # The paper's κ̂₁ = I is the case of an orthonormal B.
    gamma_inverse = np.zeros_like(kappa_hat)
    gamma = []
    gamma_hat = []
    for step in tridiagonal.steps:
        gamma_inverse = kappa_hat.T @ step.alpha @ kappa_hat - gamma_inverse
        gamma.append(np.linalg.inv(gamma_inverse))
        gamma_hat.append(kappa_hat.T @ kappa_hat)
        if step is not tridiagonal.steps[-1]:
            kappa_hat = -np.linalg.inv(gamma[-1] @ kappa_hat.T @ step.beta.T)
    return np.array(gamma), np.array(gamma_hat)


def _reproduces_gauss_rule(tridiagonal: Tridiagonal, gamma: np.ndarray, gamma_hat: np.ndarray) -> bool:
    fraction = Fraction(tridiagonal.r0, tridiagonal.norm * TRIAL_SHIFTS)
    for step in tridiagonal.steps:
        fraction.advance(step)
    errors = spectral_norm(s_fraction(gamma, gamma_hat, fraction.shifts) - fraction.gauss)
    return bool((errors <= TOLERANCE * spectral_norm(fraction.gauss)).all())
