"""A rank's rows of a matrix in the form that the product reads fastest. c/slices.h describes it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.krylov.kernels import aij, native

SLICE = 4
WINDOW = 1024
"""Rows are sorted by length among this many, so that neighbours stay close."""
LONG = 256
"""Longer rows are sorted among themselves, after all others."""
MOST_PADDING = 1.1
"""Rows that need no more than this keep their order."""
SLACK = 256
"""Zeros after the offsets, which the product reads ahead of."""
CACHED_BYTES = 1 << 19
"""A block this small stays close to the core, however it is read."""


@dataclass(frozen=True)
class Slices:
    sliced: native.Sliced
    arrays: tuple[np.ndarray, ...]
    """What `sliced` points into."""
    places: np.ndarray
    """Where in a block each row is."""
    padded: int
    """The number of places, which fill whole panels. The ghosts come after them."""
    reach: np.ndarray
    """The last place of this rank that each panel reads."""
    needs_halo: np.ndarray
    """For each panel."""


def is_scattered(matrix: aij.Compressed, width: int) -> bool:
    """Whether the rows of a block that the matrix reads need prefetching, as for a graph but not for a mesh.

    On a mesh, most nonzeros of a few successive rows lie beside one another. This looks at a sample of such stretches.
    """
    if 8 * width * (len(matrix.starts) - 1) <= CACHED_BYTES or len(matrix.columns) < 4096:
        return False
    firsts = np.linspace(0, len(matrix.columns) - 512, 64, dtype=np.int64)
    stretches = np.sort(matrix.columns[firsts[:, None] + np.arange(512)], axis=1)
    return bool(np.mean(np.diff(stretches, axis=1) > 2) > 0.2)


def fits(local: aij.LocalRows, width: int) -> bool:
    """Whether 32 bits can number the doubles of a block, and the groups of entries."""
    rows, nonzeros = len(local.own.starts) + len(local.ghosts), len(local.own.values) + len(local.halo.values)
    return (rows + WINDOW) * width < 2**31 and nonzeros < 2**31


def packed(local: aij.LocalRows, width: int, panel_rows: int) -> Slices:
    rows = len(local.own.starts) - 1
    padded = -(-rows // panel_rows) * panel_rows
    remote, lengths = np.zeros((2, padded), np.int32)
    remote[:rows] = np.diff(local.halo.starts)
    lengths[:rows] = np.diff(local.own.starts) + remote[:rows]
    row_at = _order(lengths)
    places = np.empty_like(row_at)
    places[row_at] = np.arange(padded)
    slices = np.zeros((padded // SLICE, 3), np.uint32)
    slices[:, 2] = _longest(lengths[row_at])
    # Pages that sharing leaves untouched take no memory.
    room = SLICE * int(slices[:, 2].sum(dtype=np.int64)) + SLACK
    arrays = slices, np.zeros(room, np.int32), np.zeros(room)
    sliced = native.Sliced(is_scattered(local.own, width), *(array.ctypes.data for array in arrays))
    own, halo = (
        native.Rows(part.starts.ctypes.data, part.columns.ctypes.data, part.values.ctypes.data)
        for part in (local.own, local.halo)
    )
    seen, reach = np.zeros(2 << 16, np.uint32), np.zeros(len(slices), np.int32)
    sizes = local.own.columns.itemsize == 8, width, rows, padded
    tables = seen.ctypes.data, reach.ctypes.data
    native.pack(native.Source(*sizes, row_at.ctypes.data, places.ctypes.data, own, halo, *tables), sliced)
    farthest = reach.reshape(-1, panel_rows // SLICE).max(axis=1)
    return Slices(sliced, arrays, places[:rows], padded, farthest, remote[row_at].reshape(-1, panel_rows).any(axis=1))


def _longest(lengths: np.ndarray) -> np.ndarray:
    return np.maximum.reduce([lengths[first::SLICE] for first in range(SLICE)])


def _order(lengths: np.ndarray) -> np.ndarray:
    """The row at each place."""
    rows = np.arange(len(lengths), dtype=np.int32)
    if SLICE * _longest(lengths).sum(dtype=np.int64) <= MOST_PADDING * lengths.sum(dtype=np.int64):
        return rows
    return rows[np.lexsort((lengths, np.where(lengths > LONG, len(rows), rows // WINDOW)))]
