"""The kernel for assembled matrices: fused C passes on PETSc's own arrays."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from blockquad.krylov.kernels import aij, native
from blockquad.krylov.kernels.fused import FusedKernel, Halo
from blockquad.operators.base import Operator
from blockquad.runtime import MPI

PROGRESS_CALLS = 4
"""How often the inner rows pause to let MPI move the halo."""

CACHED_BYTES = 1 << 19
"""A block this small stays close to the core, however it is read."""


def is_scattered(matrix: aij.Compressed, width: int) -> bool:
    """Whether the rows of a block that the matrix reads need prefetching, as for a graph but not for a mesh.

    On a mesh, most nonzeros of a few successive rows lie beside one another. This looks at a sample of such stretches.
    """
    if 8 * width * (len(matrix.starts) - 1) <= CACHED_BYTES or len(matrix.columns) < 4096:
        return False
    firsts = np.linspace(0, len(matrix.columns) - 512, 64, dtype=np.int64)
    stretches = np.sort(matrix.columns[firsts[:, None] + np.arange(512)], axis=1)
    return bool(np.mean(np.diff(stretches, axis=1) > 2) > 0.2)


class CsrKernel(FusedKernel):
    """Row-major blocks. `lanes`, the doubles in a vector, defaults to the most that all ranks can run. Collective."""

    name = "csr"
    _dense_passes = ("csr_mix", "csr_inner")

    @staticmethod
    def applies(operator: Operator) -> bool:
        """Whether the C kernels are built and the operator is an AIJ matrix, which this assembles. Collective."""
        return operator.comm.allreduce(native.available(), op=MPI.LAND) and aij.readable(operator.matrix())

    def __init__(self, operator: Operator, width: int, *, lanes: int | None = None) -> None:
        super().__init__(operator.comm, width, lanes)
        matrix = operator.matrix()
        self.rows = np.arange(*matrix.getOwnershipRange(), dtype=np.int64)
        self._cleanup = ExitStack()
        self._local = local = self._cleanup.enter_context(aij.local_rows(matrix))
        tiles = -(-len(self.rows) // self._lanes)
        self._allocate(tiles * self._lanes, width)
        self._runs = self._update_order([(0, tiles)])
        self._connect(local.ghosts, matrix.getOwnershipRanges())
        own, halo = (
            native.Rows(part.starts.ctypes.data, part.columns.ctypes.data, part.values.ctypes.data)
            for part in (local.own, local.halo)
        )
        halo.block = self._incoming.ctypes.data
        wide, scattered = local.own.columns.itemsize == 8, is_scattered(local.own, width)
        self._sparse = native.Sparse(len(self.rows), wide, scattered, own, halo)
        self._inner, self._outer = self._schedule(local.halo.starts, tiles)

    def close(self) -> None:
        self._cleanup.close()
        self._inner = self._outer = []
        super().close()

    def _by_rows(self, block: np.ndarray) -> np.ndarray:
        return block

    def _places(self, local_rows: np.ndarray | slice) -> np.ndarray | slice:
        return local_rows

    def _multiply(self) -> None:
        self._blocks[self._current].take(self._wanted, axis=0, out=self._outgoing, mode="clip")
        self._sparse.own.block = self._addresses[self._current]
        self._halo.overlap(self._inner, self._outer)

    def _connect(self, ghosts: np.ndarray, ranges: np.ndarray) -> None:
        """Tell each rank which of its rows this one needs, and set up the messages."""
        comm = self._comm
        needed = np.diff(np.searchsorted(ghosts, ranges)).astype(np.int64)
        offered = np.empty_like(needed)
        comm.Alltoall(needed, offered)
        self._wanted = np.empty(offered.sum(), dtype=np.int64)
        comm.Alltoallv([ghosts.astype(np.int64), needed], [self._wanted, offered])
        self._wanted -= ranges[comm.rank]
        self._incoming = native.zeros(len(ghosts), self._width)
        self._outgoing = native.zeros(len(self._wanted), self._width)
        # Counting in rows keeps a message of more than 2³¹ doubles legal.
        row = MPI.DOUBLE.Create_contiguous(self._width).Commit()
        self._cleanup.callback(row.Free)

        def requests(create: Callable[..., MPI.Prequest], buffer: np.ndarray, counts: np.ndarray) -> list[MPI.Prequest]:
            parts = np.split(buffer, np.cumsum(counts)[:-1])
            return [create([part, len(part), row], rank) for rank, part in enumerate(parts) if len(part)]

        receives = requests(comm.Recv_init, self._incoming, needed)
        self._halo = Halo(receives, requests(comm.Send_init, self._outgoing, offered))
        self._cleanup.callback(self._halo.close)

    def _schedule(self, starts: np.ndarray, tiles: int) -> tuple[list[Callable[[], None]], list[Callable[[], None]]]:
        """The work on the panels that need no halo, in a few calls, and that on the others."""
        product = native.function("csr_product", self._lanes)
        edges = np.append(np.arange(0, tiles, self._pass.panel), tiles)
        outer = np.diff(starts[np.minimum(edges * self._lanes, len(self.rows))]) > 0

        def calls(panels: np.ndarray, with_halo: bool) -> list[Callable[[], None]]:
            if not len(panels):
                return []
            gaps = np.flatnonzero(np.diff(panels) > 1)
            runs = np.column_stack([edges[panels[np.append(0, gaps + 1)]], edges[panels[np.append(gaps, -1)] + 1]])
            # `data_as` keeps the array alive.
            return [
                partial(product, self._pass, self._sparse, runs.ctypes.data_as(native.POINTER), len(runs), with_halo)
            ]

        parts = np.array_split(np.flatnonzero(~outer), PROGRESS_CALLS if outer.any() else 1)
        return [call for part in parts for call in calls(part, False)], calls(np.flatnonzero(outer), True)
