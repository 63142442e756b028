"""Enclose F(s) = Bᵀ(A + sM)⁻¹B at any shifts off the negative real axis. docs/method.md derives the formulas."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blockquad.quadrature.enclosure import Enclosure, outer, spectral_norm
from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.node import Node
from blockquad.quadrature.noise import WeightedNoise
from blockquad.quadrature.tridiagonal import EPS, Tridiagonal

COMPLEX_STEP = 1e-30
"""A real shift gets an imaginary part of this relative size. It changes no digit, and −Im F/Im s becomes −F′(s)."""


class Chart:
    """The shifts s at which F(s) = factor · R₀ᵀ(H + zI)⁻¹R₀ for one semidefinite H, which is T or I − T."""

    def __init__(self, tridiagonal: Tridiagonal, shifts: np.ndarray, depth: float, *, mirrored: bool) -> None:
        self.tridiagonal = tridiagonal
        pole = tridiagonal.pole
        if pole is None:
            z, self.factor = shifts, np.ones(len(shifts))
        else:
            distance = np.where(shifts == pole, EPS**2 * pole, shifts - pole)
            z, self.factor = (-shifts / distance, -pole / distance) if mirrored else (pole / distance, pole / distance)
        z = np.where(np.abs(z.imag) < COMPLEX_STEP * z.real, z.real * complex(1, COMPLEX_STEP), z)
        # The node rides along as shift 0 of the fraction.
        self.fraction = Fraction(
            tridiagonal.r0[:, : tridiagonal.ports],
            np.append(depth if np.isfinite(depth) else tridiagonal.span, z).astype(complex),
            receivers=len(tridiagonal.receiver_norms),
            mirrored=mirrored,
            lowest=tridiagonal.lowest,
        )
        self._noise = None if pole is None else WeightedNoise(self.fraction)

    def advance_to(self, steps: int) -> None:
        with np.errstate(all="ignore"):
            for step in self.tridiagonal.steps[self.fraction.floors : steps]:
                if self._noise is not None:
                    self._noise.advance(step)
                self.fraction.advance(step)

    def keep(self, which: np.ndarray) -> None:
        self.factor = self.factor[which]
        self.fraction.keep(np.append(True, which))
        if self._noise is not None:
            self._noise.keep(np.append(True, which))

    @np.errstate(all="ignore")
    def enclosure(self, node: Node) -> Enclosure:
        """For a node of the depth that the chart was made with."""
        fraction, ports = self.fraction, self.tridiagonal.ports
        z, gauss = fraction.shifts[1:], fraction.gauss[1:].copy()
        distance = np.where(z.real > 0, np.abs(z), np.abs(z.imag)) - node.depth
        bounded = distance > np.maximum(node.depth, 4 * self.tridiagonal.rounding * fraction.growth[1:])
        bounded &= np.isfinite(fraction.schur[1:]).all(axis=(1, 2))
        moved = np.where(bounded, z - node.depth, 1)
        turn = np.sqrt(moved / np.abs(moved)).conj()[:, None, None]  # e^(−iθ) for θ = arg(z + ν)/2

        # F − F_m = Yᵀ(Δ + Γ)⁻¹Y. The Radau rule drops the unseen tail Γ; the bound uses only Re(e^(−iθ)Γ) ⪰ 0.
        y = fraction.residual[1:, :, :ports]
        identity = np.eye(y.shape[1])
        delta = moved[:, None, None] * identity + (fraction.schur[0].real - fraction.schur[1:])
        delta = np.where(bounded[:, None, None], (delta + delta.swapaxes(1, 2)) / 2, identity)
        values, vectors = np.linalg.eigh((turn * delta).real)
        least = (turn[:, 0, 0] * moved).real
        bounded &= (values > least[:, None] / 2).all(axis=1)
        whitened = vectors.swapaxes(1, 2) @ y / np.sqrt(np.abs(values))[:, :, None]  # Z
        centre, radau = gauss.copy(), gauss.copy()
        centre[bounded, :ports] += (turn / 2 * whitened.swapaxes(1, 2) @ whitened)[bounded]
        radau[bounded, :ports] += y[bounded].swapaxes(1, 2) @ np.linalg.solve(delta[bounded], y[bounded])
        radau[~bounded] = np.nan
        for rule in (centre, gauss, radau):
            rule[:, :ports] = (rule[:, :ports] + rule[:, :ports].swapaxes(1, 2)) / 2

        lengths, length = np.linalg.norm(whitened, axis=1), spectral_norm(whitened)
        reach = self.tridiagonal.receiver_norms / np.sqrt(least)[:, None]
        radius = np.hypot(length / 2, np.linalg.norm(reach, axis=1)) * length
        entry_radius = outer(np.hstack([lengths / 2, reach]), lengths)
        # ‖x‖² = −Im F/Im z. Left of the imaginary axis F may lie anywhere in its ball; elsewhere the two rules tell.
        slopes = np.maximum(np.abs(_diagonal(gauss).imag), np.abs(_diagonal(radau).imag))
        slopes = np.where(z.real[:, None] < 0, np.abs(_diagonal(centre).imag) + lengths**2 / 2, slopes)
        entry_rounding = self._floor(node, np.sqrt(slopes / np.abs(z.imag)[:, None]), distance)
        ceiling = np.hstack([_diagonal(np.abs(centre) + entry_radius + entry_rounding), reach**2])
        for bound in (radius, entry_radius, entry_rounding, ceiling):
            bound[~bounded] = np.inf
        factor, size = self.factor[:, None, None], np.abs(self.factor)[:, None, None]
        return Enclosure(
            factor * centre,
            factor * gauss,
            factor * radau,
            size[:, 0, 0] * radius,
            size * entry_radius,
            size * entry_rounding,
            size[:, 0] * ceiling,
        )

    def _floor(self, node: Node, sources: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """A change E in the operator moves entry jk by xⱼᵀExₖ, where x = (H + zI)⁻¹b has the length `sources`."""
        tridiagonal, z = self.tridiagonal, self.fraction.shifts[1:]
        receivers = tridiagonal.receiver_norms / distance[:, None]
        change = tridiagonal.rounding * (np.maximum(tridiagonal.span, self.fraction.growth[1:]) + np.abs(z))
        change += node.dropped + (node.noise if self._noise is None else 0)
        floor = change[:, None, None] * outer(np.hstack([sources, receivers]), sources)
        if self._noise is None:
            return floor
        once, twice = np.sqrt(np.abs(self._noise.sums[:, 1:]))
        solves = outer(np.hstack([once, np.sqrt(tridiagonal.receiver_noise) * receivers]), once)
        solves[:, tridiagonal.ports :] += outer(receivers, twice)
        return floor + np.maximum(1, np.abs(self.factor))[:, None, None] * solves


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)


class Sweep:
    """F at fixed shifts, following T step by step. It holds for as long as the node's depth stays the same."""

    def __init__(self, tridiagonal: Tridiagonal, shifts: np.ndarray, node: Node) -> None:
        self.node = node
        inside = np.abs(shifts) < (tridiagonal.pole or 0)
        sides = [side for side in (False, True) if (inside == side).any()] or [False]
        self.places = [np.flatnonzero(inside == side) for side in sides]
        self.charts = [Chart(tridiagonal, shifts[inside == side], node.depth, mirrored=side) for side in sides]

    def after(self, steps: int) -> Enclosure:
        """The enclosure after this many steps, which must not be fewer than at the last call."""
        for chart in self.charts:
            chart.advance_to(steps)
        return Enclosure.joined([chart.enclosure(self.node) for chart in self.charts], self.places)

    def anti_gauss(self, steps: int) -> np.ndarray:
        """The averaged anti-Gauss rule that this many steps give. Call it before `after` for the same count."""
        rules = []
        for chart in self.charts:
            chart.advance_to(steps - 1)
            rule = chart.fraction.anti_gauss(chart.tridiagonal.steps[steps - 1])
            rules.append(chart.factor[:, None, None] * rule[1:])
        return np.concatenate(rules)[np.argsort(np.concatenate(self.places))]


