"""A hash of a grid and its conductivities, by which a checkpoint knows its own operator."""

from __future__ import annotations

import numpy as np

from blockquad.grids.grid import Grid
from blockquad.grids.medium import Medium
from blockquad.operators.hashing import hash_entries
from blockquad.parallel.collective import share
from blockquad.runtime import MPI


def grid_fingerprint(grid: Grid, medium: Medium, mu: float, comm: MPI.Comm) -> int:
    """This rank's part of it. The parts of all ranks add up. Released files hold it, so it must never change."""
    total = 0
    if comm.rank == 0:
        for index, values in enumerate([*grid.widths, np.array([mu])]):
            total += hash_entries(-1 - index, np.arange(len(values)), values)

    # Each rank takes the lines along y that it would hold if the cells were spread over the ranks.
    lines = share(grid.shape[1], comm.rank, comm.size)
    places_in_plane = np.arange(np.prod(grid.shape[1:])).reshape(grid.shape[1:])[lines]
    if places_in_plane.size == 0:
        return total
    for plane in range(grid.shape[0]):
        cells = np.ix_([plane], range(lines.start, lines.stop), *map(range, grid.shape[2:]))
        for axis in range(len(grid.shape)):
            total += hash_entries(3 * plane + axis, places_in_plane, medium.at(grid, axis, cells))
    return total
