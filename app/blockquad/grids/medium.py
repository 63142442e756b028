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
    """The conductivity of an earth: a background, with layers and boxes laid over it.

    Parameters
    ----------
    background : float, array_like, or list of 2 or 3 of those
        In S/m. An array has the grid's shape, or is flat in discretize's order: x fastest, then y, then z upwards.
        For anisotropy give a list [horizontal, vertical] or [x, y, z], or discretize's array of cells × 3.
    regions : sequence of Box and Layer, optional
        Later ones win. Each takes the cells whose centre it covers, unless `blend` is set.
    resistivity : bool, default False
        All values are resistivities in Ω·m.
    inactive : sequence of float, optional
        Values in the background's arrays that mean air, such as [-100, 0, nan].
    blend : bool, default False
        Average each region into the cells that it cuts.

    Examples
    --------
    >>> import blockquad as bq
    >>> land = bq.Medium(100, [bq.Layer(1e8, bottom=0), bq.Box(1, x=(-20, 20), z=(-40, -20))], resistivity=True)
    >>> bq.Maxwell3D(bq.Grid.padded([12, 12, 12], 10.0), land).contrast()
    100000000.0
    """

    background: Any
    regions: Sequence[Box | Layer] = ()
    _: KW_ONLY
    resistivity: bool = False
    inactive: Any = ()
    blend: bool = False

    @classmethod
    def on(cls, grid: Grid, conductivity: Any) -> Medium:
        """Check a conductivity against a grid, as an operator does.

        Parameters
        ----------
        grid : Grid
        conductivity : Medium, or anything that a Medium takes as its background

        Returns
        -------
        Medium
            With its arrays in the grid's shape, as `at` and `extremes` need them.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> grid = bq.Grid.padded([4, 4])
        >>> medium = bq.Medium.on(grid, bq.Medium(1.0, [bq.Box(5.0, x=(0, 2))]))
        >>> medium.regions[0].value
        (5.0, 5.0, 5.0)
        """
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
        """Give the conductivity of some cells, for a Medium that `on` has made.

        Parameters
        ----------
        grid : Grid
        axis : int
            The direction of the current: 0, 1 or 2.
        cells : sequence of ndarray of int
            The cells' indices along each axis, which broadcast against each other.

        Returns
        -------
        ndarray
            In S/m, in a shape that broadcasts to that of the indices.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> grid = bq.Grid.padded([4, 4])
        >>> medium = bq.Medium.on(grid, bq.Medium(1.0, [bq.Box(5.0, x=(0, 2))]))
        >>> print(medium.at(grid, 0, [np.arange(4), np.array(0)]))
        [1. 1. 5. 5.]
        """
        below, sigmas = conductivities(self, axis, cells)
        if self.blend:
            return blended(grid, cells, below, self.regions, sigmas, axis)
        centres = [centre[index] for centre, index in zip(grid.centres, cells, strict=True)]
        return painted(centres, below, self.regions, sigmas)

    def extremes(self, grid: Grid, lines: slice | None = None) -> tuple[float, float]:
        """Find the least and the greatest conductivity of any cell along any axis, for a Medium that `on` has made.

        Parameters
        ----------
        grid : Grid
        lines : slice, optional
            Look only at the cells with these indices along y.

        Returns
        -------
        low, high : float
            In S/m.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> grid = bq.Grid.padded([4, 4])
        >>> medium = bq.Medium.on(grid, bq.Medium(1.0, [bq.Box(5.0, x=(0, 2))]))
        >>> medium.extremes(grid)
        (1.0, 5.0)
        """
        low = math.inf
        high = 0.0
        planes, *others = (self._distinct(grid, axis) for axis in range(len(grid.shape)))
        others[0] = others[0] if lines is None else np.arange(lines.start, lines.stop)
        for plane in planes if len(others[0]) else ():
            cells = np.ix_(np.array([plane]), *others)
            for axis in range(len(grid.shape)):
                sigma = self.at(grid, axis, cells)
                low = min(low, sigma.min())
                high = max(high, sigma.max())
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
    """Each region's conductivity along an axis, in S/m."""
    return [1 / region.value[axis] if medium.resistivity else region.value[axis] for region in medium.regions]


def _markers(inactive: Any) -> tuple[float, ...]:
    markers = inactive if isinstance(inactive, list | tuple | np.ndarray) else [inactive]
    if not all(isinstance(marker, Real) and not isinstance(marker, bool) for marker in markers):
        raise InputError(f"inactive must list the numbers that mean air, such as [-100, 0, nan], not {inactive!r}")
    return tuple(map(float, markers))


def _on_cells(value: Any, grid: Grid, medium: Medium) -> np.ndarray | Cells:
    if isinstance(value, Cells):
        return value
    what = "resistivity" if medium.resistivity else "conductivity"
    count = math.prod(grid.shape)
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
    what = "resistivity" if medium.resistivity else "conductivity"
    value = array[place]
    cell = f" in cell {tuple(int(at) + first_line * (axis == 1) for axis, at in enumerate(place))}" if place else ""
    listed = ", ".join(f"{marker:.9g}" for marker in (*medium.inactive, value))
    advice = f". If that value marks air, set inactive = [{listed}]" if place else ""
    raise InputError(
        f"the {what} is {value:g}{cell}, but must be positive and finite; air is 1e-8 S/m, or 1e8 Ω·m{advice}"
    )


def distinct_parts(medium: Medium) -> list[Any]:
    """Its backgrounds along the axes, each once."""
    return list({id(part): part for part in medium._parts}.values())
