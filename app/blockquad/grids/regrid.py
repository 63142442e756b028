"""Carry a value for each cell from one tensor grid to another, as an average by volume."""

from __future__ import annotations

import numpy as np

from blockquad.errors import InputError
from blockquad.grids.grid import AXES, Grid

SLIVER = 1e-6
"""An overlap below this share of both cells comes from the rounding of their faces. It would leak earth into air."""


def volume_average(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """The mean of `values` in each cell of `target`. The outermost cells of `source` continue outwards."""
    if len(target.shape) != len(source.shape):
        raise InputError(f"the model needs a grid of {len(source.shape)} axes, not {len(target.shape)}")
    for axis, (old, new) in enumerate(zip(source.nodes, target.nodes, strict=True)):
        if new[0] >= old[-1] or new[-1] <= old[0]:
            raise InputError(
                f"the grid lies outside the model: along {AXES[axis]} it spans {new[0]:.10g} to {new[-1]:.10g}, and "
                f"the model {old[0]:.10g} to {old[-1]:.10g}; give both in the same coordinates"
            )
        if not np.array_equal(old, new):
            values = np.moveaxis(np.tensordot(_shares(old, new), values, axes=(1, axis)), 0, axis)
    return values


def _shares(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """From the nodes along one axis, the share [i, j] of new cell i that lies in old cell j."""
    faces = np.concatenate([[-np.inf], old[1:-1], [np.inf]])
    overlaps = np.minimum.outer(new[1:], faces[1:]) - np.maximum.outer(new[:-1], faces[:-1])
    overlaps[overlaps < SLIVER * np.minimum.outer(np.diff(new), np.diff(old))] = 0
    return overlaps / overlaps.sum(axis=1, keepdims=True)
