"""How much of each step's noise reaches the solution, in a file of format 1 that has a pole. No run makes one now.

In air the error of the solves climbs by many digits once rounding has excited the gradient fields there. By then the
solution's coordinates yᵢ are small, so the largest error of any step would overstate the damage by as many digits.
"""

from __future__ import annotations

import numpy as np

from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.tridiagonal import Step


class WeightedNoise:
    """Σᵢ ηᵢ‖yᵢ‖² and Σᵢ ηᵢ²‖yᵢ‖² for each shift and port, where y = (T + zI)⁻¹E₁R₀ and ηᵢ is the noise of step i.

    Each floor adds P·X to y, for a direction P, so the sums follow from PᴴηP and Pᴴηy with no y stored.
    """

    def __init__(self, fraction: Fraction) -> None:
        count, width = fraction.schur.shape[:2]
        self._fraction = fraction
        self.sums = np.zeros((2, count, fraction.ports))
        self._directions = np.zeros((2, count, width, width), complex)
        self._overlaps = np.zeros((2, count, width, fraction.ports), complex)

    def advance(self, step: Step) -> None:
        """Call this just before the fraction takes the same step."""
        fraction, inverse = self._fraction, np.linalg.inv(self._fraction.pivot(step))
        x = inverse @ fraction.residual[:, :, : fraction.ports]
        coupling = inverse @ (-step.beta.T if fraction.mirrored else step.beta.T)
        weights = np.array([step.measured_error, step.measured_error**2])[:, None, None, None]
        directions = self._directions + weights * np.eye(len(step.alpha))
        overlaps = self._overlaps + directions @ x
        self.sums += (x.conj() * (self._overlaps + overlaps)).real.sum(axis=2)
        back = coupling.conj().swapaxes(1, 2)
        self._directions, self._overlaps = back @ directions @ coupling, -back @ overlaps

    def keep(self, which: np.ndarray) -> None:
        self.sums, self._directions, self._overlaps = (
            part[:, which] for part in (self.sums, self._directions, self._overlaps)
        )
