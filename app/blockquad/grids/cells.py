"""A value for each cell of a 3D grid, spread over the ranks so that none holds them all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from blockquad.parallel.collective import on_root, share

if TYPE_CHECKING:
    from blockquad.runtime import MPI


class Cells:
    """Stands in a Medium for an array that is not at hand."""

    ndim = 3


class DistributedCells(Cells):
    """Each rank keeps some planes of constant y. It can be indexed there, or within a `window`."""

    def __init__(self, pieces: Iterator[np.ndarray], shape: tuple[int, ...], comm: MPI.Comm) -> None:
        """Rank 0's `pieces` list the values as a UBC model does: z downwards, then x, then y. Collective."""
        nx, ny, nz = shape
        self.shape = shape
        self.planes = share(ny, comm.rank, comm.size)
        """This rank's indices along y."""
        first_planes = np.array([share(ny, rank, comm.size).start for rank in range(comm.size + 1)])
        listed = _scattered(pieces, nx * nz * first_planes, comm)
        self.own = listed.reshape(-1, nx, nz).transpose(1, 0, 2)[:, :, ::-1]
        """This rank's values, [x, y, z] with z upwards."""
        self._comm = comm
        self._at_hand = self.own
        self._corner = (0, self.planes.start, 0)
        """The grid's indices of the first cell at hand."""

    def __getitem__(self, cells: Sequence[np.ndarray]) -> np.ndarray:
        local = tuple(index - first for index, first in zip(cells, self._corner, strict=True))
        assert all(index.min(initial=0) >= 0 for index in local)
        return self._at_hand[local]

    @contextmanager
    def window(self, box: Sequence[slice]) -> Iterator[None]:
        """Have these cells at hand, from whichever ranks own them, for the length of the block. Collective."""
        first = self.planes.start
        for_each_rank = [
            self.own[x, max(y.start - first, 0) : max(y.stop - first, 0), z] for x, y, z in self._comm.allgather(box)
        ]
        self._at_hand = np.concatenate(self._comm.alltoall(for_each_rank), axis=1)
        self._corner = (box[0].start, box[1].start, box[2].start)
        try:
            yield
        finally:
            self._at_hand = self.own
            self._corner = (0, first, 0)


def _scattered(pieces: Iterator[np.ndarray], starts: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The values from `starts[rank]` up to `starts[rank + 1]`. Rank 0 hands on each piece as it comes."""
    own = np.empty(starts[comm.rank + 1] - starts[comm.rank])
    piece: np.ndarray | None = None

    def length_of_next_piece() -> int | None:
        nonlocal piece
        piece = next(pieces, None)
        return None if piece is None else len(piece)

    handed_on = 0
    while (length := on_root(comm, length_of_next_piece)) is not None:
        cuts = (starts - handed_on).clip(0, length)
        counts = np.diff(cuts)
        filled = max(handed_on - starts[comm.rank], 0)
        sent = [piece, (counts, cuts[:-1])] if comm.rank == 0 else None
        comm.Scatterv(sent, own[filled : filled + counts[comm.rank]])
        handed_on += length
    return own
