"""From listed entries to a matrix: sum the repeats, and fill in a triangle that the file leaves out."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blockquad.wording import counted


def assembled(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    notes: list[str],
    *,
    pattern: bool = False,
) -> sp.csr_matrix:
    """Repeated entries are summed, but stay 1 in a `pattern`. Listed zeros are stored."""
    matrix = sp.csr_matrix((values, (rows, columns)), shape=shape)
    if matrix.nnz < len(values):
        repeats = counted(len(values) - matrix.nnz, "repeated entry", "repeated entries")
        notes.append(f"merged {repeats}" if pattern else f"summed {repeats}")
        if pattern:
            matrix.data[:] = 1
    return matrix


def is_one_triangle(rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether there are entries off the diagonal, and all on one side of it."""
    return bool((rows < columns).any() != (rows > columns).any())


def mirrored(listed: sp.csr_matrix, sign: int, notes: list[str]) -> sp.csr_matrix:
    """Fill in the mirror image of each entry, except where the file lists that too."""
    places = sp.csr_matrix((np.ones(listed.nnz, bool), listed.indices, listed.indptr), shape=listed.shape)
    lacking = places.T.tocsr() > places
    paired = (listed.nnz - lacking.nnz - np.count_nonzero(places.diagonal())) // 2
    if lacking.nnz:
        notes.append(f"mirrored {counted(lacking.nnz, 'entry', 'entries')} across the diagonal")
    if paired:
        notes.append(f"both triangles are listed despite the header: kept {counted(paired, 'pair')} as listed")
    entries = listed.tocoo()
    images = listed.T.tocoo()
    wanted = np.asarray(lacking[images.row, images.col]).ravel() if paired else entries.row != entries.col
    mirror = sp.csr_matrix((sign * images.data[wanted], (images.row[wanted], images.col[wanted])), shape=listed.shape)
    return listed + mirror
