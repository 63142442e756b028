"""Where to fix the node of the Gauss-Radau rule, and whether T has shown that A is not semidefinite.

The rule is an upper bound only if its fixed node ν lies below the spectrum of the Lanczos matrix T. The paper takes
ν = 0, but rounding gives T slightly negative eigenvalues when A is singular. So we factor T + dI for several trial
depths d. If all its pivots are positive, −d is below the spectrum. The node is the highest −d that is safely so.

With a lowest eigenvalue ℓ, read A − ℓI and T − ℓI. See "Gauss and Gauss-Radau" in docs/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.tridiagonal import Tridiagonal

INDEFINITE = 1e-8
"""An eigenvalue of T below about −INDEFINITE·‖T‖ is more than rounding, or a file with few digits, can explain."""
FIRST_DEPTH = 4
"""The least trial depth, in units of a step's rounding ρ‖A‖."""
DEPTH_RATIO = 8.0
"""Each trial depth is this many times the one before."""
DEPTH_COUNT = 14
"""So many trial depths reach from rounding to about ‖A‖/100."""
DEPTH_MARGIN = DEPTH_RATIO + 1
"""The node is over this many times as deep as any trial that failed. So it skips the first trial that passed."""


@dataclass(frozen=True)
class Node:
    """The fixed node, and the errors of the run that were measured on the way to it."""

    depth: float
    """−ν for the node ν, or inf if no node is safe."""
    deflation_error: float
    """2d of (M8): the norm of a change in A that accounts for the directions that deflation dropped."""
    measured_error: float
    """a of (M8): the largest measured error of any step."""
    negative_eigenvalue: float
    """A negative number that the least eigenvalue of T is known to be under, if A is indefinite; else 0."""


class RadauNodeSearch:
    """Finds the node for a growing T. Each step is factored once, however often the node is asked for."""

    def __init__(self, tridiagonal: Tridiagonal) -> None:
        self._tridiagonal = tridiagonal
        self.depths = FIRST_DEPTH * tridiagonal.rounding * tridiagonal.span * DEPTH_RATIO ** np.arange(DEPTH_COUNT)
        """The trial depths."""
        self.is_definite = np.ones(DEPTH_COUNT, bool)
        """For each, whether T + dI has been positive definite so far."""
        no_ports = tridiagonal.r0[:, :0]
        self._fraction = Fraction(no_ports, self.depths, lowest=tridiagonal.lowest)
        self._dropped = 0.0
        self._measured_error = 0.0

    def node(self) -> Node:
        """The node for all the steps that T has now."""
        self.factor_new_steps()
        # The next α is at most ‖A‖, so a Schur complement well above that would make the next pivot negative.
        largest_schur = np.einsum("kjj->kj", self._fraction.schur).max(axis=1, initial=0)
        self.is_definite &= largest_schur <= 2 * self._tridiagonal.span + self.depths
        return self.chosen(self.is_definite)

    def factor_new_steps(self) -> None:
        """Test the pivots of the steps that T has gained since the last call."""
        for step in self._tridiagonal.steps[self._fraction.levels :]:
            self._dropped = float(np.hypot(self._dropped, step.dropped))
            self._measured_error = max(self._measured_error, step.measured_error)
            with np.errstate(all="ignore"):
                self._fraction.advance(step)
            self.is_definite &= (self._fraction.pivots > 0).all(axis=1)

    def chosen(self, passed: np.ndarray) -> Node:
        """The node, given which of the trial depths have passed."""
        deflation_error = 2 * self._dropped
        perturbation = deflation_error + self._measured_error
        deepest_failure = float(self.depths[~passed].max(initial=0))
        excusable = max(INDEFINITE * self._tridiagonal.span / DEPTH_RATIO, 10 * perturbation)
        if deepest_failure > excusable:
            return Node(np.inf, deflation_error, self._measured_error, negative_eigenvalue=-deepest_failure)
        is_safe = (self.depths >= perturbation) & (self.depths > DEPTH_MARGIN * deepest_failure)
        depth = float(self.depths[is_safe].min(initial=np.inf))
        return Node(depth, deflation_error, self._measured_error, negative_eigenvalue=0.0)
