"""Recognise the file of a PETSc SBAIJ matrix, which nothing marks as one.

PETSc writes what it stores: the blocks above the diagonal, and the whole of each block on it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from blockquad.wording import counted


def left_out(local: sp.csr_matrix, first: int, gather: Callable[[Any], list[Any]]) -> sp.csr_matrix | None:
    """Those entries of the rows from `first` on whose mirror images the file leaves out; None if it is not SBAIJ.

    `gather` lists a value from each holder of rows, and all of them get None or none does.
    """
    size = local.shape[1]
    filled = np.flatnonzero(np.diff(local.indptr))
    leftmost = local.indices[local.indptr[filled]]
    heights, reaches = zip(*gather((local.shape[0], int((first + filled - leftmost).max(initial=0)))), strict=True)
    block = max(reaches) + 1
    if sum(heights) != size or size % block or block == size:
        return None
    corners = (first + filled) // block * block
    if any(gather(bool((leftmost < corners).any()))):
        return None
    rows = np.repeat(np.arange(local.shape[0]), np.diff(local.indptr))
    outside = local.indices // block > (first + rows) // block
    inside = np.bincount(rows[~outside], minlength=local.shape[0])
    whole, lacking = zip(*gather((bool(np.isin(inside, (0, block)).all()), bool(outside.any()))), strict=True)
    if not all(whole) or not any(lacking):
        return None
    return sp.csr_matrix((local.data[outside], (rows[outside], local.indices[outside])), shape=local.shape)


def note(entries: int) -> str:
    return f"holds only the upper triangle, as an SBAIJ matrix does: mirrored {counted(entries, 'entry', 'entries')}"
