"""The sources and receivers of a Maxwell problem. A port sends and receives with the same weights.

A port with no `current` or `moment` has unit moment: 1 A·m if it is electric and 1 A·m² if it is magnetic, whatever
its length or area. With a `height`, its positions are [x, y] and lie that far above the ground.
"""

from __future__ import annotations

import reprlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import cosdg, sindg

from blockquad.errors import InputError, warn
from blockquad.grids.grid import AXES, finite
from blockquad.grids.ports import POSITION_FORMS, Point, Port, checked_position

CLOSING_GAP = 1e-6
"""A path is closed if its ends are nearer than this share of its size. That covers angles in single precision."""
CLOSING_ROUNDINGS = 8
"""Or nearer than so many roundings of its coordinates, which is more for a small loop far from the origin."""


@dataclass(frozen=True)
class Dipole:
    """A point dipole at (x, y, z). `direction` is as for `unit_vector`, and is kept as a unit vector."""

    at: Any
    direction: Any
    _: KW_ONLY
    name: str | None = None
    height: float | None = None
    moment: float | None = None
    kind: ClassVar[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", checked_position(self.at, _dimension(self)))
        _check_strength(self, "moment")
        object.__setattr__(self, "direction", unit_vector(self.direction))

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        """Its one position, as a path."""
        return (self.at,)

    @classmethod
    def triaxial(
        cls,
        at: Any,
        axis: Any = "z",
        *,
        name: str | None = None,
        height: float | None = None,
        moment: float | None = None,
    ) -> list[Dipole]:
        """Make a tool's three orthogonal dipoles, in the right-handed order x′, y′, z′.

        z′ is `axis`. y′ is level, along z × z′, and x′ = y′ × z′. For the default axis they are x, y and z.

        Parameters
        ----------
        at : array_like, shape (3,)
            Their position, in m.
        axis : str or array_like, default "z"
            A direction, in any form that a dipole takes.
        name : str, optional
            The names are this with x, y and z appended.
        height, moment : float, optional
            As for each dipole.

        Returns
        -------
        list
            Three dipoles of this class.

        Examples
        --------
        >>> import blockquad as bq
        >>> [coil.name for coil in bq.MagneticDipole.triaxial([0, 0, -50], [0, 60], name="T")]
        ['Tx', 'Ty', 'Tz']
        """
        z = np.array(unit_vector(axis))
        y = np.array(unit_vector([-z[1], z[0], 0] if z[:2].any() else "y"))
        frame = zip(AXES, (np.cross(y, z), y, z), strict=True)
        return [
            cls(at, direction, name=None if name is None else name + letter, height=height, moment=moment)
            for letter, direction in frame
        ]


class MagneticDipole(Dipole):
    """A small coil. As a receiver it gives H along its direction, in A/m.

    Parameters
    ----------
    at : array_like, shape (3,)
        Its position [x, y, z], in m.
    direction : str or array_like
        "x", "-z" and the like; [azimuth from x towards y, elevation] in degrees; or a vector [x, y, z].
    name : str, optional
        For tables, plots and `Model.names`.
    height : float, optional
        In m above the ground, or below it if negative. Positions are then [x, y].
    moment : float, optional
        As a source, in A·m². By default 1.

    Examples
    --------
    >>> import blockquad as bq
    >>> bq.MagneticDipole([0, 0], "z", height=30).direction
    (0.0, 0.0, 1.0)
    """

    kind = "magnetic"


class ElectricDipole(Dipole):
    """A short grounded wire. As a receiver it gives E along its direction, in V/m.

    Parameters
    ----------
    at : array_like, shape (3,)
        Its position [x, y, z], in m.
    direction : str or array_like
        "x", "-z" and the like; [azimuth from x towards y, elevation] in degrees; or a vector [x, y, z].
    name : str, optional
        For tables, plots and `Model.names`.
    height : float, optional
        In m above the ground, or below it if negative. Positions are then [x, y].
    moment : float, optional
        As a source, in A·m. By default 1.

    Examples
    --------
    >>> import blockquad as bq
    >>> bq.ElectricDipole([0, 0, -1000], [90, 0], moment=800).direction
    (0.0, 1.0, 0.0)
    """

    kind = "electric"


@dataclass(frozen=True)
class Wire:
    """A wire that is grounded at both ends. As a receiver it gives the mean E along itself, in V/m.

    Parameters
    ----------
    points : array_like, shape (k, 3)
        Two or more positions along it, in m. The current flows from the first to the last.
    name : str, optional
        For tables, plots and `Model.names`.
    height : float, optional
        In m above the ground, or below it if negative. Positions are then [x, y].
    current : float, optional
        In A. By default the moment is 1 A·m, whatever the length.

    Examples
    --------
    >>> import blockquad as bq
    >>> bq.Wire([[-100, 0, -950], [100, 0, -950]], current=800).length
    200.0
    """

    points: Any
    _: KW_ONLY
    name: str | None = None
    height: float | None = None
    current: float | None = None
    kind: ClassVar[str] = "electric"

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", _path(self.points, 2, _dimension(self)))
        _check_strength(self, "current")
        if self.points[0] == self.points[-1]:
            raise InputError("the wire ends where it starts; give two different ends, or make it a loop")
        if is_closed(self.points):
            warn(
                "the wire ends where it starts, up to rounding, yet counts as grounded, so that secondary fields and "
                "ppm do not apply to it; make it a loop"
            )

    @property
    def length(self) -> float:
        """Its length, in m."""
        return float(np.linalg.norm(np.diff(self.points, axis=0), axis=1).sum())


@dataclass(frozen=True)
class Loop:
    """A closed wire. As a receiver it gives the mean H through itself, in A/m.

    Parameters
    ----------
    points : array_like, shape (k, 3)
        Three or more corners, in m. The moment follows their order by the right-hand rule.
    name : str, optional
        For tables, plots and `Model.names`.
    height : float, optional
        In m above the ground, or below it if negative. Positions are then [x, y].
    current : float, optional
        In A, summed over the turns. By default the moment is 1 A·m², whatever the area.

    Examples
    --------
    >>> import blockquad as bq
    >>> bq.Loop([[-50, -50], [50, -50], [50, 50], [-50, 50]], height=0, current=10).area
    10000.0
    """

    points: Any
    _: KW_ONLY
    name: str | None = None
    height: float | None = None
    current: float | None = None
    kind: ClassVar[str] = "magnetic"

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", _path(self.points, 3, _dimension(self)))
        _check_strength(self, "current")
        sides = Counter(zip(self.points, self.points[1:] + self.points[:1], strict=True))
        is_retraced = all(count == sides[end, start] for (start, end), count in sides.items())
        if is_retraced or self.area <= 1e-9 * np.ptp(self.points, axis=0).max() ** 2:
            raise InputError("the loop encloses no area; give its corners in order around it")

    @property
    def area(self) -> float:
        """Its area, in m². Where its lobes cancel, as in a figure of eight, that of them all."""
        corners = _corners(self)
        return _swept(corners) if cancels(self) else _net(corners)


def is_closed(points: Any) -> bool:
    """Whether a path ends where it starts, up to rounding."""
    path = np.asarray(points, float)
    gap = np.linalg.norm(path[-1] - path[0])
    size = np.ptp(path, axis=0).max()
    return bool(gap <= CLOSING_GAP * size + CLOSING_ROUNDINGS * np.spacing(np.abs(path).max()))


def wire_or_loop(points: Any, *, name: str | None = None, current: float | None = None) -> Wire | Loop:
    """The port for another program's path of current, which is a loop if it is closed."""
    if len(points) > 2 and is_closed(finite(points, "points")):
        return Loop(points[:-1], name=name, current=current)
    return Wire(points, name=name, current=current)


def cancels(loop: Loop) -> bool:
    """Whether it has no net area."""
    corners = _corners(loop)
    return _net(corners) <= 1e-6 * _swept(corners)


def moment_of(port: Dipole | Wire | Loop) -> float:
    """As a source, in A·m or A·m²."""
    if isinstance(port, Dipole):
        return port.moment or 1.0
    return 1.0 if port.current is None else port.current * (port.length if isinstance(port, Wire) else port.area)


def described(port: Port) -> dict[str, Any]:
    """As JSON can hold it."""
    given = {name: value for name, value in vars(port).items() if value is not None and name != "name"}
    kind = next(kind for kind in _TYPES if isinstance(port, _TYPES[kind]))
    return {"type": kind} | {name: np.asarray(value).tolist() for name, value in given.items()}


def recorded_ports(info: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    """The inverse of `described`, for all the ports and receivers in a model's `info`; none if it has no geometry."""
    ports = []
    for description, name in zip(info.get("geometry") or (), names, strict=False):
        arguments = dict(description)
        kind = _TYPES[arguments.pop("type")]
        ports.append(kind(name=name, **arguments))
    return ports


_TYPES: dict[str, Any] = {kind.__name__: kind for kind in (Point, MagneticDipole, ElectricDipole, Wire, Loop)}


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


def _path(points: Any, least: int, dimension: int) -> tuple[tuple[float, ...], ...]:
    array = finite(points, "points")
    if array.ndim != 2 or len(array) < least or array.shape[1] != dimension:
        raise InputError(
            f"points must list at least {least} positions {POSITION_FORMS[dimension]}, not {reprlib.repr(points)}"
        )
    return tuple(map(tuple, array.tolist()))


def _dimension(port: Dipole | Wire | Loop) -> int:
    if port.height is None:
        return 3
    if finite(port.height, "height").shape:
        raise InputError(f"height must be one number, in m above the ground, not {reprlib.repr(port.height)}")
    object.__setattr__(port, "height", float(port.height))
    return 2


def _check_strength(port: Dipole | Wire | Loop, name: str) -> None:
    if (value := getattr(port, name)) is not None:
        if finite(value, name).shape or not 1e-30 < abs(value) < 1e30:
            raise InputError(f"{name} must be one number that is not zero, not {reprlib.repr(value)}")
        object.__setattr__(port, name, float(value))


def _corners(loop: Loop) -> np.ndarray:
    """Measured from the first; level, if they are yet to be laid on the ground."""
    corners = np.subtract(loop.points, loop.points[0])
    return np.pad(corners, ((0, 0), (0, 3 - corners.shape[1])))


def _net(corners: np.ndarray) -> float:
    """The size of the vector area."""
    return float(np.linalg.norm(np.cross(corners[:-1], corners[1:]).sum(axis=0))) / 2


def _swept(corners: np.ndarray) -> float:
    """The area that a line from the middle of the wire sweeps, whichever way it turns."""
    ends = np.roll(corners, -1, axis=0)
    lengths = np.linalg.norm(ends - corners, axis=1)
    centre = lengths @ (corners + ends) / (2 * lengths.sum() or 1)
    return float(np.linalg.norm(np.cross(corners - centre, ends - centre), axis=1).sum()) / 2
