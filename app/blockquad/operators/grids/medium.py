"""The conductivity of every cell, described without storing it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from blockquad.errors import InputError
from blockquad.operators.grids.cells import Cells
from blockquad.operators.grids.grid import AXES, Grid, finite

MU0 = 4e-7 * math.pi
"""The permeability of free space, in H/m."""

Span = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Box:
    """The cells whose centre lies within the spans. `value` is one number, [horizontal, vertical] or [x, y, z]."""

    value: Any
    _: KW_ONLY
    x: Span = UNBOUNDED
    y: Span = UNBOUNDED
    z: Span = UNBOUNDED

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", _region_value(self.value))
        for name in AXES:
            object.__setattr__(self, name, _span(getattr(self, name), name))

    def covers(self, centres: Sequence[np.ndarray]) -> np.ndarray:
        """Which of the points are inside, in the smallest shape that broadcasts to theirs."""
        inside = np.array(True)
        for centre, (low, high) in zip(centres, (self.x, self.y, self.z), strict=False):
            within = (low <= centre) & (centre <= high)
            if not within.any():
                return np.array(False)
            if not within.all():
                inside = inside & within
        return inside


@dataclass(frozen=True)
class Layer:
    """The cells whose centre lies between two parallel planes, which cross x = y = 0 at the heights `top` and `bottom`.

    The planes descend by `dip` degrees towards `azimuth`, which is in degrees from x towards y.
    """

    value: Any
    _: KW_ONLY
    top: float = math.inf
    bottom: float = -math.inf
    dip: float = 0.0
    azimuth: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", _region_value(self.value))
        if not self.bottom < self.top:
            raise InputError(f"top = {self.top:g} must be above bottom = {self.bottom:g}: z points up")
        if not abs(finite([self.dip, self.azimuth], "dip and azimuth")[0]) < 90:
            raise InputError(f"dip must be between -90 and 90 degrees, not {self.dip:g}")
        if self.dip and len(set(self.value)) > 1:
            raise InputError(
                "a dipping layer must be isotropic, since anisotropy follows the axes of the grid; "
                "for dipping anisotropic beds, keep the beds level and tilt the ports"
            )

    def covers(self, centres: Sequence[np.ndarray]) -> np.ndarray:
        """Which of the points are inside, in the smallest shape that broadcasts to theirs."""
        x, y, z = centres
        if self.dip:
            z = z + sindg(self.dip) / cosdg(self.dip) * (x * cosdg(self.azimuth) + y * sindg(self.azimuth))
        return (self.bottom <= z) & (z <= self.top)


@dataclass(frozen=True, eq=False)
class Medium:
    """A background with layers and boxes laid over it; later regions win.

    Values are conductivities in S/m, or resistivities in Ω·m with `resistivity=True`. The background is a number, an
    array with the grid's shape, or a flat array in `discretize`'s order (x fastest, then y, then z upwards). For
    anisotropy give a list of two of those (horizontal, vertical) or three (x, y, z), or `discretize`'s cells × 3 array.
    """

    background: Any
    regions: Sequence[Box | Layer] = ()
    _: KW_ONLY
    resistivity: bool = False

    @classmethod
    def on(cls, grid: Grid, conductivity: Any) -> Medium:
        """A Medium, number or array, checked against `grid` and with one background for each axis, as `at` needs."""
        medium = conductivity if isinstance(conductivity, cls) else cls(conductivity)
        what = "resistivity" if medium.resistivity else "conductivity"
        parts = [_on_cells(part, grid, what) for part in _components(medium.background, grid)]
        for region in medium.regions:
            if not isinstance(region, Box | Layer):
                raise InputError(f"a medium's regions must be Box or Layer, not {type(region).__name__}")
        if len(grid.shape) == 2:
            if len(parts) > 1 or any(len(set(region.value)) > 1 for region in medium.regions):
                raise InputError(f"the {what} of 2D diffusion is one number a cell: it cannot differ by axis")
            if any(isinstance(region, Layer) or region.z != UNBOUNDED for region in medium.regions):
                raise InputError("a 2D grid has the axes x and y: use boxes without z, and no layers")
        background = parts[0] if len(parts) == 1 else _by_axis(parts)
        return replace(medium, background=background, regions=tuple(medium.regions))

    def at(self, grid: Grid, axis: int, cells: Sequence[np.ndarray]) -> np.ndarray:
        """σ along `axis`, in S/m, at the cells with these indices, in a shape that broadcasts to theirs."""
        values = self.background[axis] if isinstance(self.background, tuple) else self.background
        if values.ndim:
            values = values[tuple(cells)]
        centres = [centre[index] for centre, index in zip(grid.centres, cells, strict=True)]
        for region in self.regions:
            inside = region.covers(centres)
            if inside.any():
                values = np.where(inside, region.value[axis], values)
        return 1 / values if self.resistivity else values

    def extremes(self, grid: Grid, lines: slice | None = None) -> tuple[float, float]:
        """The least and the greatest σ of any cell along any axis, or of those with these indices along y."""
        low, high = math.inf, 0.0
        planes, *others = (self._distinct(grid, axis) for axis in range(len(grid.shape)))
        others[0] = others[0] if lines is None else np.arange(lines.start, lines.stop)
        for plane in planes if len(others[0]) else ():
            cells = np.ix_(np.array([plane]), *others)
            for axis in range(len(grid.shape)):
                sigma = self.at(grid, axis, cells)
                low, high = min(low, sigma.min()), max(high, sigma.max())
        return float(low), float(high)

    @property
    def _parts(self) -> list[Any]:
        return list(self.background) if isinstance(self.background, tuple) else [self.background]

    def _distinct(self, grid: Grid, axis: int) -> np.ndarray:
        """Indices along an axis that between them meet every value: the first, and those next to a region's face."""
        if any(part.ndim for part in self._parts) or any(getattr(region, "dip", 0) for region in self.regions):
            return np.arange(grid.shape[axis])
        spans = [(r.x, r.y, r.z)[axis] if isinstance(r, Box) else (r.bottom, r.top) for r in self.regions]
        faces = np.searchsorted(grid.centres[axis], np.ravel([UNBOUNDED, *spans]))
        return np.unique(np.clip([faces, faces + 1], 0, grid.shape[axis] - 1))


