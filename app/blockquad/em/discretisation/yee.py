"""G, the divergence and the gradient on one rank's slab of a Yee grid. The loops are in c/yee.c."""

from __future__ import annotations

import numpy as np

from blockquad import native
from blockquad.grids.grid import Grid
from blockquad.grids.slabs import Slabs


class YeeSlab:
    """Arrays on the edges are [plane, axis, i, j], and those on the nodes are [plane, i, j]. They may be flat.

    Plane k has the x and y edges at the height of node k, and the z edges above them. `mass` is the diagonal of W: the
    pole times each edge's conductance. `mu` is the permeability. Every method is collective.
    """

    def __init__(self, grid: Grid, mu: float, slabs: Slabs, mass: np.ndarray) -> None:
        self.slabs = slabs
        self.mass = mass
        nx, ny, _ = grid.shape
        self._nodes_shape = (-1, nx, ny)
        planes_from_below = np.arange(slabs.planes.start - 1, slabs.planes.stop).clip(0)
        cells = [np.arange(nx), np.arange(ny), planes_from_below]
        inverse_widths = [1 / grid.widths[axis][cells[axis]] for axis in range(3)]
        duals_over_mu = [grid.duals[axis][cells[axis]] / mu for axis in range(3)]
        row_of_zeros = np.zeros(ny)
        face_work = np.zeros(ny + 6 * nx * ny)
        # `yee` in c/yee.c
        self._record = native.Record(
            nx, ny, slabs.count, mass, *inverse_widths, *duals_over_mu, row_of_zeros, face_work
        )

    def multiply(self, voltage: np.ndarray, image: np.ndarray, *, with_magnitudes: bool) -> np.ndarray:
        """Set `image` to G·voltage, and return the four sums that `bq_yee_product` describes."""
        planes = voltage.reshape(self.mass.shape)
        below = self.slabs.from_below(planes)
        above = self.slabs.from_above(planes)
        sums = np.zeros(4)
        native.call("yee_product", self._record, voltage, below, above, image, sums, int(with_magnitudes))
        return sums

    def divergence(self, current: np.ndarray, voltage: np.ndarray | None, out: np.ndarray) -> None:
        """out = ∇ᵀ(current − W·voltage) at the nodes, and zero on the boundary. A voltage of None counts as zero."""
        leaving_upwards = current.reshape(self.mass.shape)[-1:, 2]
        if voltage is not None:
            leaving_upwards = leaving_upwards - self.mass[-1:, 2] * voltage.reshape(self.mass.shape)[-1:, 2]
        entering = self.slabs.from_below(leaving_upwards)
        native.call("yee_divergence", self._record, current, voltage, entering, out)
        out.reshape(self._nodes_shape)[self.slabs.boundary_plane] = 0

    def add_gradient(self, potential: np.ndarray, voltage: np.ndarray) -> None:
        """voltage += ∇φ, for the potential φ at the nodes."""
        above = self.slabs.from_above(potential.reshape(self._nodes_shape))
        native.call("yee_gradient", self._record, potential, above, None, voltage)

    def subtract_gradient_current(self, potential: np.ndarray, current: np.ndarray, out: np.ndarray) -> None:
        """out = current − W∇φ, for the potential φ at the nodes."""
        above = self.slabs.from_above(potential.reshape(self._nodes_shape))
        native.call("yee_gradient", self._record, potential, above, current, out)
