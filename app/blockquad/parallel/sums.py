"""Inner products of tall blocks whose rounding does not grow with their length."""

from __future__ import annotations

import numpy as np

from blockquad.parallel.start import MPI

PANEL = 64


def inner(left: np.ndarray, right: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """leftᵀ·right, summed over the ranks. Collective.

    BLAS adds a long column term by term. If the terms are alike, as for a port of all ones, the roundings all go one
    way and outgrow the error bounds. So BLAS gets short panels, and their results are added pairwise.
    """
    count = len(left) // PANEL
    rows, columns = (block[: count * PANEL].reshape(count, PANEL, block.shape[1]) for block in (left, right))
    parts = np.concatenate([rows.swapaxes(1, 2) @ columns, [left[count * PANEL :].T @ right[count * PANEL :]]])
    while len(parts) > 1:
        half = len(parts) // 2
        parts[:half] += parts[-half:]
        parts = parts[:-half]
    total = parts[0].copy()
    comm.Allreduce(MPI.IN_PLACE, total)
    return total
