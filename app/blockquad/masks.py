"""Find the first offender in an array, for a message."""

from __future__ import annotations

import numpy as np


def first_nonzero(values: np.ndarray) -> int | None:
    """The flat index of the first value that is true or not zero; None if there is none."""
    indices = np.flatnonzero(values)
    return int(indices[0]) if len(indices) else None
