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
    one, other = sorted((receiver, source), key=lambda port: isinstance(port, Loop))
    if isinstance(one, Loop):
        assert isinstance(other, Loop)
        reach = np.linalg.norm(middle(one) - middle(other)) + np.sqrt(one.area + other.area)
        value, size = _between_loops(one, other), 1 / (4 * np.pi * reach**3)
    else:
        field = _field(other, np.array(one.at))
        value, size = field @ one.direction, np.linalg.norm(field)
    return float(value * moment_of(source)) if null * size < abs(value) < np.inf else np.nan


def reference_field(receiver: Dipole | Loop, source: Dipole | Loop) -> float:
    """The H that a reading in ppm is relative to: the primary, or for a null-coupled pair that of coplanar coils.

    That is how conductivity meters give their perpendicular coils. NaN for a pair that touches.
    """
    if not np.isnan(field := primary(receiver, source)):
        return field
    one, other = sorted((receiver, source), key=lambda port: isinstance(port, Loop))
    if isinstance(other, Loop) and isinstance(one, Dipole):
        starts, ends = _sides(other)
        normal = np.cross(starts - starts[0], ends - starts[0]).sum(axis=0)
        if cancels(other):
            return np.nan
        return primary(replace(one, direction=normal, moment=None), other) / moment_of(other) * moment_of(source)
    distance = np.linalg.norm(middle(receiver) - middle(source))
    radii = [np.linalg.norm(port.points - middle(port), axis=1).max() for port in (receiver, source)]
    return float(-moment_of(source) / (4 * np.pi * distance**3)) if distance > sum(radii) else np.nan


def _sides(loop: Loop) -> tuple[np.ndarray, np.ndarray]:
    return np.array(loop.points), np.roll(loop.points, -1, axis=0)


def _field(port: Dipole | Loop, at: np.ndarray) -> np.ndarray:
    """Per unit moment."""
    if isinstance(port, Dipole):
        offset = at - port.at
        distance = np.linalg.norm(offset)
        return (3 * offset * (offset @ port.direction) / distance**2 - port.direction) / (4 * np.pi * distance**3)
    start, end = (ends - at for ends in _sides(port))
    near, far = np.linalg.norm([start, end], axis=2)
    return (
        (near + far)
        / (near * far * (near * far + (start * end).sum(axis=1)))
        @ np.cross(start, end)
        / (4 * np.pi * port.area)
    )


def _between_loops(one: Loop, other: Loop) -> float:
    """Neumann's formula, with the inner integral in closed form."""
    import scipy.integrate  # It is slow to import, and seldom needed.

    (starts, ends), (firsts, lasts) = _sides(one), _sides(other)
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
