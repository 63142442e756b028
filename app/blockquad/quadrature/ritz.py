"""The Galerkin solution of a shift-and-invert run, in the eigenvectors of its projected matrix.

The run has left a basis V of m + 1 blocks, and small matrices on it (a `Projection`). This file makes the basis
orthonormal, diagonalises the projected matrix once, and then solves for any shifts by divisions alone.
Equation numbers such as (P2) are those of docs/pole.md.

    s₀, ζ, c   the pole, the scaled shift ζ = s/s₀, and c = ζ − 1
    W, G       W = s₀M and G = A + W, so that A + sM = G + cW
    T          VᵀWV on the first m blocks, once V is orthonormal in G
    θᵢ         the eigenvalues of T, or Ritz values. They lie in [0, 1] if A and M are semidefinite.
    β          the rows of VᵀWV that couple block m + 1 to the first m
    R          VᵀB
    δᵢ         a bound on the error of the solve for column i of V

An *output* is a port or a receiver. The *active* outputs are those that are columns of the first block.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from blockquad.quadrature.node import INDEFINITE
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.tridiagonal import EPS, ROUNDING

LARGEST_SOLVE_ERROR = 2
"""No column of G⁻¹WV is longer than 1, so a larger δᵢ, such as inf from a failed solve, can be cut to this."""
LEAST_MARGIN = 4 * ROUNDING
"""How far outside [0, 1] the bound always allows an eigenvalue of G⁻¹W to lie."""
MARGIN_FACTOR = 9
"""If a Ritz value lies outside [0, 1], the bound allows for eigenvalues that lie this many times as far outside."""


class Solutions(NamedTuple):
    """The Galerkin solutions at k shifts."""

    zeta: np.ndarray
    """k; ζ = s/s₀."""
    pivots: np.ndarray
    """k × order; 1 + cθᵢ."""
    y: np.ndarray
    """k × outputs × order; y of (P2), in the eigenvectors of T."""
    residuals: np.ndarray
    """k × active outputs × width of block m + 1; r₁ of (P3), the part of the residual that is known."""


class RitzForm:
    """A projection after all of its steps. Its order is the number of columns in the first m blocks."""

    def __init__(self, projection: Projection) -> None:
        order = projection.order
        self.projection = projection
        self.output_count = projection.ports + projection.receivers

        # VᵀGV is close to I, but it is measured and not assumed.
        self.orthonormaliser = _inverse_cholesky_factor(projection.gram)
        """L⁻¹, for VᵀGV = LLᵀ. The basis VL⁻ᵀ is orthonormal in G, and has the same nested blocks as V."""
        self.mass = self.orthonormaliser @ projection.mass @ self.orthonormaliser.T
        """W on all m + 1 blocks of the orthonormal basis."""
        self.outputs = projection.outputs @ self.orthonormaliser.T
        """Rᵀ on all m + 1 blocks of the orthonormal basis."""

        theta, eigenvectors = np.linalg.eigh(self.mass[:order, :order])
        self.theta = theta
        self.ritz_vectors = self.orthonormaliser[:order, :order].T @ eigenvectors
        """The eigenvectors of T, as combinations of the stored columns of V."""
        self.ritz_outputs = self.outputs[:, :order] @ eigenvectors
        """Rᵀ in the eigenvectors of T."""
        self.beta = self.mass[order:, :order] @ eigenvectors
        """β in the eigenvectors of T."""

        self.solve_errors = np.minimum(projection.errors, LARGEST_SOLVE_ERROR)
        """δᵢ, for each stored column."""
        self.ritz_solve_errors = self.solve_errors @ np.abs(self.ritz_vectors)
        """The same bound for each eigenvector of T."""

        excess_below = -theta.min(initial=0)
        excess_above = theta.max(initial=1) - 1
        stiffness_error = _stiffness_error(projection)
        self.margin_below_zero = LEAST_MARGIN + MARGIN_FACTOR * excess_below
        """How far rounding may put the spectrum of G⁻¹W below 0."""
        self.margin_above_one = LEAST_MARGIN + MARGIN_FACTOR * excess_above + stiffness_error
        """How far it may put it above 1, which stands for the eigenvalue 0 of A."""

        # The entries of a singular A were rounded before the run began, and that too can make it slightly indefinite.
        input_rounding = 100 * EPS * projection.magnitudes[:order].max(initial=0) ** 2
        excusable = max(INDEFINITE, 10 * stiffness_error, input_rounding)
        self.is_indefinite = bool(excess_below > INDEFINITE or excess_above > excusable)
        """Whether a Ritz value lies further outside [0, 1] than rounding can explain."""

    def solve(self, shifts: np.ndarray) -> Solutions:
        """(P2) and (P3) at each shift."""
        active = self.projection.active
        zeta = shifts / self.projection.pole
        pivots = 1 - self.theta + zeta[:, None] * self.theta  # 1 + cθ, in a form that keeps the digits of a small ζ
        y = self.ritz_outputs[: self.output_count] / pivots[:, None]
        coupled = (1 - zeta)[:, None, None] * (y[:, :active] @ self.beta.T)  # −cβy
        residuals = coupled + self.outputs[:active, self.projection.order :]
        return Solutions(zeta, pivots, y, residuals)


def _inverse_cholesky_factor(gram: np.ndarray) -> np.ndarray:
    lower = np.linalg.cholesky(gram)
    if len(gram) == 0:
        return lower
    return scipy.linalg.solve_triangular(lower, np.eye(len(gram)), lower=True)


def _stiffness_error(projection: Projection) -> float:
    """How far below 0 the measured VᵀAV may reach, though A counts as semidefinite."""
    magnitudes = projection.magnitudes
    rounding = 2 * projection.rounding * np.linalg.norm(magnitudes) * np.linalg.norm(projection.flux_magnitudes)
    return rounding + projection.slack * magnitudes.max(initial=0) ** 2
