"""The modes of the difference along one axis of a tensor grid."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from blockquad.grids.grid import Grid
from blockquad.parallel.collective import on_root
from blockquad.runtime import MPI


def axis_modes(grid: Grid, axis: int, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modes on the N cells and on the nodes 0..N−1, as columns of unit L₂ norm, and their wavenumbers. Collective.

    The slope of a mode on the nodes is its wavenumber times the mode on the cells. The last one has the wavenumber 0,
    and is zero on the nodes. Singular vectors are not unique, so all ranks use those of one.
    """
    widths, duals = grid.widths[axis], grid.duals[axis]
    count, inner = len(widths), np.arange(len(widths) - 1)
    difference = np.zeros((count, count))
    difference[inner, inner] = 1 / np.sqrt(duals[1:-1] * widths[:-1])
    difference[inner, inner + 1] = -1 / np.sqrt(duals[1:-1] * widths[1:])
    # On a bidiagonal matrix this driver finds small singular values to full relative accuracy, as padding demands.
    left, wavenumbers, right = on_root(comm, lambda: scipy.linalg.svd(difference, lapack_driver="gesvd"))
    on_nodes = np.pad(left[:-1, :-1] / np.sqrt(duals[1:-1])[:, None], ((1, 0), (0, 1)))
    return right.T / np.sqrt(widths)[:, None], on_nodes, np.append(wavenumbers[:-1], 0)
