"""G, the divergence and the gradient on one rank's box of a Yee grid. The loops are in c/yee.c."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from blockquad import native
from blockquad.grids.grid import Grid
from blockquad.grids.partition import Partition

Z = 2
"""The vertical axis."""


class YeeBox:
    """Arrays on the edges are [plane, axis, i, j], and those on the nodes are [plane, i, j]. They may be flat.

    Plane k has the x and y edges at the height of node k, and the z edges above them. `mass` is the diagonal of W: the
    pole times each edge's conductance. `mu` is the permeability. Every method is collective.

    The loops know only slabs of whole planes. Where the planes are cut, they get a widened box as if it were such a
    slab, and their results in its margins are dropped.
    """

    def __init__(self, grid: Grid, mu: float, partition: Partition, mass: np.ndarray) -> None:
        self.partition = partition
        self.mass = mass
        planes, _, *sides = mass.shape
        self.nodes_shape = (planes, *sides)
        self._vertical = partition.vertical
        planes_from_below = np.arange(self._vertical.planes.start - 1, self._vertical.planes.stop)
        cells = [partition.widened_indices(0), partition.widened_indices(1), planes_from_below]
        inverse_widths = [1 / grid.widths[axis].take(cells[axis], mode="clip") for axis in range(3)]
        duals_over_mu = [grid.duals[axis].take(cells[axis], mode="clip") / mu for axis in range(3)]
        self._wide_mass = mass
        """With zeros in the margins."""
        if not partition.has_whole_planes:
            self._wide_mass = np.pad(mass, [(0, 0), (0, 0), *((margin, margin) for margin in partition.margins)])
        for axis in np.flatnonzero(partition.margins):
            # The faces in the last margin lack some edges, and are not needed. Those in the first are needed, so they
            # count on two ranks in the sums of `multiply` that bound the rounding.
            inverse_widths[axis][-1] = 0
            duals_over_mu[axis][-1] = 0
        _, _, nx, ny = self._wide_mass.shape
        row_of_zeros = np.zeros(ny)
        face_work = np.zeros(ny + 6 * nx * ny)
        # `yee` in c/yee.c
        self._record = native.Record(
            nx, ny, planes, self._wide_mass, *inverse_widths, *duals_over_mu, row_of_zeros, face_work
        )

    def multiply(self, voltage: np.ndarray, image: np.ndarray, *, with_magnitudes: bool = False) -> np.ndarray:
        """Set `image` to G·voltage, and return the four sums that `bq_yee_product` describes."""
        planes = self.partition.widened(voltage.reshape(self.mass.shape))
        below = self._vertical.from_below(planes)
        above = self._vertical.from_above(planes)
        sums = np.zeros(4)
        with self._with_margins(image.reshape(self.mass.shape)) as wide_image:
            native.call("yee_product", self._record, planes, below, above, wide_image, sums, int(with_magnitudes))
        return sums

    def divergence(self, current: np.ndarray, voltage: np.ndarray | None, out: np.ndarray) -> None:
        """out = ∇ᵀ(current − W·voltage) at the nodes, and zero on the boundary. A voltage of None counts as zero."""
        current = current.reshape(self.mass.shape)
        if voltage is not None and not self.partition.has_whole_planes:  # The margins have no W.
            current = current - self.mass * voltage.reshape(self.mass.shape)
            voltage = None
        current = self.partition.widened(current)
        leaving_upwards = current[-1:, Z]
        if voltage is not None:
            leaving_upwards = leaving_upwards - self.mass[-1:, Z] * voltage.reshape(self.mass.shape)[-1:, Z]
        entering = self._vertical.from_below(leaving_upwards)
        nodes = out.reshape(self.nodes_shape)
        with self._with_margins(nodes) as wide_nodes:
            native.call("yee_divergence", self._record, current, voltage, entering, wide_nodes)
        self.partition.set_boundary(nodes, 0)

    def add_gradient(self, potential: np.ndarray, voltage: np.ndarray) -> None:
        """voltage += ∇φ, for a potential φ at the nodes that is zero on the boundary."""
        nodes = self.partition.widened(potential.reshape(self.nodes_shape))
        above = self._vertical.from_above(nodes)
        with self._with_margins(voltage.reshape(self.mass.shape)) as wide_voltage:
            native.call("yee_gradient", self._record, nodes, above, None, wide_voltage)

    def subtract_gradient_current(self, potential: np.ndarray, current: np.ndarray, out: np.ndarray) -> None:
        """out = current − W∇φ, for a potential φ at the nodes that is zero on the boundary."""
        nodes = self.partition.widened(potential.reshape(self.nodes_shape))
        above = self._vertical.from_above(nodes)
        wide_current = self.partition.widened(current.reshape(self.mass.shape))
        with self._with_margins(out.reshape(self.mass.shape)) as wide_out:
            native.call("yee_gradient", self._record, nodes, above, wide_current, wide_out)

    @contextmanager
    def _with_margins(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """The array with room for the margins. What the block changes within them is copied back."""
        if self.partition.has_whole_planes:
            yield array
            return
        wide = np.zeros((*array.shape[:-2], *self._wide_mass.shape[-2:]))
        self.partition.cropped(wide)[:] = array
        yield wide
        array[:] = self.partition.cropped(wide)
