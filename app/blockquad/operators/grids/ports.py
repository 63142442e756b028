"""Where a grid operator is driven and observed. A port sends and receives with the same weights.

Every port has unit moment: 1 A·m if it is electric and 1 A·m² if it is magnetic, whatever its length or area.
"""

from __future__ import annotations

import reprlib
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import cosdg, sindg

from blockquad.errors import InputError
from blockquad.operators.grids.grid import AXES, finite


@dataclass(frozen=True)
class Point:
    """A unit point source of 2D diffusion at (x, y)."""

    at: Any
    _: KW_ONLY
    name: str | None = None
    kind: ClassVar[str] = "point"

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", _position(self.at, 2))

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        return (self.at,)


@dataclass(frozen=True)
class Dipole:
    """A point dipole at (x, y, z). `direction` is as for `unit_vector`, and is kept as a unit vector."""

    at: Any
    direction: Any
    _: KW_ONLY
    name: str | None = None
    kind: ClassVar[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", _position(self.at, 3))
        object.__setattr__(self, "direction", unit_vector(self.direction))

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        return (self.at,)

    @classmethod
    def triaxial(cls, at: Any, axis: Any = "z", *, name: str | None = None) -> list[Dipole]:
        """A tool's three orthogonal dipoles, in the right-handed order x′, y′, z′, whose names end in x, y and z.

        z′ is `axis`. y′ is level, along z × z′, and x′ = y′ × z′. For the default axis they are x, y and z.
        """
        z = np.array(unit_vector(axis))
        y = np.array(unit_vector([-z[1], z[0], 0] if z[:2].any() else "y"))
        frame = zip(AXES, (np.cross(y, z), y, z), strict=True)
        return [cls(at, direction, name=None if name is None else name + letter) for letter, direction in frame]


class MagneticDipole(Dipole):
    """A small coil. As a receiver it gives H along its direction."""

    kind = "magnetic"


class ElectricDipole(Dipole):
    """A short grounded wire. As a receiver it gives E along its direction."""

    kind = "electric"


@dataclass(frozen=True)
class Wire:
    """A wire through two or more points, grounded at both ends. As a receiver it gives the mean E along itself."""

    points: Any
    _: KW_ONLY
    name: str | None = None
    kind: ClassVar[str] = "electric"

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", _path(self.points, 2))
        if self.points[0] == self.points[-1]:
            raise InputError("the wire ends where it starts; give two different ends, or make it a loop")

    @property
    def length(self) -> float:
        """In m. Multiply by it, and by the current, for the fields of a real wire."""
        return float(np.linalg.norm(np.diff(self.points, axis=0), axis=1).sum())


@dataclass(frozen=True)
class Loop:
    """A closed wire through three or more points, whose moment follows their order by the right-hand rule.

    As a receiver it gives the mean H through itself.
    """

    points: Any
    _: KW_ONLY
    name: str | None = None
    kind: ClassVar[str] = "magnetic"

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", _path(self.points, 3))
        if self.area <= 1e-12 * np.ptp(self.points, axis=0).max() ** 2:
            raise InputError("the loop encloses no net area; give its corners in order around it")

    @property
    def area(self) -> float:
        """In m². Multiply by it, and by the current and the turns, for the fields of a real loop."""
        corners = np.subtract(self.points, self.points[0])
        return float(np.linalg.norm(np.cross(corners[:-1], corners[1:]).sum(axis=0))) / 2


Port = Point | Dipole | Wire | Loop


def unit_vector(direction: Any) -> tuple[float, ...]:
    """From "x", "-z" and the like, [azimuth from x towards y, elevation] in degrees, or a vector [x, y, z]."""
    if isinstance(direction, str):
        named = {
            sign + name: float(sign + "1") * np.eye(3)[AXES.index(name)] for sign in ("", "+", "-") for name in AXES
        }
        vector = named.get(direction.strip().lower().replace("−", "-"), np.zeros(3))
    else:
        vector = finite(direction, "direction")
    if vector.shape == (2,):
        azimuth, elevation = vector
        vector = np.array([cosdg(azimuth) * cosdg(elevation), sindg(azimuth) * cosdg(elevation), sindg(elevation)])
    if vector.shape != (3,) or not vector.any():
        raise InputError(
            'direction must be "x", "y" or "z" with an optional minus, [azimuth, elevation] in degrees, '
            f"or a nonzero vector [x, y, z], not {reprlib.repr(direction)}"
        )
    vector = vector / np.abs(vector).max()
    return tuple((vector / np.linalg.norm(vector) + 0.0).tolist())


def _position(at: Any, dimension: int) -> tuple[float, ...]:
    array = finite(at, "a position")
    if array.shape != (dimension,):
        raise InputError(f"a position must be [{', '.join(AXES[:dimension])}], not {reprlib.repr(at)}")
    return tuple(array.tolist())


def _path(points: Any, least: int) -> tuple[tuple[float, ...], ...]:
    array = finite(points, "points")
    if array.ndim != 2 or len(array) < least or array.shape[1] != 3:
        raise InputError(f"points must list at least {least} positions [x, y, z], not {reprlib.repr(points)}")
    return tuple(map(tuple, array.tolist()))
