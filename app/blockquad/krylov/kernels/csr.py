"""The C kernel for assembled matrices. fused.py explains the step, and the words tile, panel, place and awake."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from blockquad.krylov.kernels import aij, native, slices
from blockquad.krylov.kernels.fused import FusedKernel
from blockquad.krylov.kernels.halo import PROGRESS_CALLS, Halo, Schedule
from blockquad.operators.base import Operator
from blockquad.runtime import MPI


class CsrKernel(FusedKernel):
    """Works on a packed copy of the matrix. A block has this rank's rows, and then the ghosts: rows of other ranks.

    `lanes`, the doubles in a SIMD vector, defaults to the most that all ranks can run. Making one is collective.
    """

    name = "csr"
    _q_in_rows = True

    @staticmethod
    def applies(operator: Operator, width: int) -> bool:
        """Whether the C kernels are built and the operator is an AIJ matrix, which this assembles. Collective."""
        if not (native.available_on_all_ranks(operator.comm) and aij.readable(operator.matrix())):
            return False
        with aij.local_rows(operator.matrix()) as local:
            return operator.comm.allreduce(slices.fits(local, width), op=MPI.LAND)

    def __init__(self, operator: Operator, width: int, *, lanes: int | None = None) -> None:
        super().__init__(operator.comm, width, lanes)
        self._cleanup = ExitStack()
        matrix = operator.matrix()
        self.rows = np.arange(*matrix.getOwnershipRange(), dtype=np.int64)
        self._panel_rows = self._pass.panel * self._lanes
        with aij.local_rows(matrix) as local:
            packed = slices.packed(local, width, self._panel_rows)
            ghosts = local.ghosts.astype(np.int64)
        self._places = packed.places
        self._needs_halo = packed.needs_halo
        self._packed_arrays = packed.arrays  # The C code reads them, so they must stay alive.
        padded_ghosts = len(ghosts) + -len(ghosts) % self._lanes
        self._allocate(packed.padded + padded_ghosts, width)

        self._is_awake = np.zeros(len(self._blocks[0]) // self._panel_rows + 1, bool)
        """For each panel, with those of the ghosts."""
        self._has_woken_neighbours = np.zeros(packed.padded // slices.SLICE, bool)
        """For each slice."""

        ranges = matrix.getOwnershipRanges()
        receive_counts = np.diff(np.searchsorted(ghosts, ranges)).astype(np.int64)
        sent_rows, send_counts = self._rows_to_send(ghosts, receive_counts)
        self._sent_places = self._places[sent_rows - ranges[self._comm.rank]]
        self._send_buffer = native.zeros(len(sent_rows), width)
        ghost_places = slice(packed.padded, packed.padded + len(ghosts))
        self._halos = [self._halo(block[ghost_places], receive_counts, send_counts) for block in self._blocks]
        self._schedule = self._scheduled(packed)

    def close(self) -> None:
        self._cleanup.close()
        self._schedule = Schedule()
        self._packed_arrays = ()
        super().close()

    def _wake(self, places: np.ndarray) -> None:
        self._is_awake[places // self._panel_rows] = True

    def _put_all_to_sleep(self) -> None:
        # Another rank cannot wake a panel, so those that read the halo never sleep.
        self._is_awake[: len(self._needs_halo)] = self._needs_halo
        self._has_woken_neighbours[:] = False

    def _sleep_state(self) -> list[np.ndarray]:
        return [self._is_awake, self._has_woken_neighbours]

    def _awake_tiles(self) -> np.ndarray:
        is_awake = self._is_awake[: len(self._needs_halo)]
        changes = np.flatnonzero(np.diff(is_awake, prepend=False, append=False))
        return changes.reshape(-1, 2) * self._pass.panel

    def _multiply(self) -> None:
        for work in self._schedule.before_sending:
            work()
        self._halos[self._w_index].overlap(self._schedule.inner, self._schedule.outer)

    def _rows_to_send(self, ghosts: np.ndarray, receive_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tell each rank which of its rows this one needs. Returns the rows that they need, and how many each does."""
        send_counts = np.empty_like(receive_counts)
        self._comm.Alltoall(receive_counts, send_counts)
        sent_rows = np.empty(send_counts.sum(), dtype=np.int64)
        self._comm.Alltoallv([ghosts, receive_counts], [sent_rows, send_counts])
        return sent_rows, send_counts

    def _halo(self, ghost_rows: np.ndarray, receive_counts: np.ndarray, send_counts: np.ndarray) -> Halo:
        """The messages that fill the ghost rows of one block."""
        # Counting in rows keeps a message of more than 2³¹ doubles legal.
        row_type = MPI.DOUBLE.Create_contiguous(self._width).Commit()
        self._cleanup.callback(row_type.Free)

        def requests(create: Callable[..., MPI.Prequest], buffer: np.ndarray, counts: np.ndarray) -> list[MPI.Prequest]:
            parts = np.split(buffer, np.cumsum(counts)[:-1])
            return [create([part, len(part), row_type], rank) for rank, part in enumerate(parts) if len(part)]

        receives = requests(self._comm.Recv_init, ghost_rows, receive_counts)
        sends = requests(self._comm.Send_init, self._send_buffer, send_counts)
        halo = Halo(receives, sends)
        self._cleanup.callback(halo.close)
        return halo

    def _scheduled(self, packed: slices.Slices) -> Schedule:
        """The C code takes a list of orders: k means to multiply panel k by A, and ~k to form its rows of the new Q.

        A panel's rows are formed just before the first product that reads them. On a mesh they are then in the cache.
        """
        product = native.function("csr_product", self._lanes)
        gather = native.function("csr_gather", self._lanes)
        waking = native.Waking(self._is_awake.ctypes.data, self._has_woken_neighbours.ctypes.data)

        def calls(*lists: np.ndarray) -> list[Callable[[], None]]:
            # `data_as` keeps the array alive.
            return [
                partial(product, self._pass, packed.sliced, waking, orders.ctypes.data_as(native.POINTER), len(orders))
                for orders in lists
                if len(orders)
            ]

        panels = np.arange(len(packed.reach), dtype=np.int32)
        is_sent = np.zeros(len(panels), bool)
        is_sent[self._sent_places // self._panel_rows] = True
        inner = panels[~packed.needs_halo]
        unsent = panels[~is_sent]
        last_panel_read = np.maximum.accumulate(packed.reach[inner] // self._panel_rows)
        inner_orders = np.insert(inner, np.searchsorted(last_panel_read, unsent), ~unsent)
        inner_calls = PROGRESS_CALLS if packed.needs_halo.any() else 1

        fill_send_buffer = partial(
            gather, self._pass, self._sent_places.ctypes.data, len(self._sent_places), self._send_buffer.ctypes.data
        )
        return Schedule(
            before_sending=[*calls(~panels[is_sent]), fill_send_buffer],
            inner=calls(*np.array_split(inner_orders, inner_calls)),
            outer=calls(panels[packed.needs_halo]),
        )
