"""Cut a grid into one box for each rank. A box is a rectangle of grid lines (i, j), and a range of k along them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

Rectangle = tuple[range, range]
"""The i and the j of some lines."""
Direction = tuple[int, ...]
"""From one box to another: a step of −1, 0 or 1 along each of the three axes."""

HALO_COSTS = (0.6, 0.8, 2.0)
"""The extra work for a cell on a face across each axis, in units of the work for a cell. These are estimates.
The last is the greatest because the ends of the lines are scattered in memory."""
LINE_COST = 4.0
"""The work of beginning a line, in the same units."""


def ceil_div(numerator: int, denominator: int) -> int:
    """The quotient, rounded up."""
    return -(-numerator // denominator)


@dataclass(frozen=True)
class Decomposition:
    """`parts` boxes along each axis of a grid of `shape` cells. Ranks beyond the last box hold nothing.

    The last axis is cut at multiples of `lanes`, the doubles in a SIMD vector, so that the vectors are full.
    """

    shape: tuple[int, int, int]
    parts: tuple[int, int, int]
    lanes: int

    @classmethod
    def best(cls, shape: tuple[int, int, int], ranks: int, lanes: int) -> Decomposition:
        """The cut whose largest box has the least work, with that for its halo."""
        nx, ny, nz = shape
        vectors = ceil_div(nz, lanes)

        def work(parts: tuple[int, int, int]) -> float:
            sides = (ceil_div(nx, parts[0]), ceil_div(ny, parts[1]), ceil_div(vectors, parts[2]) * lanes)
            shared_faces = [min(2, count - 1) for count in parts]
            halo = sum(HALO_COSTS[axis] * shared_faces[axis] / sides[axis] for axis in range(3))
            return sides[0] * sides[1] * (sides[2] * (1 + halo) + LINE_COST)

        cuts = [
            (along_i, min(ranks // (along_i * along_k), ny), along_k)
            for along_k in range(1, min(ranks, vectors) + 1)
            for along_i in range(1, min(ranks // along_k, nx) + 1)
        ]
        return cls(shape, min(cuts, key=work), lanes)

    def box(self, rank: int) -> tuple[range, range, range]:
        """A rank's i, j and k. At the top of the grid k may reach beyond it, to fill the last vector."""
        if rank >= math.prod(self.parts):
            return range(0), range(0), range(self.lanes)
        position = self._position(rank)

        def indices(axis: int, unit: int) -> range:
            units = ceil_div(self.shape[axis], unit)
            first = units * position[axis] // self.parts[axis]
            end = units * (position[axis] + 1) // self.parts[axis]
            return range(first * unit, end * unit)

        return indices(0, 1), indices(1, 1), indices(2, self.lanes)

    def neighbours(self, rank: int) -> dict[Direction, int]:
        """The ranks whose boxes the stencil reaches, by direction."""
        if rank >= math.prod(self.parts):
            return {}
        neighbours = {}
        for step in itertools.product((-1, 0, 1), repeat=3):
            # The stencil never steps up along two axes at once, nor down along two.
            is_in_stencil = any(step) and step.count(1) <= 1 and step.count(-1) <= 1
            position = np.add(self._position(rank), step)
            if is_in_stencil and ((position >= 0) & (position < self.parts)).all():
                neighbours[step] = int(np.ravel_multi_index(tuple(position), self.parts))
        return neighbours

    def _position(self, rank: int) -> list[int]:
        """Of a rank's box, among the boxes along each axis."""
        return [int(index) for index in np.unravel_index(rank, self.parts)]


def peel(box: Rectangle, directions: set[Direction]) -> tuple[Rectangle, list[Rectangle]]:
    """The lines of a box that touch no neighbour in these directions, and the other lines as nonempty rectangles."""
    i, j = box
    inner_i = _without_ends(i, first=(-1, 0, 0) in directions, last=(1, 0, 0) in directions)
    inner_j = _without_ends(j, first=(0, -1, 0) in directions, last=(0, 1, 0) in directions)
    rim = [
        (range(i.start, inner_i.start), j),
        (inner_i, range(j.start, inner_j.start)),
        (inner_i, range(inner_j.stop, j.stop)),
        (range(inner_i.stop, i.stop), j),
    ]
    return (inner_i, inner_j), [(rim_i, rim_j) for rim_i, rim_j in rim if len(rim_i) and len(rim_j)]


def _without_ends(indices: range, *, first: bool, last: bool) -> range:
    start = min(indices.start + 1, indices.stop) if first else indices.start
    stop = indices.stop - 1 if last else indices.stop
    return range(start, max(start, stop))
