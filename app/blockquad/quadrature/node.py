"""Where to fix the Radau node, and whether T has shown that A is not semidefinite."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.tridiagonal import Tridiagonal

INDEFINITE = 1e-8
"""An eigenvalue of T below about −INDEFINITE·‖T‖ is more than rounding, or a file with few digits, can explain."""


@dataclass(frozen=True)
class Node:
    depth: float
    """−ν for the node ν, or inf if no node is safe."""
    dropped: float
    """The norm of a change in the operator that accounts for deflation."""
    noise: float
    """The largest of any step."""
    negative_eigenvalue: float
    """A negative number that the least eigenvalue of T − lowest is known to be under, or 0 if there is none."""


class RadauNodeSearch:
    """Finds the node for a growing T.

    The paper puts it at 0, but rounding gives T slightly negative eigenvalues when A is singular. So we factor T + dI
    for a ladder of depths d, and take the node −d from the first rung that is safely below them.
    """

    def __init__(self, tridiagonal: Tridiagonal) -> None:
        self._tridiagonal = tridiagonal
        self._depths = 4 * tridiagonal.rounding * tridiagonal.span * 8.0 ** np.arange(14)
        sides = (False,) if tridiagonal.pole is None else (False, True)
        self._fractions = [
            Fraction(tridiagonal.r0[:, :0], self._depths, mirrored=side, lowest=tridiagonal.lowest) for side in sides
        ]
        self._positive = np.ones(len(self._depths), bool)
        self._dropped = self._noise = 0.0

    def node(self) -> Node:
        """The node for all the steps that T has now."""
        for step in self._tridiagonal.steps[self._fractions[0].floors :]:
            self._dropped = float(np.hypot(self._dropped, step.dropped))
            self._noise = max(self._noise, step.measured_error)
            for fraction in self._fractions:
                with np.errstate(all="ignore"):
                    fraction.advance(step)
                self._positive &= (fraction.pivots > 0).all(axis=1)
        # The next α is at most ‖A‖, so a Schur complement above that would make the next pivot negative.
        taken = np.einsum("kjj->kj", self._fractions[0].schur).max(axis=1, initial=0)
        self._positive &= (taken <= 2 * self._tridiagonal.span + self._depths) | (self._tridiagonal.pole is not None)
        perturbation = 2 * self._dropped + self._noise
        failed = float(self._depths[~self._positive].max(initial=0))
        if failed > max(INDEFINITE * self._tridiagonal.span / 8, 10 * perturbation):
            return Node(np.inf, 2 * self._dropped, self._noise, -failed)
        safe = self._depths[(self._depths >= perturbation) & (self._depths > 9 * failed)]
        return Node(float(safe.min(initial=np.inf)), 2 * self._dropped, self._noise, 0.0)
