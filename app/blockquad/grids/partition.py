"""A grid cut into one box for each rank, as shift-and-invert holds its vectors.

Polynomial Lanczos has its own cut, in boxes.py, since its kernel has other costs and another order of the axes.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from blockquad.grids.boxes import ceil_div
from blockquad.grids.slabs import Slabs
from blockquad.parallel.collective import share
from blockquad.runtime import MPI

FACE_COST = 2.0
"""The extra work for a cell on a face between two boxes, in units of the work for a cell. An estimate."""
HORIZONTAL_CUT_COST = 0.15
"""The same for every cell, for each horizontal axis that is cut. Vectors are then copied to make room for a halo, and
transposed for the layered solve. An estimate."""


@functools.cache
def boxes_per_axis(shape: tuple[int, ...], ranks: int) -> tuple[int, ...]:
    """The cut whose largest box has the least work. It leaves some ranks idle if no cut gains by them."""

    def cuts(cells: tuple[int, ...], most_boxes: int) -> list[tuple[int, ...]]:
        most = min(cells[0], most_boxes)
        if len(cells) == 1:
            return [(most,)]
        return [(count, *rest) for count in range(1, most + 1) for rest in cuts(cells[1:], most_boxes // count)]

    def work(parts: tuple[int, ...]) -> float:
        sides = [ceil_div(cells, count) for cells, count in zip(shape, parts, strict=True)]
        faces = sum(min(2, count - 1) / side for count, side in zip(parts, sides, strict=True))
        horizontal_cuts = sum(count > 1 for count in parts[:-1])
        return math.prod(sides) * (1 + FACE_COST * faces + HORIZONTAL_CUT_COST * horizontal_cuts)

    return min(cuts(shape, ranks), key=work)


def share_of_cells(shape: tuple[int, ...], rank: int, ranks: int) -> float:
    """The part of the grid that a rank's box holds, from 0 to 1."""
    parts = boxes_per_axis(shape, ranks)
    if rank >= math.prod(parts):
        return 0.0
    position = np.unravel_index(rank, parts)
    sides = [share(cells, int(index), count) for cells, index, count in zip(shape, position, parts, strict=True)]
    return math.prod(side.stop - side.start for side in sides) / math.prod(shape)


class Partition:
    """The last axis of the grid is the vertical one. Making one is collective, and so is every method.

    An array on a box has the vertical axis first, and the horizontal axes last, in their order. An idle rank has a box
    with no planes.
    """

    def __init__(self, shape: tuple[int, ...], comm: MPI.Comm) -> None:
        self.comm = comm
        parts = boxes_per_axis(shape, comm.size)
        is_idle = comm.rank >= math.prod(parts)
        position = np.unravel_index(0 if is_idle else comm.rank, parts)

        def ranks_along(axes: range) -> MPI.Comm:
            """Those whose boxes differ from this one only in their position along these axes."""
            first = [0 if axis in axes else index for axis, index in enumerate(position)]
            return comm.Split(comm.rank if is_idle else int(np.ravel_multi_index(first, parts)))

        cells = (*shape[:-1], 0) if is_idle else shape
        self.axes = [Slabs(count, ranks_along(range(axis, axis + 1))) for axis, count in enumerate(cells)]
        """The cut along each axis, among the ranks in one line of boxes."""
        self.horizontal = self.axes[:-1]
        self.vertical = self.axes[-1]
        self.box = tuple(slabs.planes for slabs in self.axes)
        """This rank's indices along x, y and z."""
        self.plane_comm = ranks_along(range(len(shape) - 1))
        """The ranks that share this rank's horizontal planes."""
        self.working_comm = ranks_along(range(len(shape)))
        """The ranks that are not idle. An idle rank has its own."""
        self.has_whole_planes = self.plane_comm.size == 1
        self.margins = [int(slabs.comm.size > 1) for slabs in self.horizontal]
        """For each horizontal axis, the indices that `widened` adds at each end: 1 if the axis is cut, else 0."""

    def widened(self, array: np.ndarray) -> np.ndarray:
        """With the neighbours' values in the margins, or zeros outside the grid. With no margins it is not a copy."""
        for axis, slabs in enumerate(self.horizontal, start=-len(self.horizontal)):
            if slabs.comm.size > 1:
                planes = np.moveaxis(array, axis, 0)
                ends = [np.expand_dims(end, axis) for end in (slabs.from_below(planes), slabs.from_above(planes))]
                array = np.concatenate([ends[0], array, ends[1]], axis=axis)
        return np.ascontiguousarray(array)

    def cropped(self, array: np.ndarray) -> np.ndarray:
        """The view of a widened array without its margins. Not collective."""
        inner = (slice(1, -1) if margin else slice(None) for margin in self.margins)
        return array[(..., *inner)]

    def widened_indices(self, axis: int) -> np.ndarray:
        """The grid's indices along a horizontal axis of a widened array. They may lie outside it. Not collective."""
        return np.arange(self.box[axis].start - self.margins[axis], self.box[axis].stop + self.margins[axis])

    def set_boundary(self, nodes: np.ndarray, value: float) -> None:
        """In an array on the nodes, set those with an index 0, which lie on the grid's boundary. Not collective."""
        for axis, slabs in enumerate([self.vertical, *self.horizontal]):
            nodes.swapaxes(0, axis)[slabs.boundary_plane] = value

    def over_planes(self, values: np.ndarray, operation: MPI.Op) -> np.ndarray:
        """Reduce an array with entries for each of this rank's planes over the ranks that share them."""
        reduced = np.array(values, float)
        self.plane_comm.Allreduce(MPI.IN_PLACE, reduced, operation)
        return reduced

    def close(self) -> None:
        for slabs in self.axes:
            slabs.comm.Free()
        self.plane_comm.Free()
        self.working_comm.Free()
