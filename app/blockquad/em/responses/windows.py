"""One contour for all lags in an octave, so that the terms of a waveform cancel before their errors are added up."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from blockquad.em.survey.waveform import UNSUMMED, Pieces, Waveform, pieces
from blockquad.quadrature.tridiagonal import EPS

RULES = ((16, 2.0), (24, 3.0), (31, 3.9), (37, 1.5))
"""Each rule's error is about e to minus the first number, and its parabola crosses the real axis at the second.

The last has the smallest weights, and so the lowest floor, but its shifts converge the most slowly.
"""
DEPTHS = np.arange(3)


@cache
def rules() -> tuple[np.ndarray, np.ndarray, list[slice]]:
    """Nodes z and weights w with exp(−λτ) ≈ Re Σ w·exp(zτ)/(λ + z) for ½ ≤ τ ≤ 1, and where each rule lies in them."""
    nodes: list[complex] = []
    weights, places = [], []
    for digits, crossing in RULES:
        step = 2 * np.pi / digits
        roots = 1 + 1j * np.arange(step / 2, math.sqrt(1 + 2 * digits / crossing) + step / 2, step)
        places.append(slice(len(nodes), len(nodes) + len(roots)))
        nodes += list(crossing * roots**2)
        weights += list(2 * step * crossing / np.pi * roots)
    return np.array(nodes), np.array(weights), places


@cache
def defect(rule: int, order: int) -> float:
    """The supremum of the rule's error times λ + 1, for that derivative of exp(−λτ), or integral from 0, rounded up."""
    nodes, weights, places = rules()
    nodes, rates, lags = nodes[places[rule]], np.geomspace(1e-7, 1e8, 1500), np.linspace(0.5, 1, 41)[:, None]
    weights = weights[places[rule]] * nodes**order * np.exp(lags * nodes)
    misses = np.abs(_decay(order, rates, lags) - (weights @ (1 / (nodes[:, None] + rates))).real) * (rates + 1)
    rounding = 8 * EPS * (np.abs(weights) * (1 + np.abs(nodes) / 4)).sum(axis=1).max()
    return float(1.1 * misses.max() + rounding + 13 * UNSUMMED)  # No (λ + 1)·λ²·exp(−λτ) is above 13.


def _decay(order: int, rates: np.ndarray, lags: np.ndarray) -> np.ndarray:
    x = rates * lags
    if order >= 0:
        return (-rates) ** order * np.exp(-x)
    series = sum((-x.clip(max=2)) ** n / math.factorial(n - order) for n in range(30, -1, -1))
    closed = (np.exp(-x) - sum((-x) ** n / math.factorial(n) for n in range(-order))) * (-x) ** order
    return lags**-order * np.where(x < 2, series, closed)


@dataclass(frozen=True)
class Seen:
    """What one gate sees of a waveform. Octave n has the lags above 2ⁿ⁻¹ and up to 2ⁿ, which is its unit of time."""

    spectra: dict[int, np.ndarray]
    """By octave, ∫ρ(τ)·exp(zτ)dτ at the nodes of `rules`."""
    masses: dict[int, np.ndarray]
    """By octave, ∫|ρ| for each of DEPTHS."""
    current: np.ndarray
    """The mean change in the current since its start, and the mean of its rate."""
    slip: np.ndarray
    """A bound on their rounding."""


@lru_cache(maxsize=4096)
def seen(waveform: Waveform, opens: float, closes: float) -> Seen:
    found, nodes, spectra, masses = pieces(waveform, opens, closes), rules()[0], {}, {}
    ends = np.frexp(np.append(found.start, found.end))[1]
    for octave in range(ends.min() - 1, ends.max() + 1) if len(ends) else ():
        unit = math.ldexp(1, octave)
        shares = np.array([_share_below(found, unit / 2), _share_below(found, unit)])
        if (inside := shares[1] > shares[0]).any():
            start, _, width, near, far, depth = (part[inside] for part in found)
            share, middle = np.diff(shares[:, inside], axis=0)[0], shares[:, inside].mean(axis=0)
            mean, tilt = unit**depth * share * (near + (far - near) * middle), share**2 * (far - near) / 2
            even, odd = _moments(nodes[:, None] * (share * width / (2 * unit)))
            waves = np.exp(nodes[:, None] * ((start + middle * width) / unit)) * (nodes[:, None] ** -DEPTHS)[:, depth]
            spectra[octave] = (waves * (mean * even + tilt * odd)).sum(axis=1)
            masses[octave] = np.bincount(depth, np.abs(mean), len(DEPTHS))
    # A field that follows the current at once has a unit step as its step response.
    powers = found.depth - np.arange(2)[:, None]
    terms = (powers >= 0) * (found.near + found.far) / 2 * found.end ** powers.clip(0) / powers.clip(1)
    return Seen(spectra, masses, np.array([math.fsum(row) for row in terms]), 8 * EPS * np.abs(terms).sum(axis=1))


def _share_below(found: Pieces, lag: float) -> np.ndarray:
    """Of each piece's width."""
    with np.errstate(all="ignore"):
        return np.where(
            found.end <= lag, 1, np.where(found.start >= lag, 0, ((lag - found.start) / found.width).clip(0, 1))
        )


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of exp(xu) and of u·exp(xu) over −1 ≤ u ≤ 1."""
    even, odd, squares = np.zeros_like(x), np.zeros_like(x), x * x
    for n in range(9, -1, -1):
        even = even * squares + 1 / math.factorial(2 * n + 1)
        odd = odd * squares + (2 * n + 2) / math.factorial(2 * n + 3)
    odd *= x
    large = np.abs(x) > 1
    even[large] = np.sinh(x[large]) / x[large]
    odd[large] = (np.cosh(x[large]) - even[large]) / x[large]
    return even, odd
