"""Shifts, frequencies and times as users give and read them."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from blockquad.errors import InputError

KINDS = {"shifts": "shift", "frequencies": "frequency", "times": "time"}
"""The keyword for each kind of point, and its singular."""
SMALLEST = 1e-80
LARGEST = 1e80


def checked_points(values: ArrayLike, name: str, *, real: bool, signed: bool = False) -> np.ndarray:
    """A flat copy of the values, which is real if all of them are. `real` ones may be negative only if `signed`."""
    try:
        points = np.array(values, complex)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r}") from None
    if points.ndim > 1:
        raise InputError(f"{name} must be a flat list, not an array of shape {points.shape}")
    points = points.reshape(-1)

    is_bad = ~np.isfinite(points)
    wanted = "finite and off (-inf, 0), where the response has its poles"
    if real:
        is_bad |= points.imag != 0
        wanted = "finite and real"
    if real and not signed:
        is_bad |= points.real < 0
        wanted = "finite, and positive or 0"
    if is_bad.any():
        culprit = points[is_bad][0]
        raise InputError(f"{name} must be {wanted}, but one is {culprit if culprit.imag else culprit.real:g}")

    sizes = np.abs(points)
    is_extreme = ((sizes < SMALLEST) & (sizes > 0)) | (sizes > LARGEST)
    if is_extreme.any():
        raise InputError(f"{name} must lie between 1e-80 and 1e80 in size, but one is {sizes[is_extreme][0]:g}")
    return points if points.imag.any() else points.real.copy()


def spelled(point: complex, *, digits: int | None = None) -> str:
    """As the command line takes it, such as 0.05, 0.1i or -1+2i. It is exact unless `digits` is given."""

    def number(value: float) -> str:
        return f"{value:.{digits}g}" if digits else repr(float(value)).removesuffix(".0")

    if point.imag == 0:
        return number(point.real)
    imaginary = number(point.imag) + "i"
    if point.real == 0:
        return imaginary
    return number(point.real) + ("+" if point.imag > 0 else "") + imaginary
