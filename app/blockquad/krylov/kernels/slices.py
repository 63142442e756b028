"""A rank's rows of a matrix, packed in the form that the product reads fastest. c/slices.h describes it.

Four rows form a "slice", whose entries are interleaved and padded with zeros to the longest of them. So the rows may be
sorted by length. A row's "place" is its position after that sorting.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.krylov.kernels import aij, native

SLICE = 4
"""The rows in a slice."""
SORTING_WINDOW = 1024
"""Rows are sorted by length among this many, so that neighbours stay close."""
LONG_ROW = 256
"""Rows with more entries are sorted among themselves, after all others."""
MAX_PADDING = 1.1
"""The rows keep their order if padding makes their entries no more than this many times as numerous."""
READ_AHEAD = 256
"""Zeros after the last offset, since the product reads ahead."""
HASH_TABLE_ENTRIES = 1 << 16
"""`TABLE` in c/slices.c. Two such tables find the slices that can share their offsets, or their values."""
INDEX_LIMIT = 2**31

CACHED_BYTES = 1 << 19
"""A block this small stays in the cache, in whatever order it is read."""
SAMPLES = 64
SAMPLE_LENGTH = 512
"""`is_scattered` looks at so many runs of so many entries."""
FEWEST_ENTRIES_TO_SAMPLE = 4096
LARGEST_NEAR_GAP = 2
MAX_SHARE_OF_FAR_GAPS = 0.2
"""On a mesh, few of the gaps between the sorted columns of a sample are larger than a near gap."""


@dataclass(frozen=True)
class Slices:
    """The packed rows. A "panel" is the rows that the product works on at a time."""

    sliced: native.Sliced
    arrays: tuple[np.ndarray, ...]
    """What `sliced` points into."""
    places: np.ndarray
    """Where in a block each row is."""
    padded: int
    """The number of places, which fill whole panels. The rows of other ranks come after them."""
    reach: np.ndarray
    """The last place of this rank that each panel reads."""
    needs_halo: np.ndarray
    """Whether each panel reads rows of other ranks."""


def is_scattered(matrix: aij.Compressed, width: int) -> bool:
    """Whether the rows of a block that the matrix reads need prefetching, as for a graph but not for a mesh.

    On a mesh, most nonzeros of a few successive rows lie beside one another. This looks at a sample of such stretches.
    """
    block_bytes = native.DOUBLE_BYTES * width * (len(matrix.starts) - 1)
    if block_bytes <= CACHED_BYTES or len(matrix.columns) < FEWEST_ENTRIES_TO_SAMPLE:
        return False
    firsts = np.linspace(0, len(matrix.columns) - SAMPLE_LENGTH, SAMPLES, dtype=np.int64)
    samples = np.sort(matrix.columns[firsts[:, None] + np.arange(SAMPLE_LENGTH)], axis=1)
    return bool(np.mean(np.diff(samples, axis=1) > LARGEST_NEAR_GAP) > MAX_SHARE_OF_FAR_GAPS)


def fits(local: aij.LocalRows, width: int) -> bool:
    """Whether 32 bits can number the doubles of a block, and the entries."""
    rows = len(local.own.starts) + len(local.ghosts)
    nonzeros = len(local.own.values) + len(local.halo.values)
    return (rows + SORTING_WINDOW) * width < INDEX_LIMIT and nonzeros < INDEX_LIMIT


def packed(local: aij.LocalRows, width: int, panel_rows: int) -> Slices:
    """For blocks of `width` columns. Empty rows are added, to fill whole panels of `panel_rows`."""
    rows = len(local.own.starts) - 1
    padded = rows + -rows % panel_rows
    halo_lengths = np.zeros(padded, np.int32)
    halo_lengths[:rows] = np.diff(local.halo.starts)
    lengths = halo_lengths.copy()
    lengths[:rows] += np.diff(local.own.starts)
    row_at = _row_at_each_place(lengths)
    places = np.empty_like(row_at)
    places[row_at] = np.arange(padded)

    table = np.zeros((padded // SLICE, 3), np.uint32)  # Where each slice's offsets and values begin, and its length.
    table[:, 2] = _slice_lengths(lengths[row_at])
    # This is room for the worst case. Where slices share their entries, the untouched pages take no memory.
    room = SLICE * int(table[:, 2].sum(dtype=np.int64)) + READ_AHEAD
    offsets = np.zeros(room, np.int32)
    values = np.zeros(room)
    sliced = native.Sliced(is_scattered(local.own, width), table.ctypes.data, offsets.ctypes.data, values.ctypes.data)

    hash_tables = np.zeros(2 * HASH_TABLE_ENTRIES, np.uint32)
    reach_of_slices = np.zeros(len(table), np.int32)
    source = native.Source(
        wide=local.own.columns.itemsize == 8,
        p=width,
        rows=rows,
        padded=padded,
        row_at=row_at.ctypes.data,
        places=places.ctypes.data,
        own=_for_c(local.own),
        halo=_for_c(local.halo),
        seen=hash_tables.ctypes.data,
        reach=reach_of_slices.ctypes.data,
    )
    native.pack(source, sliced)
    return Slices(
        sliced,
        arrays=(table, offsets, values),
        places=places[:rows],
        padded=padded,
        reach=reach_of_slices.reshape(-1, panel_rows // SLICE).max(axis=1),
        needs_halo=halo_lengths[row_at].reshape(-1, panel_rows).any(axis=1),
    )


def _for_c(matrix: aij.Compressed) -> native.Rows:
    return native.Rows(matrix.starts.ctypes.data, matrix.columns.ctypes.data, matrix.values.ctypes.data)


def _slice_lengths(lengths: np.ndarray) -> np.ndarray:
    """The length of the longest row in each slice."""
    return np.maximum.reduce([lengths[first::SLICE] for first in range(SLICE)])


def _row_at_each_place(lengths: np.ndarray) -> np.ndarray:
    rows = np.arange(len(lengths), dtype=np.int32)
    entries_with_padding = SLICE * _slice_lengths(lengths).sum(dtype=np.int64)
    if entries_with_padding <= MAX_PADDING * lengths.sum(dtype=np.int64):
        return rows
    windows = np.where(lengths > LONG_ROW, len(rows), rows // SORTING_WINDOW)
    return rows[np.lexsort((lengths, windows))]
