"""The conductivity of every cell, described without storing it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from blockquad.errors import InputError
from blockquad.grids.air import AIR_CONDUCTIVITY
from blockquad.grids.blend import blended, painted
from blockquad.grids.cells import Cells
from blockquad.grids.grid import Grid, numbers
from blockquad.grids.regions import UNBOUNDED, Box, Layer, by_axis

MU0 = 4e-7 * math.pi
"""The permeability of free space, in H/m."""


@dataclass(frozen=True, eq=False)
class Medium:
    """A background with layers and boxes laid over it; later regions win.

    Values are conductivities in S/m, or resistivities in Ω·m with `resistivity=True`. The background is a number, an
    array with the grid's shape, or a flat array in `discretize`'s order (x fastest, then y, then z upwards). For
    anisotropy give a list of two of those (horizontal, vertical) or three (x, y, z), or `discretize`'s cells × 3 array.

    inactive: values in the background's arrays that mean air, such as [-100, 0, nan].
    blend: average a region into the cells that it cuts, in place of giving it those whose centre it covers.
    """

    background: Any
    regions: Sequence[Box | Layer] = ()
    _: KW_ONLY
    resistivity: bool = False
    inactive: Any = ()
    blend: bool = False

    @classmethod
    def on(cls, grid: Grid, conductivity: Any) -> Medium:
        """A Medium, number or array, checked against `grid` and with one background for each axis, as `at` needs."""
        medium = conductivity if isinstance(conductivity, cls) else cls(conductivity)
        what = "resistivity" if medium.resistivity else "conductivity"
        medium = replace(medium, inactive=_markers(medium.inactive))
        parts = [_on_cells(part, grid, medium) for part in _components(medium.background, grid)]
        for region in medium.regions:
            if not isinstance(region, Box | Layer):
                raise InputError(f"a medium's regions must be Box or Layer, not {type(region).__name__}")
        if len(grid.shape) == 2:
            if len(parts) > 1 or any(len(set(region.value)) > 1 for region in medium.regions):
                raise InputError(f"the {what} of 2D diffusion is one number a cell: it cannot differ by axis")
            if any(isinstance(region, Layer) or region.z != UNBOUNDED for region in medium.regions):
                raise InputError("a 2D grid has the axes x and y: use boxes without z, and no layers")
        background = parts[0] if len(parts) == 1 else by_axis(parts)
        return replace(medium, background=background, regions=tuple(medium.regions))

    def at(self, grid: Grid, axis: int, cells: Sequence[np.ndarray]) -> np.ndarray:
        """σ along `axis`, in S/m, at the cells with these indices, in a shape that broadcasts to theirs."""
        below, sigmas = conductivities(self, axis, cells)
        if self.blend:
            return blended(grid, cells, below, self.regions, sigmas, axis)
        centres = [centre[index] for centre, index in zip(grid.centres, cells, strict=True)]
        return painted(centres, below, self.regions, sigmas)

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
        return np.unique(np.clip([faces - 1, faces, faces + 1], 0, grid.shape[axis] - 1))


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


def conductivities(medium: Medium, axis: int, cells: Sequence[np.ndarray]) -> tuple[np.ndarray, list[float]]:
    """σ along an axis: of the background at these cells, and of each region."""
    values = medium.background[axis] if isinstance(medium.background, tuple) else medium.background
    values = values[tuple(cells)] if values.ndim else values
    return 1 / values if medium.resistivity else values, of_regions(medium, axis)


def of_regions(medium: Medium, axis: int) -> list[float]:
    return [1 / region.value[axis] if medium.resistivity else region.value[axis] for region in medium.regions]


def _markers(inactive: Any) -> tuple[float, ...]:
    markers = inactive if isinstance(inactive, list | tuple | np.ndarray) else [inactive]
    if not all(isinstance(marker, Real) and not isinstance(marker, bool) for marker in markers):
        raise InputError(f"inactive must list the numbers that mean air, such as [-100, 0, nan], not {inactive!r}")
    return tuple(map(float, markers))


def _on_cells(value: Any, grid: Grid, medium: Medium) -> np.ndarray | Cells:
    if isinstance(value, Cells):
        return value
    what, count = "resistivity" if medium.resistivity else "conductivity", math.prod(grid.shape)
    if np.ma.isMaskedArray(value):
        value = value.astype(float).filled(np.nan)
    array = numbers(value, f"the {what}")
    if array.shape == (count,):
        array = array.reshape(grid.shape, order="F")
    if array.shape not in [(), grid.shape]:
        raise InputError(
            f"the {what} has {array.size:,} values in the shape {array.shape}, "
            f"but the grid has {count:,} cells in the shape {grid.shape}"
        )
    return with_air(array, medium)


def with_air(array: np.ndarray, medium: Medium, first_line: int = 0) -> np.ndarray:
    """One number, or cells that begin at this index along y, with air for the inactive ones. Refuses bad values."""
    for marker in medium.inactive if array.ndim else ():
        # A file may have been through single precision.
        if (is_air := np.isclose(array, marker, rtol=1e-6, atol=0, equal_nan=True)).any():
            array = np.where(is_air, 1 / AIR_CONDUCTIVITY if medium.resistivity else AIR_CONDUCTIVITY, array)
    if array.min(initial=1) > 0 and array.max(initial=1) < np.inf:
        return array
    place = np.unravel_index(np.argmin((array > 0) & (array < np.inf)), array.shape)
    what, value = "resistivity" if medium.resistivity else "conductivity", array[place]
    cell = f" in cell {tuple(int(at) + first_line * (axis == 1) for axis, at in enumerate(place))}" if place else ""
    listed = ", ".join(f"{marker:.9g}" for marker in (*medium.inactive, value))
    advice = f". If that value marks air, set inactive = [{listed}]" * bool(place)
    raise InputError(
        f"the {what} is {value:g}{cell}, but must be positive and finite; air is 1e-8 S/m, or 1e8 Ω·m{advice}"
    )


def distinct_parts(medium: Medium) -> list[Any]:
    """Its backgrounds along the axes, each once."""
    return list({id(part): part for part in medium._parts}.values())
