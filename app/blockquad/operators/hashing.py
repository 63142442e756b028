"""A hash of a matrix's entries that is a sum over them, and so depends neither on their order nor on the ranks."""

from __future__ import annotations

import numpy as np

from blockquad.operators.random_rows import scrambled

ENTRIES_AT_A_TIME = 1 << 18
DROPPED_BITS = 8
"""The last bits of each value are rounded away, since another machine's exp or sqrt may differ there."""


def hash_entries(rows: np.ndarray | int, columns: np.ndarray | int, values: np.ndarray) -> int:
    """The arguments broadcast against each other. Zeros do not count. Only the lowest 64 bits have a meaning."""
    rows, columns, values = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
    total = 0
    for first in range(0, len(values), ENTRIES_AT_A_TIME):
        part = slice(first, first + ENTRIES_AT_A_TIME)
        bits = np.ascontiguousarray(values[part], float).view(np.uint64)
        rounded = (bits + np.uint64(1 << (DROPPED_BITS - 1))) >> np.uint64(DROPPED_BITS)
        keys = scrambled(rows[part]) + columns[part].astype(np.uint64)
        total += int(scrambled(scrambled(keys) ^ rounded)[values[part] != 0].sum())
    return total
