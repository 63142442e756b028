"""Enclose F(s) from a projection, whatever its solves did. docs/pole.md derives the formulas.

With σ = s/s₀ and c = σ − 1, K + sM is G + cW. In a basis that is orthonormal in G, W has its spectrum in [0, 1].
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from blockquad.quadrature import contour, spectrum
from blockquad.quadrature.enclosure import Enclosure, outer, spectral_norm
from blockquad.quadrature.node import INDEFINITE
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.queries import Query, Times
from blockquad.quadrature.tridiagonal import EPS, ROUNDING

NUMBERS_AT_A_TIME = 1 << 21


class Galerkin:
    """The model after all of a projection's steps, in the eigenvectors of its T."""

    def __init__(self, projection: Projection) -> None:
        self.projection, self._rows = projection, projection.ports + projection.receivers
        order, count = projection.order, len(projection.gram)
        # A triangular factor keeps the blocks nested.
        lower = np.linalg.cholesky(projection.gram)
        whitening = scipy.linalg.solve_triangular(lower, np.eye(count), lower=True) if count else lower
        self._mass, outputs = whitening @ projection.mass @ whitening.T, projection.outputs @ whitening.T
        self.nodes, self._vectors = np.linalg.eigh(self._mass[:order, :order])
        self._coordinates = whitening[:order, :order].T @ self._vectors
        """The eigenvectors in the columns of V."""
        self._whitening = whitening
        self._whitened, self._outputs = outputs, outputs[:, :order] @ self._vectors
        self._coupling = self._mass[order:, :order] @ self._vectors
        self._errors = np.minimum(projection.errors, 2)  # No column of the operator is longer than 1.
        self._mode_errors = self._errors @ np.abs(self._coordinates)

        noise = (
            2 * projection.rounding * np.linalg.norm(projection.magnitudes) * np.linalg.norm(projection.flux_magnitudes)
        )
        noise += projection.slack * projection.magnitudes.max(initial=0) ** 2
        under, over = -self.nodes.min(initial=0), self.nodes.max(initial=1) - 1
        self._depths = 4 * ROUNDING + 9 * under, 4 * ROUNDING + 9 * over + noise
        """How far rounding may put the spectrum below 0, and above 1."""
        entries = 100 * EPS * projection.magnitudes[:order].max(initial=0) ** 2  # A singular K has been rounded too.
        self.is_indefinite = bool(under > INDEFINITE or over > max(INDEFINITE, 10 * noise, entries))

    def answer(self, query: Query) -> Enclosure:
        """A pole is what reaches late times, so its model gets the rule with the lowest floor too."""
        query = replace(query, sizes=(*contour.SIZES, contour.DENSE)) if isinstance(query, Times) else query
        return query.answer(self.enclose(query.shifts()))

    def enclose(self, shifts: np.ndarray) -> Enclosure:
        step = max(1, NUMBERS_AT_A_TIME // (self._rows * (len(self._mass) + 1)))
        return Enclosure.joined([self._enclose(shifts[at : at + step]) for at in range(0, len(shifts), step)])

    def solution(self, shift: complex) -> np.ndarray:
        """(K + sM)⁻¹B in the columns of V."""
        sigma = shift / self.projection.pole
        return self._coordinates @ (self._outputs[: self.projection.ports] / (1 - self.nodes + sigma * self.nodes)).T

    def ritz(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """W's eigenvalues on all the blocks, its eigenvectors in V's columns, and the ports and receivers in those.

        The last block has been solved for too, so whatever needs no bound may as well use it.
        """
        nodes, vectors = np.linalg.eigh(self._mass)
        return nodes, self._whitening.T @ vectors, self._whitened[: self._rows] @ vectors

    def influence(self, shifts: np.ndarray) -> np.ndarray:
        """What an error of 1 in solving for each column of the last block would add to the residual, relative to it.

        One row for each shift and port.
        """
        with np.errstate(all="ignore"):
            sigma, pivots, _, residuals = self._solved(shifts)
            c, order = sigma[:, None, None] - 1, self.projection.order
            schur = np.eye(len(self._coupling)) + c * self._mass[order:, order:]
            schur -= c**2 * (self._coupling / pivots[:, None]) @ self._coupling.T
            scaled, least, _ = self._whitened_residuals(sigma, pivots, residuals)
            added = np.abs(c * residuals @ np.linalg.pinv(np.nan_to_num(schur))) / np.sqrt(least / 2)[:, None, None]
            ratios = added / np.linalg.norm(scaled, axis=2, keepdims=True)
        return np.nan_to_num(ratios, posinf=0).reshape(-1, len(self._coupling))

    def gauss(self, *, steps: int | None = None, last_beta: float = 1.0) -> spectrum.Spectrum:
        """With the last block's coupling to the others multiplied by `last_beta`. It has rows for all the outputs."""
        ends = np.append(0, np.cumsum(self.projection.widths))
        steps = self.projection.steps if steps is None else steps
        matrix, last = self._mass[: ends[steps], : ends[steps]].copy(), ends[max(steps - 1, 0)]
        matrix[last:, :last] *= last_beta
        return self._rule(matrix, semidefinite=last_beta == 1 and not self.is_indefinite)

    def radau(self) -> spectrum.Spectrum:
        """With its fixed nodes at λ = 0."""
        matrix, order, top = self._mass.copy(), self.projection.order, 1 + self._depths[1]
        tail = (self._coupling / (top - self.nodes)) @ self._coupling.T
        matrix[order:, order:] = top * np.eye(len(tail)) - tail
        return self._rule(matrix, semidefinite=True)

    def _rule(self, matrix: np.ndarray, *, semidefinite: bool) -> spectrum.Spectrum:
        nodes, vectors = np.linalg.eigh(matrix)
        outputs = self._whitened[:, : len(matrix)] @ vectors
        return spectrum.unshifted(spectrum.Spectrum(nodes, outputs, outputs.T), self.projection.pole, semidefinite)

    def _solved(self, shifts: np.ndarray) -> tuple[np.ndarray, ...]:
        """σ, the pivots 1 + cθ, the solutions [shift, row, θ], and the residuals' parts along the last block."""
        projection, sigma = self.projection, shifts / self.projection.pole
        pivots = 1 - self.nodes + sigma[:, None] * self.nodes
        solutions = self._outputs[: self._rows] / pivots[:, None]
        residuals = (1 - sigma)[:, None, None] * (solutions[:, : projection.active] @ self._coupling.T)
        return sigma, pivots, solutions, residuals + self._whitened[: projection.active, projection.order :]

    def _whitened_residuals(
        self, sigma: np.ndarray, pivots: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Z = P^(−½)r, for a P below the turned Schur complement; the floor of P; and the Radau rule's complement."""
        size, c = np.abs(sigma)[:, None], sigma[:, None] - 1
        is_far, depth = size >= 1, np.where(size >= 1, *self._depths)
        base = (np.minimum(1, size) - np.abs(1 - size) * depth).clip(1e-300)
        gaps = np.where(is_far, self.nodes, 1 - self.nodes) + depth
        ends = np.abs(np.where(is_far, 1 - c * depth, sigma[:, None] + c * depth)) ** 2
        gains = (base * np.abs(c) ** 2 + np.abs(1 - size) * ends / gaps) / np.abs(pivots) ** 2
        # The solves' errors couple the modes to the unseen space too, at some cost to the gain. Less is safe.
        kept = np.minimum(1, base * np.minimum(1e10, 1 / self._mode_errors**2) / gains)
        by_columns = np.sqrt((kept * gains) @ (self._coordinates**2).T) @ self._errors
        leak = np.minimum(by_columns**2, (kept * gains) @ self._mode_errors**2)
        kept = np.nan_to_num(kept * base / (base + 2 * leak[:, None]))

        def through(weights: np.ndarray) -> np.ndarray:
            return (self._coupling * np.nan_to_num(weights, posinf=0, neginf=0)[:, None]) @ self._coupling.T

        values, vectors = np.linalg.eigh(through(kept * gains))
        cosine = _half_turn(sigma).real[:, None]
        scaled = residuals @ vectors / np.sqrt(cosine * (base + values.clip(0)))[:, None]
        tail = through(kept * np.where(is_far, c, -sigma[:, None] * c) / (gaps * pivots))
        return (
            scaled,
            (cosine * base)[:, 0],
            tail + np.where(is_far, 1, sigma[:, None])[:, None] * np.eye(tail.shape[1]),
        )

    @np.errstate(all="ignore")
    def _enclose(self, shifts: np.ndarray) -> Enclosure:
        projection, rows, order = self.projection, self._rows, self.projection.order
        ports, active, rounding = projection.ports, projection.active, projection.rounding
        sigma, pivots, solutions, residuals = self._solved(shifts)
        z, least, complement = self._whitened_residuals(sigma, pivots, residuals)
        size, c = np.abs(sigma)[:, None], np.abs(sigma - 1)[:, None]
        bounded = (least > 4 * (self._depths[1] + size[:, 0] * self._depths[0])) & np.isfinite(z).all(axis=(1, 2))
        z[~bounded], complement[~bounded] = 0, np.eye(complement.shape[1])

        # Rounding, from the sizes of the solutions' coordinates in V.
        y, lengths = np.abs(solutions @ self._coordinates.T), np.linalg.norm(solutions, axis=2)
        sizes, fluxes = y @ projection.magnitudes[:order], y @ projection.flux_magnitudes[:order]
        masses = np.sqrt(1 + size) * (y @ np.sqrt(np.abs(np.diag(projection.mass))[:order]))
        spreads = projection.output_magnitudes[:rows, :order]
        floor = outer(sizes, fluxes[:, :ports]) + outer(fluxes, sizes[:, :ports]) + outer(masses, masses[:, :ports])
        floor = rounding * (floor + spreads @ y[:, :ports].swapaxes(1, 2) + y @ spreads[:ports].T)
        eigen = ROUNDING * (1 + c * self.nodes.max(initial=0)) * lengths
        floor += outer(eigen, lengths[:, :ports])

        # The part of the residuals that is not known, in the units of Z: the solves' errors, and rounding again.
        last = [np.linalg.norm(part[order:]) for part in (projection.magnitudes, projection.flux_magnitudes)]
        unknown = rounding * (last[0] * fluxes + last[1] * sizes + np.sqrt(1 + size) * masses) + eigen
        unknown += rounding * projection.output_magnitudes[:rows, order:].sum(axis=1)
        unknown = projection.start_errors + (unknown + c * (y @ self._errors))[:, :active]
        unknown /= np.sqrt(least / 2)[:, None]
        whole = np.hypot(np.linalg.norm(z, axis=2), unknown)

        in_g, in_w = projection.receiver_norms[:, active - ports :]
        reach = np.minimum(in_g / np.sqrt(least)[:, None], in_w * np.sqrt(np.minimum(1, 1 / size) / least[:, None]))
        stays = outer(np.hstack([unknown, reach]), unknown[:, :ports])
        error = outer(np.hstack([whole / 2, reach]), whole[:, :ports])
        error[:, :active] += stays[:, :active] / 2
        entry_radius, entry_rounding = np.maximum(error - stays, 0), stays + floor

        def both(count: int) -> tuple[np.ndarray, np.ndarray]:
            hidden = np.linalg.norm(unknown[:, :count], axis=1)
            return np.hypot(spectral_norm(z[:, :count]), hidden), hidden

        (all_whole, all_hidden), (own_whole, own_hidden) = both(active), both(ports)
        passive = np.linalg.norm(reach, axis=1)
        total = np.hypot((all_whole * own_whole + all_hidden * own_hidden) / 2, passive * own_whole)
        radius = np.maximum(total - np.hypot(all_hidden, passive) * own_hidden, 0)

        gauss = solutions @ self._outputs[:ports].T
        centre, radau, ball = gauss.copy(), gauss.copy(), z @ z[:, :ports].swapaxes(1, 2)
        centre[:, :active] += _half_turn(sigma).conj()[:, None, None] * ball / 2
        # On the real axis the Radau rule is raised by what the solves may hide, so that it stays an upper bound.
        ball[:, range(ports), range(ports)] += ports * unknown[:, :ports] ** 2
        tail = residuals @ np.linalg.solve(complement, residuals[:, :ports].swapaxes(1, 2))
        radau[:, :active] += np.where((sigma.imag == 0)[:, None, None], ball, tail)
        radau[~bounded] = np.nan
        for rule in (centre, gauss, radau):
            rule[:, :ports] = (rule[:, :ports] + rule[:, :ports].swapaxes(1, 2)) / 2
        own = np.abs(np.einsum("kjn,jn->kj", solutions[:, :active], self._outputs[:active]))
        ceiling = np.hstack([own + 2 * whole**2, reach**2]) * 1.01
        bounded &= np.isfinite(entry_rounding).all(axis=(1, 2))
        for bound in (radius, entry_radius, entry_rounding, ceiling):
            bound[~bounded] = np.inf
        return Enclosure(centre, gauss, radau, radius, entry_radius, entry_rounding, ceiling)


def _half_turn(sigma: np.ndarray) -> np.ndarray:
    """exp(i·arg σ/2). Near the negative axis the cosine of half the angle would lose its digits; the root does not."""
    return np.sqrt(sigma / np.abs(sigma) + 0j)
