"""Random numbers that depend on a row's number alone, and so are the same on any number of ranks."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri


def scrambled(keys: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash of each 64-bit key."""
    bits = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


def normal(rows: np.ndarray, column: int, seed: int) -> np.ndarray:
    """N(0, 1) numbers for these global rows."""
    stream = scrambled(scrambled(np.array([seed], np.uint64)) + np.uint64(column))
    bits = scrambled(scrambled(rows) ^ stream)
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52)
