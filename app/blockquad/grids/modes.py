"""The modes of the difference operator along one axis of a tensor grid. On even cells they are sines and cosines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from blockquad.grids.grid import Grid
from blockquad.parallel.collective import on_root
from blockquad.runtime import MPI


class AxisModes(NamedTuple):
    """For an axis of N cells. The modes are columns of unit L₂ norm.

    The slope of a mode on the nodes is its wavenumber times the same mode on the cells. The last mode has the
    wavenumber 0: it is constant on the cells, and zero on the nodes.
    """

    on_cells: np.ndarray
    """N × N."""
    on_nodes: np.ndarray
    """N × N, for the nodes 0 to N − 1. The modes are zero at the nodes 0 and N."""
    wavenumbers: np.ndarray
    """N, descending, in the inverse of the grid's unit of length."""


def axis_modes(grid: Grid, axis: int, comm: MPI.Comm) -> AxisModes:
    """From the SVD of the scaled difference matrix. Collective."""
    widths = grid.widths[axis]
    interior_duals = grid.duals[axis][1:-1]
    count = len(widths)
    interior = np.arange(count - 1)
    difference = np.zeros((count, count))  # interior nodes × cells, and a row of zeros to make it square
    difference[interior, interior] = 1 / np.sqrt(interior_duals * widths[:-1])
    difference[interior, interior + 1] = -1 / np.sqrt(interior_duals * widths[1:])
    # On a bidiagonal matrix this driver finds small singular values to full relative accuracy, as padding demands.
    # Singular vectors are not unique, so all ranks use those of one.
    u, singular_values, vt = on_root(comm, lambda: scipy.linalg.svd(difference, lapack_driver="gesvd"))
    on_interior_nodes = u[:-1, :-1] / np.sqrt(interior_duals)[:, None]
    return AxisModes(
        on_cells=vt.T / np.sqrt(widths)[:, None],
        on_nodes=np.pad(on_interior_nodes, ((1, 0), (0, 1))),
        wavenumbers=np.append(singular_values[:-1], 0),
    )
