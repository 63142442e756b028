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


class SpreadCells(Cells):
    """Each rank keeps some planes of constant y. It can be indexed there, or within a `window`."""

    def __init__(self, pieces: Iterator[np.ndarray], shape: tuple[int, ...], comm: MPI.Comm) -> None:
        """Rank 0's `pieces` list the values as a UBC model does. It hands each on as it comes. Collective."""
        self.shape, self._comm, (nx, ny, nz) = shape, comm, shape
        self.planes = share(ny, comm.rank, comm.size)
        starts = nx * nz * np.array([share(ny, rank, comm.size).start for rank in range(comm.size + 1)])
        flat, done, held = np.empty(starts[comm.rank + 1] - starts[comm.rank]), 0, [np.zeros(0)]

        def next_length() -> int | None:
            piece = next(pieces, None)
            held[0] = np.zeros(0) if piece is None else piece
            return None if piece is None else len(piece)

        while (length := on_root(comm, next_length)) is not None:
            cuts = (starts - done).clip(0, length)
            at = max(done - starts[comm.rank], 0)
            mine = flat[at : at + cuts[comm.rank + 1] - cuts[comm.rank]]
            comm.Scatterv([held[0], (np.diff(cuts), cuts[:-1])] if comm.rank == 0 else None, mine)
            done += length
        self.own = flat.reshape(-1, nx, nz).transpose(1, 0, 2)[:, :, ::-1]
        self._corner, self._values = (0, self.planes.start, 0), self.own

    def __getitem__(self, cells: Sequence[np.ndarray]) -> np.ndarray:
        local = tuple(index - first for index, first in zip(cells, self._corner, strict=True))
        assert all(index.min(initial=0) >= 0 for index in local)
        return self._values[local]

    @contextmanager
    def window(self, box: Sequence[slice]) -> Iterator[None]:
        """Fetch these cells from their owners for the length of the block. Collective."""
        first, parts = self.planes.start, []
        for x, y, z in self._comm.allgather(box):
            parts.append(self.own[x, max(y.start - first, 0) : max(y.stop - first, 0), z])
        self._values = np.concatenate(self._comm.alltoall(parts), axis=1)
        self._corner = (box[0].start, box[1].start, box[2].start)
        try:
            yield
        finally:
            self._corner, self._values = (0, first, 0), self.own
