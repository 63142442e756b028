"""Rectangular blocks of indices on a tensor grid, and which of those indices hold unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blockquad.grids.grid import Grid

Block = tuple[slice, ...]
"""A range of indices along each axis. It may reach outside the grid: −1 is the index before 0, not the last one."""


def indices(block: Block, counts: Sequence[int]) -> tuple[np.ndarray, ...]:
    """A block's indices, shaped to broadcast. An open end of a slice stands for 0, or for that axis's count."""
    ranges = [
        np.arange(part.start or 0, count if part.stop is None else part.stop)
        for part, count in zip(block, counts, strict=True)
    ]
    return np.ix_(*ranges)


def grown(block: Block) -> Block:
    """The block with one more index on every side."""
    return tuple(slice(part.start - 1, part.stop + 1) for part in block)


def shifted(array: np.ndarray, offset: Sequence[int] | np.ndarray) -> np.ndarray:
    """Of an array on `grown(block)`, the view on the block moved by an offset of −1, 0 or 1 along each axis."""
    return array[tuple(slice(1 + step, count - 1 + step) for step, count in zip(offset, array.shape, strict=True))]


def is_unknown(grid: Grid, axis: Any, sites: Sequence[np.ndarray]) -> np.ndarray:
    """Which of the edges along `axis`, or of the nodes if that is None, lie inside the grid and not on its boundary.

    `sites` has an array of indices for each axis. Those arrays broadcast, and so does `axis`.
    """
    is_inside = np.array(True)
    for direction, (index, count) in enumerate(zip(sites, grid.shape, strict=True)):
        # Along an edge's own axis the index counts cells, and cell 0 is inside. Node 0 is on the boundary.
        first = np.where(direction == axis, 0, 1)
        is_inside = is_inside & ((index >= first) & (index < count))
    return is_inside
