"""The boxes and layers of a medium, and whether a grid's cells do them justice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from blockquad.errors import InputError
from blockquad.grids.grid import AXES, Grid, finite

MISSHAPEN = 1.25
"""A region whose cells have this many times its volume, or that much less, gets a warning."""

Span = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Box:
    """A region of a `Medium` whose faces follow the axes.

    Parameters
    ----------
    value : float or sequence of float
        The conductivity in S/m, or the resistivity in Ω·m if the Medium says so. It is one number,
        [horizontal, vertical] or [x, y, z].
    x, y, z : pair of float, optional
        [low, high] along each axis, in m. By default the box has no end along that axis.

    Examples
    --------
    >>> import blockquad as bq
    >>> reservoir = bq.Box(0.01, x=(-500, 500), y=(-500, 500), z=(-1100, -1000))
    """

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
        """Tell which points are inside.

        Parameters
        ----------
        centres : sequence of ndarray
            The points' x, y and z in m, which broadcast against each other.

        Returns
        -------
        ndarray of bool
            In the smallest shape that broadcasts to theirs.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> print(bq.Box(1.0, x=(0, 2)).covers([np.array([1, 3]), np.array(0)]))
        [ True False]
        """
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
    """A region of a `Medium` between two parallel planes.

    Parameters
    ----------
    value : float or sequence of float
        The conductivity in S/m, or the resistivity in Ω·m if the Medium says so. It is one number,
        [horizontal, vertical] or [x, y, z]. A dipping layer must be isotropic.
    top, bottom : float, optional
        The heights at which the planes cross x = y = 0, in m. By default the layer has no end on that side.
    dip : float, default 0
        By how many degrees the planes descend towards `azimuth`.
    azimuth : float, default 0
        In degrees from x towards y.

    Examples
    --------
    >>> import blockquad as bq
    >>> air = bq.Layer(1e-8, bottom=0)
    >>> clay = bq.Layer(0.1, top=-35, bottom=-50, dip=5)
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
        """Tell which points are inside.

        Parameters
        ----------
        centres : sequence of ndarray
            The points' x, y and z in m, which broadcast against each other.

        Returns
        -------
        ndarray of bool
            In the smallest shape that broadcasts to theirs.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> print(bq.Layer(1.0, top=0).covers([np.array(0), np.array(0), np.array([-1, 1])]))
        [ True False]
        """
        x, y, z = centres
        if self.dip:
            z = z + sindg(self.dip) / cosdg(self.dip) * (x * cosdg(self.azimuth) + y * sindg(self.azimuth))
        return (self.bottom <= z) & (z <= self.top)


Region = Box | Layer


def spans_of(region: Region) -> tuple[Span, ...] | None:
    """Along x, y and z; None for a layer that dips."""
    if isinstance(region, Box):
        return region.x, region.y, region.z
    return None if region.dip else (UNBOUNDED, UNBOUNDED, (region.bottom, region.top))


def normal_of(layer: Layer) -> np.ndarray:
    """n, with the layer where bottom ≤ n·(x, y, z) ≤ top."""
    slope = sindg(layer.dip) / cosdg(layer.dip)
    return np.array([slope * cosdg(layer.azimuth), slope * sindg(layer.azimuth), 1.0])


def misfits(grid: Grid, regions: Sequence[Region], *, is_blended: bool) -> list[str]:
    """A warning for each region that the cells lose or distort."""
    found = []
    advice = "; set blend = true, or put its faces on cell boundaries"
    for index, region in enumerate(regions):
        name = f"{type(region).__name__.lower()} {sum(type(other) is type(region) for other in regions[:index])}"
        if (ratio := _taken(grid, region)) is None:
            found.append(f"{name} lies outside the grid, and so has no effect; z points up")
        elif ratio == 0 and not is_blended:
            found.append(f"{name} covers no cell centre, and so has no effect{advice}")
        elif not (is_blended or 1 / MISSHAPEN <= ratio <= MISSHAPEN):
            found.append(f"the cells that {name} takes have {ratio:.3g} times its volume{advice}")
        elif isinstance(region, Layer) and region.dip and not is_blended:
            widths = [np.median(widths[core]) for widths, core in zip(grid.widths, grid.core, strict=True)]
            if region.top - region.bottom < np.max(np.abs(normal_of(region)) * widths):
                found.append(f"{name} dips and is thinner than a cell, so its cells have gaps; set blend = true")
    return found


def _taken(grid: Grid, region: Region) -> float | None:
    """The volume of its cells over its own within the grid; None if it has none. A dipping layer's counts as right."""
    if (spans := spans_of(region)) is None:
        assert isinstance(region, Layer)
        ends = np.sort([n * nodes[[0, -1]] for n, nodes in zip(normal_of(region), grid.nodes, strict=True)]).sum(axis=0)
        return 1.0 if region.top > ends[0] and region.bottom < ends[1] else None
    ratios = []
    for (low, high), nodes, centres, widths in zip(spans, grid.nodes, grid.centres, grid.widths, strict=False):
        if (own := min(high, nodes[-1]) - max(low, nodes[0])) <= 0:
            return None
        ratios.append(widths[(low <= centres) & (centres <= high)].sum() / own)
    return math.prod(ratios)


def by_axis(parts: Sequence[Any]) -> tuple[Any, Any, Any]:
    """Isotropic, VTI or tri-axial values, as those along x, y and z."""
    return parts[0], parts[1 if len(parts) == 3 else 0], parts[-1]


def _region_value(value: Any) -> tuple[float, float, float]:
    array = np.atleast_1d(finite(value, "value"))
    if array.shape not in [(1,), (2,), (3,)]:
        raise InputError(f"value must be one number, [horizontal, vertical] or [x, y, z], not {array.size} numbers")
    if array.min() <= 0:
        raise InputError(f"value is {array.min():g}, but must be positive; air is 1e-8 S/m, or 1e8 Ω·m")
    return by_axis(array.tolist())


def _span(span: Any, name: str) -> Span:
    try:
        low, high = map(float, span)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"{name} must be [low, high] with low < high, not {span!r}")
    return low, high
