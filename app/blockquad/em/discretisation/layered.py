"""Exact solves with Maxwell's G = K + s₀M for a layered earth. The sweeps along z are in c/layers.c.

Each horizontal mode has a wavevector. The horizontal field along it couples with the vertical field (the TM mode), and
the horizontal field across it stands alone (the TE mode). Each of the two gives one tridiagonal system along z.
docs/pole.md has the formulas.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blockquad import native
from blockquad.grids.grid import Grid
from blockquad.grids.layered import Layered
from blockquad.grids.modes import AxisModes
from blockquad.grids.partition import Partition
from blockquad.grids.slabs import Chains
from blockquad.runtime import MPI

SITES_IN_CACHE = 16_384
"""The planes that are transformed at a time have about this many sites, so that they stay in the cache."""
MODES_IN_CACHE = 512
"""Likewise, the modes that are swept at a time."""

Transform = list[tuple[np.ndarray, np.ndarray]]
"""For the edges along each axis, the matrices X and Y that turn a plane P into XPY."""


class LayeredMaxwell(Layered):
    """`modes` are those of x and y. `sigma` is s₀σ, as this rank's planes × (horizontal edges, vertical edges)."""

    def __init__(
        self, grid: Grid, modes: Sequence[AxisModes], partition: Partition, sigma: np.ndarray, mu: float
    ) -> None:
        along_x, along_y, slabs = partition.axes
        self._partition = partition
        self._slabs = slabs
        self._shape = (slabs.count, 3, along_x.count, along_y.count)
        x_modes, y_modes = modes

        # The unknowns are voltages, so along an edge's own axis the modes are multiplied by its length.
        x_voltages = grid.widths[0][:, None] * x_modes.on_cells
        y_voltages = grid.widths[1][:, None] * y_modes.on_cells
        bases = [(x_voltages, y_modes.on_nodes), (x_modes.on_nodes, y_voltages), (x_modes.on_nodes, y_modes.on_nodes)]
        self._to_modes = [(np.sqrt(mu) * x.T.copy(), y) for x, y in bases]
        self._from_modes = [(np.sqrt(mu) * x, y.T.copy()) for x, y in bases]

        kx = np.repeat(x_modes.wavenumbers[along_x.planes], along_y.count)
        ky = np.tile(y_modes.wavenumbers[along_y.planes], along_x.count)
        wavenumbers = np.hypot(kx, ky)
        nonzero_wavenumbers = np.where(wavenumbers > 0, wavenumbers, 1.0)
        cosines = kx / nonzero_wavenumbers
        sines = ky / nonzero_wavenumbers
        mode_count = len(wavenumbers)

        heights = grid.widths[2][slabs.planes, None]
        dual_heights = grid.duals[2][slabs.planes, None]
        horizontal, vertical = mu * sigma.T[:, :, None]  # s₀μσ

        def inverse_pivots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            """Of the system −(a·u′)′ + b·u along z, as [plane, mode]."""
            leaks = dual_heights * np.broadcast_to(b, (slabs.count, mode_count))
            leaks[slabs.boundary_plane] = np.inf
            return Chains(a / heights, leaks, slabs).inverse_pivots

        tm_pivots = inverse_pivots(vertical / (wavenumbers**2 + vertical), horizontal)
        te_pivots = inverse_pivots(np.ones(1), wavenumbers**2 + horizontal)
        of_planes = (heights.ravel().copy(), vertical.ravel().copy())
        # `layers` in c/layers.c
        self._record = native.Record(
            mode_count, slabs.count, cosines, sines, wavenumbers, *of_planes, tm_pivots, te_pivots
        )
        self._batches = [
            (first, min(first + MODES_IN_CACHE, mode_count)) for first in range(0, mode_count, MODES_IN_CACHE)
        ]

    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        self._transform(self._to_modes, right, solution)
        self._sweep("layers_up", solution, self._slabs.below, self._slabs.above)
        self._sweep("layers_down", solution, self._slabs.above, self._slabs.below)
        self._transform(self._from_modes, solution, solution)

    def energy(self, right: np.ndarray) -> float:
        coefficients = np.empty_like(right)
        self._transform(self._to_modes, right, coefficients)
        return self._sweep("layers_up", coefficients, self._slabs.below, self._slabs.above)

    def _transform(self, transform: Transform, source: np.ndarray, target: np.ndarray) -> None:
        """The source and the target may be one array."""
        source = source.reshape(self._shape)
        target = target.reshape(self._shape)
        if not self._partition.has_whole_planes:
            along_x, along_y = self._partition.horizontal
            for axis, (x_matrix, y_matrix) in enumerate(transform):
                halfway = along_y.transformed(y_matrix.T, source[:, axis], axis=2)
                target[:, axis] = along_x.transformed(x_matrix, halfway, axis=1)
            return
        _, _, nx, ny = self._shape
        depth = max(1, SITES_IN_CACHE // (nx * ny))
        work = np.empty((depth, nx, ny))
        for axis, (x_matrix, y_matrix) in enumerate(transform):
            for first in range(0, len(source), depth):
                planes = source[first : first + depth, axis]
                halfway = np.matmul(planes, y_matrix, out=work[: len(planes)])
                np.matmul(x_matrix, halfway, out=target[first : first + depth, axis])

    def _sweep(self, loop: str, coefficients: np.ndarray, from_rank: int, to_rank: int) -> float:
        """Eliminate upwards or substitute downwards, in place. Only the first returns this rank's part of the energy.

        The ranks form a pipeline: while one sweeps a batch of modes, the rank before it sweeps the next batch.
        """
        comm = self._slabs.comm
        energy = 0.0
        sends = []
        carries = [np.zeros(2 * (end - first)) for first, end in self._batches]
        for (first, end), carry in zip(self._batches, carries, strict=True):
            comm.Recv(carry, from_rank)
            energy += native.call(loop, self._record, coefficients, first, end, carry)
            sends.append(comm.Isend(carry, to_rank))
        MPI.Request.Waitall(sends)
        return energy
