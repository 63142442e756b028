"""A second bound for Bᵀexp(−tA)B: the Gauss rule from T's eigenvalues, with the error of a polynomial approximation.

The usual answer at a time t is a sum of resolvents along a contour. Its rounding bound is relative to exp(−tℓ), for
the lowest eigenvalue ℓ of A. The rounding bound here is relative to the square root of that. This is what the weak
entries of a network's exponential need, and the late times of ports that miss the lowest modes.

The Gauss rule of m steps is exact for polynomials of a degree below 2m between two ports, and below m for a passive
receiver. So its error is at most twice the rest of the Chebyshev series of exp(−tλ): (M10) of docs/method.md.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ive

from blockquad.quadrature import spectrum
from blockquad.quadrature.enclosure import Enclosure, best_of, outer, spectral_norm, symmetrise_ports
from blockquad.quadrature.node import Node
from blockquad.quadrature.queries import Query, Times
from blockquad.quadrature.tridiagonal import Tridiagonal

LARGEST_ORDER = 600
"""Only the steps up to this order of T are used, since each convergence check may need its eigenvectors."""


@np.errstate(all="ignore")
def sharpened(by_contour: Enclosure, query: Query, tridiagonal: Tridiagonal, node: Node) -> Enclosure:
    """At each time, the better of the contour's answer and this one. Other queries, and ℓ = 0, keep their answer."""
    applies = isinstance(query, Times) and tridiagonal.lowest != 0 and tridiagonal.steps and node.depth < np.inf
    if not applies:
        return by_contour
    most_steps = max(1, LARGEST_ORDER // len(tridiagonal.r0))
    bound = _ChebyshevBound(tridiagonal.truncated(most_steps), node, query.points)
    least_truncation = bound.truncation_bound(most_steps)
    if not (spectral_norm(least_truncation) < by_contour.error).any():
        return by_contour

    value, entry_radius, entry_rounding = bound.gauss_rule(least_truncation)
    by_polynomial = Enclosure(
        centre=value,
        gauss=value,
        radau=by_contour.radau,
        radius=spectral_norm(entry_radius),
        entry_radius=entry_radius,
        entry_rounding=entry_rounding,
        diagonal_bound=by_contour.diagonal_bound,
    )
    is_better = (by_polynomial.error < by_contour.error)[:, None, None]
    return replace(best_of([by_polynomial, by_contour]), gauss=np.where(is_better, value, by_contour.gauss))


class _ChebyshevBound:
    """The Gauss rule and its bounds at k times, for p ports and q passive receivers."""

    def __init__(self, tridiagonal: Tridiagonal, node: Node, times: np.ndarray) -> None:
        self._tridiagonal = tridiagonal
        self._node = node
        self._times = times[:, None]
        # The spectrum lies between these two, even after rounding.
        lower_end = tridiagonal.lowest - node.depth
        upper_end = max(tridiagonal.norm, lower_end) + node.depth
        self._peak = np.exp(-self._times * lower_end)
        """k×1; the largest value of exp(−tλ) on that interval."""
        self._half_width = self._times * (upper_end - lower_end) / 2
        """k×1; h of (M10)."""
        self._output_norms = tridiagonal.output_norms()
        self._port_norms = np.broadcast_to(self._output_norms[: tridiagonal.ports], (len(times), tridiagonal.ports))

    def truncation_bound(self, steps: int) -> np.ndarray:
        """k×(p+q)×p; (M10) after so many steps."""
        is_port = np.arange(len(self._output_norms)) < self._tridiagonal.ports
        remainders = np.where(is_port, self._remainder(2 * steps), self._remainder(steps))
        return outer(remainders * self._output_norms, self._port_norms)

    def gauss_rule(self, least_truncation: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value; the part of each entry's error that more steps remove; and the part that stays.

        `least_truncation` is the truncation bound at the most steps that are ever used, so it stays.
        """
        tridiagonal = self._tridiagonal
        steps = len(tridiagonal.steps)
        rule = spectrum.gauss(tridiagonal, semidefinite=False)
        decays = np.exp(-self._times * rule.nodes)
        value = (rule.outputs * decays[:, None]) @ rule.inputs
        symmetrise_ports(value)

        # The length of x(t) = exp(−tA)b is at most the computed one, plus its rounding, plus its truncation error.
        perturbation = tridiagonal.rounding * tridiagonal.span + self._node.deflation_error + self._node.measured_error
        change = tridiagonal.rounding + self._times * perturbation
        computed_lengths = np.hypot.reduce(decays[:, :, None] * rule.inputs, axis=1)
        lasting_lengths = computed_lengths + change * self._peak * self._port_norms
        length_errors = self._remainder(steps) * self._port_norms

        lasting = self._rounding_bound(change, lasting_lengths, self._peak) + least_truncation + np.finfo(float).tiny
        removable = (self.truncation_bound(steps) - least_truncation).clip(0)
        removable = removable + self._rounding_bound(change, length_errors, 0 * self._peak)
        return value, removable, lasting

    def _remainder(self, degree: int) -> np.ndarray:
        """k×1; twice the Chebyshev series from this degree on. A geometric series bounds its terms."""
        if self._tridiagonal.exact:
            return 0 * self._peak
        ratio = self._half_width / (degree + np.hypot(degree, self._half_width))
        return 4 * self._peak * ive(degree, self._half_width) / (1 - ratio)

    def _rounding_bound(self, change: np.ndarray, port_lengths: np.ndarray, receiver_decay: np.ndarray) -> np.ndarray:
        """A change E in A moves entry jk by ∫xⱼ(τ)ᵀExₖ(t − τ)dτ over 0 ≤ τ ≤ t. `change` is about t‖E‖.

        The product of the two lengths is convex in τ, so its values at the two ends bound it. At the time t, a port's x
        has the given length, and a receiver's has its first length times `receiver_decay`.
        """
        receiver_lengths = receiver_decay * self._tridiagonal.receiver_norms
        at_start = outer(change * self._output_norms, port_lengths)
        at_end = outer(change * np.hstack([port_lengths, receiver_lengths]), self._port_norms)
        return at_start + at_end
