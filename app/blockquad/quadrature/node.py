"""Where to fix the Radau node, and whether T has shown that A is not semidefinite."""

from __future__ import annotations

import numpy as np

from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.tridiagonal import Tridiagonal

INDEFINITE = 1e-8
"""An eigenvalue of T below −INDEFINITE·‖T‖ is more than rounding, or a file with few digits, can explain."""


class RadauNode:
    """Follows a growing T.

    The paper puts the node at 0, but rounding gives T slightly negative eigenvalues when A is singular. So we factor
    T + dI for a ladder of depths d, and take the node −d from the first rung that is safely below them.
    """

    def __init__(self, tridiagonal: Tridiagonal) -> None:
        self._tridiagonal = tridiagonal
        self._depths = 4 * tridiagonal.rounding * tridiagonal.norm * 8.0 ** np.arange(14)
        sides = (False,) if tridiagonal.pole is None else (False, True)
        self._ladders = [Fraction(tridiagonal.r0[:, :0], self._depths, mirrored=side) for side in sides]
        self._positive = np.ones(len(self._depths), bool)
        self._dropped = self._solve_error = 0.0

    def catch_up(self) -> RadauNode:
        """Take in the steps that were added since the last call."""
        for step in self._tridiagonal.steps[self._ladders[0].floors :]:
            self._dropped += step.dropped
            self._solve_error = max(self._solve_error, step.solve_error)
            for ladder in self._ladders:
                with np.errstate(all="ignore"):
                    ladder.advance(step)
                self._positive &= (ladder.pivots > 0).all(axis=1)
        return self

    @property
    def perturbation(self) -> float:
        """The norm of a change in the operator that accounts for deflation and for the errors of the solves."""
        return 2 * self._dropped + 4 * self._solve_error

    @property
    def depth(self) -> float:
        """−ν for the node ν, or inf if no node is safe."""
        failed = self._depths[~self._positive].max(initial=0)
        safe = self._depths[(self._depths >= self.perturbation) & (self._depths > 9 * failed)]
        return float(safe[0]) if len(safe) and not self.negative_eigenvalue else np.inf

    @property
    def negative_eigenvalue(self) -> float:
        """A number below zero that T's least eigenvalue is known to be under, or 0 if T may be semidefinite."""
        failed = float(self._depths[~self._positive].max(initial=0))
        return -failed if 8 * failed > max(INDEFINITE * self._tridiagonal.norm, 80 * self.perturbation) else 0.0
