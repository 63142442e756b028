"""The weights with which resolvents sum to the mean field over a gate, for any waveform.

That field is ∫g(τ)·step(τ)dτ over the lags τ, where `lags` gives the density g. A mode with the eigenvalue λ decays as
exp(−λτ), and a contour rule writes that as Re Σ w·exp(zτ)/(λ + z), with nodes z and weights w. One rule serves all the
lags in an octave. So a node's weight there is w·∫g(τ)exp(zτ)dτ, which is (M12) of docs/method.md, and the terms of a
waveform cancel in that integral before their errors are added up.

Octave n has the lags above 2ⁿ⁻¹ s and up to 2ⁿ s, which is its unit of time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from blockquad.em.responses.lags import PAST_PULSES_ERROR, Pieces, pieces
from blockquad.em.survey.waveform import Waveform
from blockquad.quadrature.contour import SAMPLING_SAFETY
from blockquad.quadrature.tridiagonal import EPS

RULES = ((16, 2.0), (24, 3.0), (31, 3.9), (37, 1.5))
"""Each rule's error is about e to minus the first number, and its parabola crosses the real axis at the second.

The last has the smallest weights, and so the least rounding error, but its shifts converge the most slowly.
"""
INTEGRATIONS = np.arange(3)
"""How often a piece of g may have the step response integrated over time."""
LARGEST_MODE = 13
"""No (λ + 1)·λ²·exp(−λτ) is above this, for ½ ≤ τ ≤ 1."""


@cache
def rules() -> tuple[np.ndarray, np.ndarray, list[slice]]:
    """Nodes z and weights w with exp(−λτ) ≈ Re Σ w·exp(zτ)/(λ + z) for ½ ≤ τ ≤ 1, and where each rule lies in them.

    Each is the trapezoidal rule in u on the parabola z = crossing·(1 + iu)².
    """
    nodes: list[complex] = []
    weights: list[complex] = []
    places = []
    for exponent, crossing in RULES:
        spacing = 2 * np.pi / exponent
        last_u = math.sqrt(1 + 2 * exponent / crossing)  # There |exp(z/2)| has fallen to the rule's error.
        roots = 1 + 1j * np.arange(spacing / 2, last_u + spacing / 2, spacing)
        places.append(slice(len(nodes), len(nodes) + len(roots)))
        nodes.extend(crossing * roots**2)
        weights.extend(2 * spacing * crossing / np.pi * roots)
    return np.array(nodes), np.array(weights), places


@cache
def defect(rule: int, order: int) -> float:
    """The supremum of a rule's error times λ + 1, over λ ≥ 0 and ½ ≤ τ ≤ 1, rounded up.

    The function is that derivative of exp(−λτ) in time, or for a negative order that integral from 0.
    """
    all_nodes, all_weights, places = rules()
    nodes = all_nodes[places[rule]]
    eigenvalues = np.geomspace(1e-7, 1e8, 1500)
    lags = np.linspace(0.5, 1, 41)[:, None]
    weights = all_weights[places[rule]] * nodes**order * np.exp(lags * nodes)
    by_rule = (weights @ (1 / (nodes[:, None] + eigenvalues))).real
    errors = np.abs(_decay(order, eigenvalues, lags) - by_rule) * (eigenvalues + 1)
    rounding = 8 * EPS * (np.abs(weights) * (1 + np.abs(nodes) / 4)).sum(axis=1).max()
    return float(SAMPLING_SAFETY * errors.max() + rounding + LARGEST_MODE * PAST_PULSES_ERROR)


def _decay(order: int, eigenvalues: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """That derivative of exp(−λτ) in τ, or for a negative order that integral from 0."""
    x = eigenvalues * lags
    if order >= 0:
        return (-eigenvalues) ** order * np.exp(-x)
    # The closed form cancels for a small x, where the Taylor series is accurate.
    series = sum((-x.clip(max=2)) ** n / math.factorial(n - order) for n in range(30, -1, -1))
    leading_terms = sum((-x) ** n / math.factorial(n) for n in range(-order))
    closed_form = (np.exp(-x) - leading_terms) * (-x) ** order
    return lags**-order * np.where(x < 2, series, closed_form)


@dataclass(frozen=True)
class GateIntegrals:
    """What one gate sees of a waveform. The keys of the two mappings are the octaves in which g is not zero."""

    spectra: dict[int, np.ndarray]
    """∫g(τ)·exp(zτ)dτ over the octave, at the nodes of `rules`."""
    masses: dict[int, np.ndarray]
    """∫|g| over the octave, for each of INTEGRATIONS. It multiplies a rule's `defect`."""
    current: np.ndarray
    """Two means over the gate: of the change in the current since its start, and of its time derivative."""
    current_rounding: np.ndarray
    """A bound on the rounding error of each of those."""


