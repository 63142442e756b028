"""The kernel for assembled matrices."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from blockquad.krylov.kernels import aij, native, slices
from blockquad.krylov.kernels.fused import FusedKernel
from blockquad.krylov.kernels.halo import Halo
from blockquad.operators.base import Operator
from blockquad.runtime import MPI

PROGRESS_CALLS = 4
"""How often the inner rows pause to let MPI move the halo."""


class CsrKernel(FusedKernel):
    """Works on a packed copy of the matrix.

    `lanes`, the doubles in a vector, defaults to the most that all ranks can run. Collective.
    """

    name = "csr"
    _q_in_rows = True

    @staticmethod
    def applies(operator: Operator, width: int) -> bool:
        """Whether the C kernels are built and the operator is an AIJ matrix, which this assembles. Collective."""
        if not (operator.comm.allreduce(native.available(), op=MPI.LAND) and aij.readable(operator.matrix())):
            return False
        with aij.local_rows(operator.matrix()) as local:
            return operator.comm.allreduce(slices.fits(local, width), op=MPI.LAND)

    def __init__(self, operator: Operator, width: int, *, lanes: int | None = None) -> None:
        super().__init__(operator.comm, width, lanes)
        matrix = operator.matrix()
        self.rows = np.arange(*matrix.getOwnershipRange(), dtype=np.int64)
        self._panel_rows = self._pass.panel * self._lanes
        with aij.local_rows(matrix) as local:
            self._slices, ghosts = slices.packed(local, width, self._panel_rows), local.ghosts.astype(np.int64)
        self._places = self._slices.places
        self._allocate(self._slices.padded + len(ghosts) + -len(ghosts) % self._lanes, width)
        self._awake = np.zeros(len(self._blocks[0]) // self._panel_rows + 1, bool)
        self._mattered = np.zeros(self._slices.padded // slices.SLICE, bool)
        self._cleanup = ExitStack()
        self._connect(ghosts, matrix.getOwnershipRanges())
        self._first, self._inner, self._outer = self._schedule()

    def close(self) -> None:
        self._cleanup.close()
        self._first = self._inner = self._outer = []
        vars(self).pop("_slices", None)
        super().close()

    def _wake(self, places: np.ndarray) -> None:
        self._awake[places // self._panel_rows] = True

    def _sleep(self) -> None:
        self._awake[: len(self._slices.needs_halo)], self._mattered[:] = self._slices.needs_halo, False

    def _sleepers(self) -> list[np.ndarray]:
        return [self._awake, self._mattered]

    def _runs(self) -> np.ndarray:
        awake = self._awake[: len(self._slices.needs_halo)]
        return np.flatnonzero(np.diff(awake, prepend=False, append=False)).reshape(-1, 2) * self._pass.panel

    def _multiply(self) -> None:
        for work in self._first:
            work()
        self._halos[self._w].overlap(self._inner, self._outer)

    def _connect(self, ghosts: np.ndarray, ranges: np.ndarray) -> None:
        """Tell each rank which of its rows this one needs, and set up the messages."""
        comm = self._comm
        needed = np.diff(np.searchsorted(ghosts, ranges)).astype(np.int64)
        offered = np.empty_like(needed)
        comm.Alltoall(needed, offered)
        wanted = np.empty(offered.sum(), dtype=np.int64)
        comm.Alltoallv([ghosts, needed], [wanted, offered])
        self._wanted = self._places[wanted - ranges[comm.rank]]
        self._outgoing = native.zeros(len(wanted), self._width)
        # Counting in rows keeps a message of more than 2³¹ doubles legal.
        row = MPI.DOUBLE.Create_contiguous(self._width).Commit()
        self._cleanup.callback(row.Free)

        def requests(create: Callable[..., MPI.Prequest], buffer: np.ndarray, counts: np.ndarray) -> list[MPI.Prequest]:
            parts = np.split(buffer, np.cumsum(counts)[:-1])
            return [create([part, len(part), row], rank) for rank, part in enumerate(parts) if len(part)]

        self._halos = []
        for block in self._blocks:
            receives = requests(comm.Recv_init, block[self._slices.padded :][: len(ghosts)], needed)
            self._halos.append(Halo(receives, requests(comm.Send_init, self._outgoing, offered)))
            self._cleanup.callback(self._halos[-1].close)

    def _schedule(self) -> tuple[list[Callable[[], None]], ...]:
        """The work that the messages wait for, that on the panels which need no halo, and that on the others.

        A panel is renewed just before the first that reads it, which on a mesh leaves it in cache.
        """
        product = native.function("csr_product", self._lanes)
        waking = native.Waking(self._awake.ctypes.data, self._mattered.ctypes.data)
        outer, panels = self._slices.needs_halo, np.arange(len(self._slices.reach), dtype=np.int32)
        is_sent = np.zeros(len(panels), bool)
        is_sent[self._wanted // self._panel_rows] = True
        inner, unsent = panels[~outer], panels[~is_sent]
        reach = np.maximum.accumulate(self._slices.reach[inner] // self._panel_rows)
        order = np.insert(inner, np.searchsorted(reach, unsent), ~unsent)

        def calls(*parts: np.ndarray) -> list[Callable[[], None]]:
            # `data_as` keeps the array alive.
            orders = [(part.ctypes.data_as(native.POINTER), len(part)) for part in parts if len(part)]
            return [partial(product, self._pass, self._slices.sliced, waking, *order) for order in orders]

        packing = self._wanted.ctypes.data, len(self._wanted), self._outgoing.ctypes.data
        first = calls(~panels[is_sent])
        first.append(partial(native.function("csr_gather", self._lanes), self._pass, *packing))
        return first, calls(*np.array_split(order, PROGRESS_CALLS if outer.any() else 1)), calls(panels[outer])
