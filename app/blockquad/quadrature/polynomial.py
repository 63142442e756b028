"""exp(−tA) from the eigenvalues of T, bounded by how well polynomials approximate it.

The contour's floor is relative to exp(−t·lowest). This one is relative to the root of that, which is what the weak
entries of a network's exp(W) need, and the late times of ports that miss the lowest modes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ive

from blockquad.quadrature import spectrum
from blockquad.quadrature.enclosure import Enclosure, best_of, outer, spectral_norm
from blockquad.quadrature.node import Node
from blockquad.quadrature.queries import Query, Times
from blockquad.quadrature.tridiagonal import Tridiagonal

LARGEST_ORDER = 600
"""Only the steps up to this order are used."""


@np.errstate(all="ignore")
def sharpened(found: Enclosure, query: Query, tridiagonal: Tridiagonal, node: Node) -> Enclosure:
    """At each time, the better of the contour's answer and this one."""
    if not (isinstance(query, Times) and tridiagonal.lowest and tridiagonal.steps and node.depth < np.inf):
        return found
    most = max(1, LARGEST_ORDER // len(tridiagonal.r0))
    tridiagonal = tridiagonal.truncated(most)
    times, ports, steps = query.points[:, None], tridiagonal.ports, len(tridiagonal.steps)
    bottom = tridiagonal.lowest - node.depth
    growth, reach = np.exp(-times * bottom), times * (max(tridiagonal.norm, bottom) + node.depth - bottom) / 2
    lengths = np.append(np.linalg.norm(tridiagonal.r0[:, :ports], axis=0), tridiagonal.receiver_norms)
    is_port = np.arange(len(lengths)) < ports

    def missed(degree: int) -> np.ndarray:
        """Twice the Chebyshev series from this degree on. The rule is exact for all that comes before."""
        ratio = reach / (degree + np.hypot(degree, reach))
        return 0 * growth if tridiagonal.exact else 4 * growth * ive(degree, reach) / (1 - ratio)

    ends = np.broadcast_to(lengths[:ports], (len(times), ports))
    entry_radius, stays = (outer(np.where(is_port, missed(2 * m), missed(m)) * lengths, ends) for m in (steps, most))
    if not (spectral_norm(stays) < found.error).any():
        return found

    rule = spectrum.gauss(tridiagonal, semidefinite=False)
    decays = np.exp(-times * rule.nodes)
    value = (rule.outputs * decays[:, None]) @ rule.inputs
    value[:, :ports] = (value[:, :ports] + value[:, :ports].swapaxes(1, 2)) / 2
    # A change E in A moves an entry by ∫xⱼ(τ)ᵀExₖ(t − τ)dτ, and the product of the two lengths is convex in τ.
    change = tridiagonal.rounding + times * (tridiagonal.rounding * tridiagonal.span + node.dropped + node.noise)
    seen = np.hypot.reduce(decays[:, :, None] * rule.inputs, axis=1) + change * growth * ends

    def moved(late: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        return outer(change * lengths, late) + outer(change * np.hstack([late, receivers * lengths[ports:]]), ends)

    entry_rounding = moved(seen, growth) + stays + np.finfo(float).tiny
    entry_radius = (entry_radius - stays).clip(0) + moved(missed(steps) * ends, 0 * growth)
    ours = Enclosure(
        value, value, found.radau, spectral_norm(entry_radius), entry_radius, entry_rounding, found.diagonal_bound
    )
    wins = (ours.error < found.error)[:, None, None]
    return replace(best_of([ours, found]), gauss=np.where(wins, value, found.gauss))
