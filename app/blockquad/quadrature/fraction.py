"""The Gauss rule as a matrix continued fraction, advanced one level for each Lanczos step, for many shifts at once.

A run gives B = Q₁R₀ and a block tridiagonal T_m, with αᵢ on its diagonal and βᵢ₊₁ below it. The Gauss rule is
F_m(s) = R₀ᵀE₁ᵀ(T_m + sI)⁻¹E₁R₀. Level i is block row i of the LDLᵀ factorisation of T_m + sI. From Y = R₀, F = 0 and
S = 0, it is (M2) of docs/method.md:

    D = αᵢ + sI − S      F += YᵀD⁻¹Y      Y = −βᵢ₊₁D⁻¹Y      S = βᵢ₊₁D⁻¹βᵢ₊₁ᵀ

The Stieltjes parameters describe the same fraction (see `stieltjes`), but their scaling turns singular when the
spectrum has a gap. So the levels here are not scaled.
"""

from __future__ import annotations

import numpy as np

from blockquad.quadrature.tridiagonal import Step


class Fraction:
    """The state after m levels at k shifts, for p ports, q passive receivers, and r columns in the block Qₘ₊₁.

    `start` is R₀. With `lowest` the fraction is that of T − lowest·I. A passive receiver c is carried as one more
    column of Y, to which each step adds Qᵢᵀc.
    """

    def __init__(self, start: np.ndarray, shifts: np.ndarray, *, receivers: int = 0, lowest: float = 0.0) -> None:
        width, ports = start.shape
        count = len(shifts)
        self.ports = ports
        self.shifts = shifts
        self.levels = 0
        """m."""
        self.gauss = np.zeros((count, ports + receivers, ports), shifts.dtype)
        """k×(p+q)×p; F_m, with the receivers' rows below the ports'."""
        self.schur = np.zeros((count, width, width), shifts.dtype)
        """k×r×r; S, which the levels so far subtract from the next pivot."""
        self.residual = np.zeros((count, width, ports + receivers), shifts.dtype)
        """k×r×(p+q); Y in its first p columns. The residual of the m-step solution is Qₘ₊₁Y."""
        self.residual[:, :, :ports] = start
        self.pivots = np.ones((count, width), shifts.dtype)
        """The scalar pivots in the factorisation of the last D."""
        self.growth = np.zeros(count)
        """k; the largest entry of |L||D||Lᵀ| so far, which scales the rounding. It is kept only if some Re s < 0:
        elsewhere it stays near ‖T‖ + |s|."""
        self._lowest = lowest
        self._may_grow = np.iscomplexobj(shifts) and bool((shifts.real < 0).any())

    def pivot(self, step: Step) -> np.ndarray:
        """k×r×r; D of the next level."""
        pivot = (step.alpha - self._lowest * np.eye(len(step.alpha))) - self.schur
        diagonal = np.einsum("kjj->kj", pivot)  # a view
        diagonal += self.shifts[:, None]
        return pivot

    def advance(self, step: Step) -> None:
        """Add one level, by (M2)."""
        next_width, width = step.beta.shape
        ports = self.ports
        y_start = width + next_width

        # The panel is [D | βᵀ | Y], for each shift.
        panel = np.empty((len(self.shifts), width, y_start + self.residual.shape[2]), self.shifts.dtype)
        panel[:, :, :width] = self.pivot(step)
        panel[:, :, width:y_start] = step.beta.T
        panel[:, :, y_start:] = self.residual
        if self.residual.shape[2] > ports:
            panel[:, :, y_start + ports :] += step.receiver_projections.T

        # Eliminate, so that D = L·diag(pivots)·Lᵀ. Scalar pivots keep this symmetric, and so as stable as Cholesky.
        for j in range(width - 1):
            row = panel[:, j, j + 1 :]
            multipliers = row[:, : width - j - 1] / panel[:, j, j, None]
            panel[:, j + 1 :, j + 1 :] -= multipliers[:, :, None] * row[:, None, :]
        self.pivots = np.einsum("kjj->kj", panel[:, :, :width])

        # The rest of the panel is now L⁻¹[βᵀ | Y]. One product gives all the blocks of [βᵀ | Y]ᵀD⁻¹[βᵀ | Y].
        eliminated = panel[:, :, width:]
        divided = eliminated[:, :, : next_width + ports] * (1 / self.pivots)[:, :, None]
        products = eliminated.swapaxes(1, 2) @ divided
        self.schur = products[:, :next_width, :next_width]
        self.residual = -products[:, next_width:, :next_width].swapaxes(1, 2)
        self.gauss += products[:, next_width:, next_width:]

        if self._may_grow:
            terms = np.triu(np.abs(panel[:, :, :y_start])) ** 2 / np.abs(self.pivots)[:, :, None]
            np.maximum(self.growth, terms.sum(axis=1).max(axis=1), out=self.growth)
        self.levels += 1

    def anti_gauss(self, step: Step) -> np.ndarray:
        """The mean of F_m and of the Gauss rule with one more `step` and βₘ₊₁ multiplied by √2."""
        # That factor doubles S, and YᵀD⁻¹Y, whose half enters the mean. The new receiver projections do not get it.
        outputs = self.residual.copy()
        outputs[:, :, self.ports :] += step.receiver_projections.T / 2
        pivot = self.pivot(step) - self.schur
        return self.gauss + outputs.swapaxes(1, 2) @ np.linalg.solve(pivot, self.residual[:, :, : self.ports])

    def keep(self, which: np.ndarray) -> None:
        """Go on with the chosen shifts only."""
        self.shifts = self.shifts[which]
        self.gauss = self.gauss[which]
        self.schur = self.schur[which]
        self.residual = self.residual[which]
        self.growth = self.growth[which]
