"""Multigrid on the vector Laplacian, as part of a preconditioner for Maxwell's G = K + W.

With a uniform permeability, adding −∇μ⁻¹∇· to the curl-curl K gives −μ⁻¹∇². On a tensor grid that is one seven-point
operator for each component of E, whatever the conductivity. The sum with W lies above G, and equals it on fields with
no divergence.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blockquad import native
from blockquad.grids.grid import Grid
from blockquad.grids.level_axis import LevelAxis
from blockquad.grids.partition import Partition
from blockquad.grids.semicoarsening import SemicoarseningMultigrid

ORDER_OF_AXES = (2, 0, 1)
"""In memory: z, x, y."""
GREATEST_MASS = 1e30
"""So that it fits in single precision."""


class VectorLaplacian:
    """Acts on vectors of voltages, [plane, axis, i, j]. `mass` is the diagonal of W. Every method is collective."""

    def __init__(self, grid: Grid, mu: float, partition: Partition, mass: np.ndarray) -> None:
        self._multigrid: SemicoarseningMultigrid | None = None
        """None on an idle rank."""
        if mass.size == 0:
            return
        # The multigrid works on fields, and in this unit of length, which suits single precision.
        unit = float(np.exp(np.log(np.concatenate(grid.widths)).mean()))
        axes = []
        scalings = []
        scaled_mass = mass.transpose(1, 0, 2, 3).copy()
        for place, axis in enumerate(ORDER_OF_AXES):
            slabs = partition.axes[axis]
            is_across = np.arange(3) != axis
            widths = grid.widths[axis] / unit
            axes.append(LevelAxis.finest(widths, is_across, slabs.starts, slabs.comm))
            scalings.append(np.where(is_across[:, None], 1.0, widths[slabs.planes]))
            scaled_mass[axis].swapaxes(place, -1)[:] *= mu * unit * widths[slabs.planes] ** 2
        scalings[0] *= np.sqrt(mu * unit)
        self._scaling = native.Record(*scalings)  # `scaling` in grids/c/semicoarsening.c
        self._multigrid = SemicoarseningMultigrid(axes, scaled_mass.clip(max=GREATEST_MASS), partition.working_comm)

    @property
    def width(self) -> int:
        """The most vectors that `solve` takes."""
        return self._multigrid.width if self._multigrid else 1

    def solve(
        self,
        currents: Sequence[np.ndarray],
        voltages: Sequence[np.ndarray],
        images: Sequence[np.ndarray] | None = None,
    ) -> None:
        """Set each voltage to one cycle on its current. Given their images under G, improve the voltages instead."""
        if self._multigrid is None:
            return
        level = self._multigrid.finest
        for index, current in enumerate(currents):
            image = None if images is None else images[index]
            native.call("to_single", level.record, self._scaling, current, image, level.right[index])
        fields = self._multigrid.cycle(len(currents))
        for index, voltage in enumerate(voltages):
            native.call("from_single", level.record, self._scaling, int(images is not None), fields[index], voltage)
