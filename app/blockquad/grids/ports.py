"""Where a grid operator is driven and observed. A port sends and receives with the same weights."""

from __future__ import annotations

import reprlib
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from blockquad.errors import InputError
from blockquad.grids.grid import finite

POSITION_FORMS = {2: "[x, y]", 3: "[x, y, z] (or [x, y] with a height)"}


class Port(Protocol):
    """What every kind of source and receiver has."""

    @property
    def name(self) -> str | None:
        """The user's name for it, if any."""

    @property
    def kind(self) -> str:
        """Its `kind` in a problem file."""

    @property
    def points(self) -> Any:
        """The positions that it passes through."""


@dataclass(frozen=True)
class Point:
    """A unit point source of 2D diffusion. As a receiver it gives u.

    Parameters
    ----------
    at : array_like, shape (2,)
        Its position [x, y].
    name : str, optional
        For tables, plots and `Model.names`.

    Examples
    --------
    >>> import blockquad as bq
    >>> bq.Point([3, -1], name="left").at
    (3.0, -1.0)
    """

    at: Any
    _: KW_ONLY
    name: str | None = None
    kind: ClassVar[str] = "point"

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", checked_position(self.at, 2))

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        """Its one position, as a path."""
        return (self.at,)


def middle(port: Port) -> np.ndarray:
    """The mean of the port's points."""
    return np.mean(port.points, axis=0)


def checked_position(at: Any, dimension: int) -> tuple[float, ...]:
    """The coordinates as floats. Refuses anything but that many finite numbers."""
    array = finite(at, "a position")
    if array.shape != (dimension,):
        raise InputError(f"a position must be {POSITION_FORMS[dimension]}, not {reprlib.repr(at)}")
    return tuple(array.tolist())
