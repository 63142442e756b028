"""A checksum of an array that is spread by rows. It is a sum over rows, so it is the same on any number of ranks."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from blockquad.operators.random_rows import scrambled

if TYPE_CHECKING:
    from blockquad.runtime import MPI

WORD_BYTES = 8
WORDS_AT_A_TIME = 1 << 15
"""Few enough to stay in the cache."""
ROW_KEY = np.uint64(0xD1342543DE82EF95)
"""Any large odd number would do, but it is now part of the file format."""


def of_rows(rows: np.ndarray, values: np.ndarray, comm: MPI.Comm) -> int:
    """Of each rank's global `rows` and their contiguous `values`, of 8 or 16 bytes each. Collective."""
    return combined(share_of(rows, values), comm)


def combined(share: int, comm: MPI.Comm) -> int:
    """The checksum, from each rank's `share_of` it. Collective."""
    return comm.allreduce(share) % 2**64


def share_of(rows: np.ndarray, values: np.ndarray) -> int:
    """What these rows add to the checksum.

    It is Σᵢ hash(i·ROW_KEY + Σⱼ kⱼ·fold(wᵢⱼ)) mod 2⁶⁴, for the 64-bit words wᵢⱼ of row i. The keys kⱼ are odd, and
    fold and hash are one to one, so a change within one word always shows. Without fold, two changed signs would
    cancel.
    """
    width = math.prod(values.shape[1:]) * values.itemsize // WORD_BYTES
    words = words_of(values).reshape(len(rows), width)
    column_keys = scrambled(np.arange(width)) | np.uint64(1)
    height = 1 + WORDS_AT_A_TIME // max(width, 1)
    total = 0
    for first in range(0, len(rows), height):
        part = slice(first, first + height)
        folded = words[part] >> np.uint64(32)
        folded ^= words[part]
        row_sums = rows[part].astype(np.uint64) * ROW_KEY + folded @ column_keys
        total += int(scrambled(row_sums).sum())
    return total


def words_of(values: np.ndarray) -> np.ndarray:
    """A flat view of a contiguous array, as 64-bit words."""
    return values.reshape(-1).view("<u8")