def _at_floor(enclosure: Enclosure) -> np.ndarray:
    return np.isfinite(enclosure.radius) & (enclosure.entry_radius <= 1e-3 * enclosure.entry_rounding).all(axis=(1, 2))


def enclose(
    tridiagonal: Tridiagonal,
    shifts: np.ndarray,
    node: Node,
    *,
    enough: Callable[[Enclosure, np.ndarray], np.ndarray] | None = None,
) -> Enclosure:
    """F at the shifts. Now and then those that have reached the rounding floor leave, so easy shifts cost little.

    So do those for which `enough` is true, given their enclosure and their places among the shifts.
    """
    steps, parts, places = len(tridiagonal.steps), [], []
    sweep = Sweep(tridiagonal, shifts, node)
    for chart, active in zip(sweep.charts, sweep.places, strict=True):
        look = 16 if len(active) > 8 else steps
        while True:
            chart.advance_to(look)
            enclosure = chart.enclosure(node)
            done = _at_floor(enclosure) | (look >= steps)
            if enough is not None and not done.all():
                done |= enough(enclosure, active)
            parts.append(enclosure[done])
            places.append(active[done])
            if done.all():
                break
            chart.keep(~done)
            active, look = active[~done], look + max(16, look // 3)
    return Enclosure.joined(parts, places)