@lru_cache(maxsize=4096)
def gate_integrals(waveform: Waveform, opens: float, closes: float) -> GateIntegrals:
    """For the gate between these two times, in seconds."""
    density = pieces(waveform, opens, closes)
    spectra = {}
    masses = {}
    for octave in _octaves_around(density):
        unit = math.ldexp(1, octave)
        lower = _fraction_below(density, unit / 2)
        upper = _fraction_below(density, unit)
        overlaps = upper > lower
        if overlaps.any():
            spectrum, mass = _integrals(density.subset(overlaps), lower[overlaps], upper[overlaps], unit)
            spectra[octave] = spectrum
            masses[octave] = mass
    terms = _current_terms(density)
    current = np.array([math.fsum(row) for row in terms])
    return GateIntegrals(spectra, masses, current, current_rounding=8 * EPS * np.abs(terms).sum(axis=1))


def _octaves_around(density: Pieces) -> range:
    """These include every octave that a piece lies in."""
    if len(density.start) == 0:
        return range(0)
    _, exponents = np.frexp(np.append(density.start, density.end))
    return range(exponents.min() - 1, exponents.max() + 1)


def _fraction_below(density: Pieces, lag: float) -> np.ndarray:
    """How much of each piece's width lies below this lag, from 0 to 1."""
    with np.errstate(all="ignore"):
        if_cut = ((lag - density.start) / density.width).clip(0, 1)
    return np.where(density.end <= lag, 1, np.where(density.start >= lag, 0, if_cut))


def _integrals(density: Pieces, lower: np.ndarray, upper: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """∫g·exp(zτ) at each node and ∫|g| for each of INTEGRATIONS, between two fractions of each piece's width."""
    z = rules()[0][:, None]
    fraction = upper - lower
    middle = (lower + upper) / 2
    rise = density.at_end - density.at_start
    # With u from −1 to 1 across that part of a piece, g times the part's width is mean + tilt·u.
    mean = unit**density.integrations * fraction * (density.at_start + rise * middle)
    tilt = fraction**2 * rise / 2
    even, odd = _moments(z * (fraction * density.width / (2 * unit)))
    at_middle = np.exp(z * ((density.start + middle * density.width) / unit))
    integrated = at_middle * (z**-INTEGRATIONS)[:, density.integrations]  # Each integration over time divides by z.
    spectrum = (integrated * (mean * even + tilt * odd)).sum(axis=1)
    return spectrum, np.bincount(density.integrations, np.abs(mean), len(INTEGRATIONS))


def _current_terms(density: Pieces) -> np.ndarray:
    """2 × pieces; each piece's part in the two means of `GateIntegrals.current`.

    The current is a field whose step response is 1. Integrated n times that is τⁿ/n!, and a derivative lowers n by 1.
    """
    derivatives = np.arange(2)[:, None]
    powers = density.integrations - derivatives
    integrals = np.where(powers >= 0, density.at_start + density.at_end, 0) / 2
    factorials = powers.clip(1)  # n! for n ≤ 2
    return integrals * density.end ** powers.clip(0) / factorials


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of exp(xu) and of u·exp(xu) over −1 ≤ u ≤ 1."""
    # The closed forms cancel for |x| ≤ 1. There ten terms of the Taylor series give all the digits.
    squares = x * x
    even = np.zeros_like(x)
    odd = np.zeros_like(x)
    for n in range(9, -1, -1):
        even = even * squares + 1 / math.factorial(2 * n + 1)
        odd = odd * squares + (2 * n + 2) / math.factorial(2 * n + 3)
    odd *= x
    large = np.abs(x) > 1
    even[large] = np.sinh(x[large]) / x[large]
    odd[large] = (np.cosh(x[large]) - even[large]) / x[large]
    return even, odd
