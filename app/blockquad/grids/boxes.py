"""Cut a grid into one box a rank. A box is a rectangle of grid lines (i, j), and a stretch k along them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

Rectangle = tuple[range, range]
Direction = tuple[int, ...]

HALO_COSTS = (0.6, 0.8, 2.0)
"""Estimates of the work for a site on a face across each axis, over that for a site. Line ends are scattered."""
LINE_COST = 4.0
"""Likewise for beginning a line."""


@dataclass(frozen=True)
class Decomposition:
    """`parts` boxes along each axis of a grid of `shape`. Ranks beyond the last box hold nothing.

    The last axis is cut at multiples of `lanes`, so that all but the last of its stretches fill their vectors.
    """

    shape: tuple[int, int, int]
    parts: tuple[int, int, int]
    lanes: int

    @classmethod
    def best(cls, shape: tuple[int, int, int], ranks: int, lanes: int) -> Decomposition:
        """The cut whose largest box has the least work, with its halo."""
        units = (*shape[:2], -(-shape[2] // lanes))

        def cost(parts: tuple[int, int, int]) -> float:
            a, b, c = (-(-count // part) for count, part in zip(units, parts, strict=True))
            faces = zip(HALO_COSTS, parts, (a, b, c * lanes), strict=True)
            halo = sum(weight * min(2, part - 1) / side for weight, part, side in faces)
            return a * b * (c * lanes * (1 + halo) + LINE_COST)

        cuts = [
            (a, min(ranks // (a * c), units[1]), c)
            for c in range(1, min(ranks, units[2]) + 1)
            for a in range(1, min(ranks // c, units[0]) + 1)
        ]
        return cls(shape, min(cuts, key=cost), lanes)

    def box(self, rank: int) -> tuple[range, range, range]:
        """The last stretch may reach past the grid, to fill its vectors."""
        if rank >= math.prod(self.parts):
            return range(0), range(0), range(self.lanes)
        along = zip(self.shape, self.parts, self._place(rank), (1, 1, self.lanes), strict=True)
        i, j, k = (
            range(*(-(-count // unit) * end // part * unit for end in (place, place + 1)))
            for count, part, place, unit in along
        )
        return i, j, k

    def neighbours(self, rank: int) -> dict[Direction, int]:
        """The ranks whose sites the stencil reaches, by direction. It never steps up, or down, along two axes."""
        found = {}
        for step in itertools.product((-1, 0, 1), repeat=3) if rank < math.prod(self.parts) else ():
            place = np.add(self._place(rank), step)
            if any(step) and max(step.count(1), step.count(-1)) == 1 and ((place >= 0) & (place < self.parts)).all():
                found[step] = int(np.ravel_multi_index(tuple(place), self.parts))
        return found

    def _place(self, rank: int) -> list[int]:
        return [int(index) for index in np.unravel_index(rank, self.parts)]


def peel(box: Rectangle, directions: set[Direction]) -> tuple[Rectangle, list[Rectangle]]:
    """The lines of a box that touch no neighbour in these directions, and the rest as nonempty rectangles."""
    i, j = box
    i0 = min(i.start + ((-1, 0, 0) in directions), i.stop)
    j0 = min(j.start + ((0, -1, 0) in directions), j.stop)
    inner_i = range(i0, max(i0, i.stop - ((1, 0, 0) in directions)))
    inner_j = range(j0, max(j0, j.stop - ((0, 1, 0) in directions)))
    rim = [
        (range(i.start, i0), j),
        (inner_i, range(j.start, j0)),
        (inner_i, range(inner_j.stop, j.stop)),
        (range(inner_i.stop, i.stop), j),
    ]
    return (inner_i, inner_j), [part for part in rim if all(part)]