def _by_axis(parts: Sequence[Any]) -> tuple[Any, Any, Any]:
    """Isotropic, VTI or tri-axial values, as those along x, y and z."""
    return parts[0], parts[1 if len(parts) == 3 else 0], parts[-1]


def _components(background: Any, grid: Grid) -> list[Any]:
    if isinstance(background, list | tuple) and 1 <= len(background) <= 3:
        is_nested_model = len(background) == grid.shape[0] and np.shape(background[0]) == grid.shape[1:]
        return [background] if is_nested_model else list(background)
    count = math.prod(grid.shape)
    if isinstance(background, np.ndarray) and background.shape != grid.shape:
        if background.shape == (3 * count,):
            return list(background.reshape(3, count))
        if background.shape[-1:] in [(2,), (3,)] and background.shape[:-1] in [(), (count,), grid.shape]:
            return list(np.moveaxis(background, -1, 0))
    return [background]


def _on_cells(value: Any, grid: Grid, what: str) -> np.ndarray | Cells:
    if isinstance(value, Cells):
        return value
    array, count = finite(value, f"the {what}"), math.prod(grid.shape)
    if array.shape == (count,):
        array = array.reshape(grid.shape, order="F")
    if array.shape not in [(), grid.shape]:
        raise InputError(
            f"the {what} has {array.size:,} values in the shape {array.shape}, "
            f"but the grid has {count:,} cells in the shape {grid.shape}"
        )
    check_positive(array, what)
    return array


def check_positive(array: np.ndarray, what: str, first_line: int = 0) -> None:
    """Of one number, or of cells that begin at this index along y."""
    if array.min(initial=1) <= 0:
        place = np.unravel_index(array.argmin(), array.shape)
        cell = f" in cell {tuple(int(at) + first_line * (axis == 1) for axis, at in enumerate(place))}" if place else ""
        raise InputError(f"the {what} is {array.min():g}{cell}, but must be positive; air is 1e-8 S/m, or 1e8 Ω·m")


def _region_value(value: Any) -> tuple[float, float, float]:
    array = np.atleast_1d(finite(value, "value"))
    if array.shape not in [(1,), (2,), (3,)]:
        raise InputError(f"value must be one number, [horizontal, vertical] or [x, y, z], not {array.size} numbers")
    if array.min() <= 0:
        raise InputError(f"value is {array.min():g}, but must be positive; air is 1e-8 S/m, or 1e8 Ω·m")
    return _by_axis(array.tolist())


def _span(span: Any, name: str) -> Span:
    try:
        low, high = map(float, span)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"{name} must be [low, high] with low < high, not {span!r}")
    return low, high


def distinct_parts(medium: Medium) -> list[Any]:
    """Its backgrounds along the axes, each once."""
    return list({id(part): part for part in medium._parts}.values())
