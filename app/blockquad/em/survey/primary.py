"""The magnetic coupling of coils and loops in free space, in closed form. Readings in ppm are relative to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blockquad.em.survey.ports import Dipole, Loop, cancels, moment_of
from blockquad.grids.ports import middle

PRIMARY_ERROR = 1e-8
"""Relative."""
NULL = 1e-6
"""A pair is null-coupled if it has less than this share of the field that it would have if it were turned."""


@np.errstate(all="ignore")
def primary(receiver: Dipole | Loop, source: Dipole | Loop, *, null: float = NULL) -> float:
    """H in A/m; NaN for a pair that touches, or is null-coupled by that share."""
    smaller, larger = _dipole_first(receiver, source)
    if isinstance(smaller, Loop):
        assert isinstance(larger, Loop)
        reach = np.linalg.norm(middle(smaller) - middle(larger)) + np.sqrt(smaller.area + larger.area)
        coupling = _between_loops(smaller, larger)
        if_turned = 1 / (4 * np.pi * reach**3)
    else:
        field = _field(larger, np.array(smaller.at))
        coupling = field @ smaller.direction
        if_turned = np.linalg.norm(field)
    return float(coupling * moment_of(source)) if null * if_turned < abs(coupling) < np.inf else np.nan


def reference_field(receiver: Dipole | Loop, source: Dipole | Loop) -> float:
    """The H that a reading in ppm is relative to: the primary, or for a null-coupled pair that of coplanar coils.

    That is how conductivity meters give their perpendicular coils. NaN for a pair that touches.
    """
    if not np.isnan(field := primary(receiver, source)):
        return field
    smaller, larger = _dipole_first(receiver, source)
    if isinstance(smaller, Dipole) and isinstance(larger, Loop):
        if cancels(larger):
            return np.nan
        starts, ends = _sides(larger)
        normal = np.cross(starts - starts[0], ends - starts[0]).sum(axis=0)
        coplanar = replace(smaller, direction=normal, moment=None)
        return primary(coplanar, larger) / moment_of(larger) * moment_of(source)
    distance = np.linalg.norm(middle(receiver) - middle(source))
    radii = [np.linalg.norm(port.points - middle(port), axis=1).max() for port in (receiver, source)]
    return float(-moment_of(source) / (4 * np.pi * distance**3)) if distance > sum(radii) else np.nan


def _dipole_first(one: Dipole | Loop, other: Dipole | Loop) -> tuple[Dipole | Loop, Dipole | Loop]:
    """By reciprocity the order does not matter, and the field at a point is the easier to find."""
    return (other, one) if isinstance(one, Loop) and isinstance(other, Dipole) else (one, other)


def _sides(loop: Loop) -> tuple[np.ndarray, np.ndarray]:
    """The start and the end of each."""
    return np.array(loop.points), np.roll(loop.points, -1, axis=0)


def _field(port: Dipole | Loop, at: np.ndarray) -> np.ndarray:
    """H per unit moment: that of a dipole, or Biot and Savart's law for each straight side."""
    if isinstance(port, Dipole):
        offset = at - port.at
        distance = np.linalg.norm(offset)
        return (3 * offset * (offset @ port.direction) / distance**2 - port.direction) / (4 * np.pi * distance**3)
    to_start, to_end = (corners - at for corners in _sides(port))
    a, b = np.linalg.norm([to_start, to_end], axis=2)
    factors = (a + b) / (a * b * (a * b + (to_start * to_end).sum(axis=1)))
    return factors @ np.cross(to_start, to_end) / (4 * np.pi * port.area)


def _between_loops(one: Loop, other: Loop) -> float:
    """Neumann's formula, with the inner integral in closed form."""
    import scipy.integrate  # It is slow to import, and seldom needed.

    (starts, ends) = _sides(one)
    (firsts, lasts) = _sides(other)
    lengths = np.linalg.norm(lasts - firsts, axis=1)
    parallel = np.nan_to_num((ends - starts) @ (lasts - firsts).T / lengths)

    def potential(share: float) -> float:
        points = (starts + share * (ends - starts))[:, None]
        around = np.linalg.norm(points - firsts, axis=2) + np.linalg.norm(points - lasts, axis=2)
        return float(np.sum(parallel * 2 * np.arctanh(lengths / around)))

    if not np.isfinite([potential(share) for share in (0.3, 0.6)]).all():
        return np.nan
    total, error, *_ = scipy.integrate.quad(potential, 0, 1, epsabs=0, epsrel=1e-9, limit=200, full_output=True)
    return total / (4 * np.pi * one.area * other.area) if error < PRIMARY_ERROR * abs(total) else np.nan
