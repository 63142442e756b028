"""An operator keeps its own copy of the cells, since an inversion goes on to change the caller's in place."""

from __future__ import annotations

import weakref
import zlib
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from blockquad.grids.grid import Grid
from blockquad.grids.medium import Medium, distinct_parts


def frozen(medium: Medium) -> Medium:
    """With read-only copies of its arrays. Axes that share one array share the copy."""
    copies = {id(part): _frozen(part) for part in distinct_parts(medium)}
    if isinstance(medium.background, tuple):
        return replace(medium, background=tuple(copies[id(part)] for part in medium.background))
    return replace(medium, background=copies[id(medium.background)])


def _frozen(part: Any) -> Any:
    if not isinstance(part, np.ndarray):
        return part
    copy = np.array(part)
    copy.flags.writeable = False
    return copy


class Originals:
    """The caller's arrays, watched for changes but not kept alive."""

    def __init__(self, conductivity: Any) -> None:
        background = conductivity.background if isinstance(conductivity, Medium) else conductivity
        parts = background if isinstance(background, list | tuple) else [background]
        self._watched = [_WatchedView(part) for part in parts if isinstance(part, np.ndarray)]

    def have_changed(self) -> bool:
        return any(view.has_changed() for view in self._watched)


class _WatchedView:
    """It follows the array that owns the memory, since a view such as `sigma.reshape(...)` is soon gone."""

    def __init__(self, view: np.ndarray) -> None:
        owner = view
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if not owner.flags.forc:
            owner = view
        self._owner = weakref.ref(owner)
        self._layout: dict[str, Any] | None = None
        """Where the view lies in the owner's memory. None if it is the owner."""
        if owner is not view:
            offset = view.ctypes.data - owner.ctypes.data
            self._layout = {"shape": view.shape, "dtype": view.dtype, "offset": offset, "strides": view.strides}
        self._checksum = _checksum(view)

    def has_changed(self) -> bool:
        owner = self._owner()
        if owner is None:
            return False
        view = owner if self._layout is None else np.ndarray(buffer=owner, **self._layout)
        return _checksum(view) != self._checksum


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.asarray(array).ravel(order="K").view(np.uint8).data)


def signature(grid: Grid, medium: Medium, mu: float) -> np.ndarray:
    """A few numbers that differ if the earths do, and agree to rounding if only their last digits differ."""
    cells = [part for part in distinct_parts(medium) if isinstance(part, np.ndarray)]
    logarithms = [_log_sum(values) for values in (*grid.widths, *cells)]
    regions = [np.hstack(astuple(region)) for region in medium.regions]
    return np.hstack([mu, medium.resistivity, medium.blend, grid.origin, *logarithms, *regions])


def _log_sum(values: np.ndarray) -> float:
    """The sum of the logarithms, with a weight that differs from cell to cell."""
    total = np.log(values)
    for length in reversed(values.shape):
        total = np.einsum("...i,i", total, 2 + np.cos(np.arange(length)))
    return float(total)
