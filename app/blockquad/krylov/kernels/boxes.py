"""Cut a grid into one box a rank. A box spans the last axis, so it is a rectangle of grid lines (i, j)."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

Rectangle = tuple[range, range]


@dataclass(frozen=True)
class Decomposition:
    """`parts[0]` × `parts[1]` boxes over `lines[0]` × `lines[1]` grid lines. Ranks beyond the last box hold nothing."""

    lines: tuple[int, int]
    parts: tuple[int, int]

    @classmethod
    def best(cls, lines: tuple[int, int], ranks: int) -> Decomposition:
        """The cut whose largest box has the least work, counting a halo line as half a line of its own."""

        def cost(parts: tuple[int, int]) -> float:
            a, b = (-(-count // part) for count, part in zip(lines, parts, strict=True))
            # Lines at one i are contiguous, so that halo is the cheaper one.
            return a * b + 0.4 * min(2, parts[0] - 1) * b + 0.6 * min(2, parts[1] - 1) * a

        cuts = [(a, min(ranks // a, lines[1])) for a in range(1, min(ranks, lines[0]) + 1)]
        return cls(lines, min(cuts, key=cost))

    def box(self, rank: int) -> Rectangle:
        if rank >= self.parts[0] * self.parts[1]:
            return range(0), range(0)
        along = zip(self.lines, self.parts, divmod(rank, self.parts[1]), strict=True)
        i, j = (range(count * place // part, count * (place + 1) // part) for count, part, place in along)
        return i, j

    def neighbours(self, rank: int) -> dict[tuple[int, int], int]:
        """The ranks whose lines the stencil reaches, by direction. It never steps both up or both down in i and j."""
        a, b = divmod(rank, self.parts[1])
        return {
            (di, dj): (a + di) * self.parts[1] + b + dj
            for di, dj in itertools.product((-1, 0, 1), repeat=2)
            if di != dj and a < self.parts[0] and 0 <= a + di < self.parts[0] and 0 <= b + dj < self.parts[1]
        }


def peel(box: Rectangle, directions: set[tuple[int, int]]) -> tuple[Rectangle, list[Rectangle]]:
    """The lines of a box that touch no neighbour in these directions, and the rest as nonempty rectangles."""
    i, j = box
    i0 = min(i.start + ((-1, 0) in directions), i.stop)
    j0 = min(j.start + ((0, -1) in directions), j.stop)
    inner_i = range(i0, max(i0, i.stop - ((1, 0) in directions)))
    inner_j = range(j0, max(j0, j.stop - ((0, 1) in directions)))
    rim = [
        (range(i.start, i0), j),
        (inner_i, range(j.start, j0)),
        (inner_i, range(inner_j.stop, j.stop)),
        (range(inner_i.stop, i.stop), j),
    ]
    return (inner_i, inner_j), [part for part in rim if all(part)]
