"""Tensor grids in two or three dimensions. Lengths are in metres, or in any one unit if μ is given to match."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.errors import InputError

AXES = "xyz"


def numbers(value: Any, what: str) -> np.ndarray:
    """`value` as an array of floats, or an InputError about `what`."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{what} must hold finite real numbers, not {reprlib.repr(value)}")
    return array.astype(float, copy=False)


def finite(value: Any, what: str) -> np.ndarray:
    """`numbers` that are all finite."""
    if not np.isfinite(array := numbers(value, what)).all():
        raise InputError(f"{what} must hold finite real numbers, not {reprlib.repr(value)}")
    return array


def along(values: np.ndarray, axis: int, dimension: int = 3) -> np.ndarray:
    """A 1-D array, shaped to broadcast along one axis of a grid."""
    return values.reshape([-1 if other == axis else 1 for other in range(dimension)])


@dataclass(frozen=True, eq=False)
class Grid:
    """A tensor grid in two or three dimensions, with z up. `Grid.padded` makes the usual kind.

    Parameters
    ----------
    widths : sequence of 2 or 3 array_like
        The cell widths along x, y and perhaps z, in m. Each goes in the order of ascending coordinate.
    origin : sequence of float
        The corner with the lowest coordinates, in m.
    padding : tuple of int, optional
        How many cells at each end of each axis only stand in for infinity. By default that is judged from the widths.

    Examples
    --------
    >>> import blockquad as bq
    >>> grid = bq.Grid(([10, 10, 20], [5, 5]), origin=(0, -5))
    >>> print(grid.shape, grid.nodes[0])
    (3, 2) [ 0. 10. 20. 40.]
    """

    widths: tuple[np.ndarray, ...]
    origin: tuple[float, ...]
    padding: tuple[int, ...] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        widths = _checked_widths(self.widths)
        for name, axis_widths in zip(AXES, widths, strict=False):
            if len(axis_widths) < 2:
                raise InputError(f"the grid has 1 cell along {name}; it needs at least 2 to have an inside")
        object.__setattr__(self, "widths", widths)
        object.__setattr__(self, "origin", tuple(_per_axis(self.origin, len(widths), "origin").tolist()))
        for name, nodes in zip(AXES, self.nodes, strict=False):
            if not (np.isfinite(nodes[-1]) and (np.diff(nodes) > 0).all()):
                raise InputError(f"the cells along {name} are too narrow to tell apart at coordinates of this size")

    @classmethod
    def padded(
        cls,
        cells: Sequence[int],
        step: ArrayLike = 1.0,
        padding: ArrayLike = 0,
        centre: ArrayLike = 0.0,
        *,
        growth: ArrayLike | None = None,
    ) -> Grid:
        """Make a uniform core with growing cells around it.

        All arguments but `cells` may be one number, or one for each axis.

        Parameters
        ----------
        cells : sequence of 2 or 3 int
            The cells along each axis, with the padding.
        step : array_like, default 1
            The width of the core's cells, in m.
        padding : array_like, default 0
            The growing cells on each side.
        centre : array_like, default 0
            Of the core, in m.
        growth : array_like, optional
            Padding cell k is step·growthᵏ wide. The default is the optimal exp(π/√padding).

        Returns
        -------
        Grid

        Examples
        --------
        >>> import blockquad as bq
        >>> print(bq.Grid.padded([6, 6], step=10, padding=2, growth=2).widths[0])
        [40. 20. 10. 10. 20. 40.]
        """
        if np.shape(finite(cells, "cells")) not in [(2,), (3,)]:
            raise InputError(f"cells must be 2 or 3 counts, one for each axis, not {reprlib.repr(cells)}")
        counts = _counts(cells, len(cells), "cells")
        pads = _counts(padding, len(cells), "padding")
        steps = _per_axis(step, len(cells), "step")
        for name, count, pad in zip(AXES, counts, pads, strict=False):
            if count <= 2 * pad:
                raise InputError(
                    f"cells counts the padding too: {count} along {name} leaves no core between 2 × {pad} of padding"
                )
        core = counts - 2 * pads
        origin = _per_axis(centre, len(cells), "centre") - core * steps / 2
        widths = [np.full(count, width) for count, width in zip(core, steps, strict=True)]
        return cls.around(widths, origin, pads, growth=growth)

    @classmethod
    def around(
        cls, widths: Sequence[ArrayLike], origin: ArrayLike, padding: ArrayLike, *, growth: ArrayLike | None = None
    ) -> Grid:
        """Put growing cells around a core of any widths.

        Parameters
        ----------
        widths : sequence of 2 or 3 array_like
            Of the core's cells, in m.
        origin : array_like
            The core's lowest corner, in m.
        padding, growth : array_like
            As for `padded`.

        Returns
        -------
        Grid

        Examples
        --------
        >>> import blockquad as bq
        >>> print(bq.Grid.around([[1, 2], [1, 1]], origin=0, padding=1, growth=3).nodes[0])
        [-3.  0.  1.  3.  9.]
        """
        core = _checked_widths(widths)
        pads = _counts(padding, len(core), "padding")
        optimal = np.exp(np.pi / np.sqrt(np.maximum(pads, 1)))
        factors = optimal if growth is None else _per_axis(growth, len(core), "growth")
        if (factors < 1).any():
            raise InputError(f"growth must be at least 1, not {factors.min():g}")
        with np.errstate(over="ignore"):
            tails = [factor ** np.arange(1, pad + 1) for factor, pad in zip(factors, pads, strict=True)]
        pairs = list(zip(core, tails, strict=True))
        corner = _per_axis(origin, len(core), "origin") - [(h[0] * tail).sum() for h, tail in pairs]
        padded = tuple(np.concatenate([h[0] * tail[::-1], h, h[-1] * tail]) for h, tail in pairs)
        return cls(padded, tuple(corner), padding=tuple(pads.tolist()) if pads.any() else None)

    @classmethod
    def of(cls, mesh: Any) -> Grid:
        """Take another package's mesh as a Grid.

        Parameters
        ----------
        mesh : Grid or TensorMesh
            A mesh of discretize or emg3d must not be rotated.

        Returns
        -------
        Grid

        Examples
        --------
        >>> import blockquad as bq
        >>> grid = bq.Grid.padded([4, 4])
        >>> bq.Grid.of(grid) is grid
        True
        """
        if isinstance(mesh, cls):
            return mesh
        if not any(kind.__name__ == "TensorMesh" for kind in type(mesh).__mro__):
            raise InputError(f"the grid must be a Grid or a TensorMesh, not a {type(mesh).__name__}")
        if not np.allclose(getattr(mesh, "orientation", np.eye(len(mesh.h))), np.eye(len(mesh.h))):
            raise InputError("the mesh is rotated; give it, and the ports, in the frame of its own axes")
        return cls(tuple(mesh.h), tuple(mesh.origin))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(len(widths) for widths in self.widths)

    @cached_property
    def nodes(self) -> tuple[np.ndarray, ...]:
        """The N + 1 coordinates of the cell boundaries along each axis."""
        return tuple(
            start + np.concatenate([[0.0], np.cumsum(widths)])
            for start, widths in zip(self.origin, self.widths, strict=True)
        )

    @cached_property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The N coordinates of the cell centres along each axis."""
        return tuple((nodes[:-1] + nodes[1:]) / 2 for nodes in self.nodes)

    @cached_property
    def duals(self) -> tuple[np.ndarray, ...]:
        """The N + 1 widths of the dual cells, which reach from a node to the cell centres on both sides."""
        return tuple(np.convolve(widths, [0.5, 0.5]) for widths in self.widths)

    @cached_property
    def core(self) -> tuple[slice, ...]:
        """The cells of each axis that are not padding."""
        if self.padding is not None:
            return tuple(slice(pad, count - pad) for pad, count in zip(self.padding, self.shape, strict=True))
        return tuple(slice(_stretched(widths), len(widths) - _stretched(widths[::-1])) for widths in self.widths)


def _stretched(widths: np.ndarray) -> int:
    """How many leading cells shrink steadily inwards and are over twice as wide as the cell at which that ends."""
    run = int(np.argmin(np.append(widths[:-1] > 1.001 * widths[1:], False)))
    return int((widths[:run] > 2 * widths[run]).sum())


def _checked_widths(widths: Sequence[ArrayLike]) -> tuple[np.ndarray, ...]:
    if len(widths) not in (2, 3):
        raise InputError(f"a grid needs widths along 2 or 3 axes, not {len(widths)}")
    arrays = tuple(finite(h, f"the cell widths along {name}").copy() for name, h in zip(AXES, widths, strict=False))
    for name, array in zip(AXES, arrays, strict=False):
        if array.ndim != 1 or not array.size:
            raise InputError(f"the cell widths along {name} must be a list of numbers, not of shape {array.shape}")
        if array.min() <= 0:
            raise InputError(f"cell widths must be positive, but one along {name} is {array.min():g}")
        array.flags.writeable = False  # The nodes and the operators are computed from it once.
    return arrays


def _per_axis(value: ArrayLike, dimension: int, what: str) -> np.ndarray:
    array = finite(value, what)
    if array.shape not in [(), (dimension,)]:
        raise InputError(f"{what} must be one number or {dimension}, one for each axis, not {reprlib.repr(value)}")
    return np.broadcast_to(array, dimension)


def _counts(value: ArrayLike, dimension: int, what: str) -> np.ndarray:
    array = _per_axis(value, dimension, what)
    if (array < 0).any() or (array > 1e6).any() or (array % 1).any():
        raise InputError(f"{what} must be whole numbers from 0 to a million, not {reprlib.repr(value)}")
    return array.astype(int)


def cell_volumes(grid: Grid) -> np.ndarray:
    """The cells' volumes, or areas in 2D, in the grid's shape."""
    return reduce(np.multiply.outer, grid.widths)
