"""The Stieltjes parameters γ and γ̂ (the paper's Algorithm 2), and the S-fraction written in them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature import spectrum
from blockquad.quadrature.enclosure import spectral_norm
from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.tridiagonal import Tridiagonal

DEFLATED = "the Stieltjes parameters do not exist after deflation, and this model has deflated"


def parameters(tridiagonal: Tridiagonal) -> tuple[np.ndarray, np.ndarray]:
    """γ₁…γ_m and γ̂₁…γ̂_m, each m×p×p. Refuses parameters whose S-fraction does not give back the Gauss rule."""
    width = tridiagonal.r0.shape[1]
    if not tridiagonal.steps or len(tridiagonal.steps[-1].alpha) < width:
        raise InputError(DEFLATED)
    if tridiagonal.pole is not None:
        rule = spectrum.gauss(replace(tridiagonal, ports=width))
        return parameters_of_rule(rule.nodes, rule.inputs)
    with np.errstate(all="ignore"):
        try:
            gamma, gamma_hat = _extract(tridiagonal)
            if _faithful(tridiagonal, gamma, gamma_hat):
                return gamma, gamma_hat
        except np.linalg.LinAlgError:
            pass
    raise InputError(
        f"the Stieltjes parameters of {len(tridiagonal.steps)} steps are singular in floating point, as happens when "
        "the spectrum has a gap; those of a truncated model may exist"
    )


def parameters_of_rule(nodes: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the T whose Gauss rule is Σ inputs[i]ᵀ·inputs[i]/(s + nodes[i])."""
    count, rest = divmod(len(inputs), inputs.shape[1])
    if rest or not count:
        raise InputError(DEFLATED)
    start, r0 = np.linalg.qr(inputs)
    steps, _ = spectrum.banded(nodes, start, inputs.T[:0], [len(r0)] * count)
    return parameters(Tridiagonal(r0, len(r0), len(nodes), float(nodes.max()), steps=steps))


def s_fraction(gamma: np.ndarray, gamma_hat: np.ndarray, shifts: np.ndarray, *, radau: bool = False) -> np.ndarray:
    """F_m at the shifts, from the lowest floor up; with `radau`, F̃_m, whose lowest floor lacks γ_m."""
    s = np.asarray(shifts)[:, None, None]
    fraction = np.linalg.inv(s * gamma_hat[-1] + (0 if radau else np.linalg.inv(gamma[-1])))
    for primary, dual in zip(gamma[-2::-1], gamma_hat[-2::-1], strict=True):
        fraction = np.linalg.inv(s * dual + np.linalg.inv(primary + fraction))
    return fraction


def _extract(tridiagonal: Tridiagonal) -> tuple[np.ndarray, np.ndarray]:
    kappa = np.linalg.inv(tridiagonal.r0).T  # The paper's κ̂₁ = I is the case of an orthonormal B.
    inverse, gamma, gamma_hat = np.zeros_like(kappa), [], []
    for step in tridiagonal.steps:
        inverse = kappa.T @ step.alpha @ kappa - inverse
        gamma.append(np.linalg.inv(inverse))
        gamma_hat.append(kappa.T @ kappa)
        if step is not tridiagonal.steps[-1]:
            kappa = -np.linalg.inv(gamma[-1] @ kappa.T @ step.beta.T)
    return np.array(gamma), np.array(gamma_hat)


def _faithful(tridiagonal: Tridiagonal, gamma: np.ndarray, gamma_hat: np.ndarray) -> bool:
    fraction = Fraction(tridiagonal.r0, tridiagonal.norm * np.geomspace(1e-6, 1, 4))
    for step in tridiagonal.steps:
        fraction.advance(step)
    misses = spectral_norm(s_fraction(gamma, gamma_hat, fraction.shifts) - fraction.gauss)
    return bool((misses <= 1e-6 * spectral_norm(fraction.gauss)).all())
