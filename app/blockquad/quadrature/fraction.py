"""The matrix S-fraction of T_m, advanced one floor at a time for many shifts at once.

The floors are those of the block LDLᵀ factorisation of T + zI, unscaled. The Stieltjes parameters describe the same
fraction (see `stieltjes`), but their scaling turns singular when the spectrum has a gap.
"""

from __future__ import annotations

import numpy as np

from blockquad.quadrature.tridiagonal import Step


class Fraction:
    """The state after m floors at k shifts z. With b = βₘ₊₁, q passive receivers and r rows in b:

    gauss     k×(p+q)×p   the Gauss rule F_m, with the receivers' rows below the ports'
    schur     k×r×r       b (T_m + zI)⁻¹ₘₘ bᵀ, what the floors so far take from the next pivot
    residual  k×r×(p+q)   Y in its first p columns: the residual of the m-step solution is Qₘ₊₁Y

    With `mirrored` the fraction is that of I − T, and with `lowest` that of T − lowest·I.
    """

    def __init__(
        self, start: np.ndarray, shifts: np.ndarray, *, receivers: int = 0, mirrored: bool = False, lowest: float = 0.0
    ) -> None:
        width, self.ports = start.shape
        self.shifts = shifts
        self.mirrored, self._lowest = mirrored, lowest
        self.floors = 0
        self.gauss = np.zeros((len(shifts), self.ports + receivers, self.ports), shifts.dtype)
        self.schur = np.zeros((len(shifts), width, width), shifts.dtype)
        self.residual = np.zeros((len(shifts), width, self.ports + receivers), shifts.dtype)
        self.residual[:, :, : self.ports] = start
        self.pivots = np.ones((len(shifts), width), shifts.dtype)
        """The scalar pivots of the last floor."""
        self.growth = np.zeros(len(shifts))
        """The largest entry of |L||D||Lᵀ| so far, which scales the rounding. It is kept only for Re z < 0: elsewhere it
        stays near ‖T‖ + |z|."""
        self._may_grow = np.iscomplexobj(shifts) and bool((shifts.real < 0).any())

    def advance(self, step: Step) -> None:
        """Eliminate one block row. One scalar pivot at a time keeps it symmetric, and so as stable as Cholesky."""
        (below, width), ports = step.beta.shape, self.ports
        panel = np.empty((len(self.shifts), width, width + below + self.residual.shape[2]), self.shifts.dtype)
        panel[:, :, :width] = self.pivot(step)
        panel[:, :, width : width + below] = -step.beta.T if self.mirrored else step.beta.T
        panel[:, :, width + below :] = self.residual
        if self.residual.shape[2] > ports:
            panel[:, :, width + below + ports :] += step.receiver_projections.T
        for j in range(width - 1):
            row = panel[:, j, j + 1 :]
            multipliers = row[:, : width - j - 1] / panel[:, j, j, None]
            panel[:, j + 1 :, j + 1 :] -= multipliers[:, :, None] * row[:, None, :]
        self.pivots = np.einsum("kjj->kj", panel[:, :, :width])
        rest = panel[:, :, width:]
        products = rest.swapaxes(1, 2) @ (rest[:, :, : below + ports] * (1 / self.pivots)[:, :, None])
        self.schur = products[:, :below, :below]
        self.residual = -products[:, below:, :below].swapaxes(1, 2)
        self.gauss += products[:, below:, below:]
        if self._may_grow:
            sizes = np.triu(np.abs(panel[:, :, : width + below])) ** 2 / np.abs(self.pivots)[:, :, None]
            np.maximum(self.growth, sizes.sum(axis=1).max(axis=1), out=self.growth)
        self.floors += 1

    def anti_gauss(self, step: Step) -> np.ndarray:
        """The mean of F_m and of the Gauss rule with one more `step` and βₘ₊₁ multiplied by √2."""
        left = self.residual.copy()
        left[:, :, self.ports :] += step.receiver_projections.T / 2
        pivot = self.pivot(step) - self.schur
        return self.gauss + left.swapaxes(1, 2) @ np.linalg.solve(pivot, self.residual[:, :, : self.ports])

    def keep(self, which: np.ndarray) -> None:
        """Go on with the chosen shifts only."""
        self.shifts, self.gauss, self.growth = self.shifts[which], self.gauss[which], self.growth[which]
        self.schur, self.residual = self.schur[which], self.residual[which]

    def pivot(self, step: Step) -> np.ndarray:
        """The block pivot of the next floor."""
        identity = np.eye(len(step.alpha))
        pivot = (identity - step.alpha if self.mirrored else step.alpha - self._lowest * identity) - self.schur
        np.einsum("kjj->kj", pivot)[:] += self.shifts[:, None]
        return pivot
