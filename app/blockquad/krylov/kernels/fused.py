"""What the two C kernels share: two blocks, and a step in one pass over them."""

from __future__ import annotations

import io
from abc import abstractmethod
from dataclasses import astuple
from typing import ClassVar

import numpy as np

from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.base import Frozen, Kernel
from blockquad.krylov.kernels.shortcuts import Shortcuts
from blockquad.runtime import MPI

CAREFUL = ("update", "transform", "inner")
NEGLIGIBLE = 1e-22
"""Rows of Q shorter than this do not wake their neighbours. For up to 10¹⁰ rows that changes AQ by under 10⁻¹⁷‖A‖."""
ROWS_AT_A_TIME = 1 << 15


class FusedKernel(Kernel):
    """One block holds the last Q, and the other a W from which the next one is W·scale + Q·mix.

    `product` forms that block just ahead of the matrix, and sums QᵀQ, QᵀW and WᵀW. Those tell `update` its result with
    no pass, unless the subtraction cancels. Measuring QᵀQ keeps the rounding of one such forecast out of the next.
    """

    _q_in_rows: ClassVar[bool]
    """Whether Q is row-major. W is always in tiles."""
    _blocks: list[np.ndarray]
    _places: np.ndarray
    """Of each local row: its tile times the lanes, plus its lane."""

    def __init__(self, comm: MPI.Comm, width: int, lanes: int | None) -> None:
        self._comm = comm.Dup()
        self._width = width
        # The layout of a halo depends on the vectors, so all ranks use those of the oldest processor.
        self._lanes = lanes or self._comm.allreduce(max(native.lane_counts(), default=2), op=MPI.MIN)
        self._careful_pass, self._read_rows = (native.function(name, self._lanes) for name in ("careful", "read_rows"))
        # Short panels keep the memory busy. Long ones spread the cost of starting a loop, or of loading a Gram matrix.
        panel = 6 if 3 < width <= 6 else 12 if 6 < width <= 12 else 24
        self._w = 0
        self._ones, self._lower = np.ones(self._lanes), np.tri(width, k=-1, dtype=bool)
        self._factors = np.zeros((3, width, width))
        self._scale, self._mix, self._back = self._factors
        self._sums = native.zeros(3, 4, width, width, self._lanes)
        self._buffers = native.zeros(3, panel * width + 1, self._lanes)
        arrays = (self._scale, self._mix, self._back, *self._sums, self._buffers)
        self._pass = native.Pass(
            width, panel, None, None, *(array.ctypes.data for array in arrays), negligible=NEGLIGIBLE
        )
        self._shortcuts, self._is_new = Shortcuts(), True

    def _allocate(self, *shape: int) -> None:
        self._blocks = [native.zeros(*shape) for _ in range(2)]
        self._addresses = [block.ctypes.data for block in self._blocks]

    @abstractmethod
    def _multiply(self) -> None:
        """Run the product pass on all rows, and exchange the halo of the new Q on the way."""

    @abstractmethod
    def _sleep(self) -> None:
        """Take both blocks to be zero. The passes leave out the rows that are, until Q reaches them."""

    @abstractmethod
    def _wake(self, places: np.ndarray) -> None:
        """Hear that these rows are not zero."""

    @abstractmethod
    def _runs(self) -> np.ndarray:
        """The (first, end) tiles that are awake."""

    @abstractmethod
    def _sleepers(self) -> list[np.ndarray]:
        """The arrays that say which rows are awake."""

    def start(self, block: np.ndarray) -> np.ndarray:
        if not self._is_new:
            for own in self._blocks:
                own.fill(0)
        self._shortcuts, self._is_new, self._pass.mixes = Shortcuts(), False, False
        self._sleep()
        self._write(self._w, block)
        return self.transform(np.eye(self._width))

    def recall(self, previous: np.ndarray) -> None:
        self._write(1 - self._w, previous)

    def product(self, beta: np.ndarray) -> np.ndarray:
        self._back[:] = -beta.T
        self._pass.triangular = not beta[self._lower].any()
        self._prepare(whole=not self._shortcuts.halves)
        self._multiply()
        self._w = 1 - self._w
        self._ww, self._qw, self._qq = self._summed()
        # (QᵀQ)⁻¹QᵀW, since QᵀQ is I but for rounding.
        return self._qw + (np.eye(self._width) - self._qq) @ self._qw

    def update(self, alpha: np.ndarray) -> np.ndarray:
        predicted = self._ww - self._qw.T @ alpha - alpha.T @ (self._qw - self._qq @ alpha)
        choice = None if self._comm.rank else self._shortcuts.after(self._ww, predicted)
        self._shortcuts = self._comm.bcast(choice)
        self._mix[:], self._pass.mixes = -alpha, True
        return predicted if self._shortcuts.one_pass else self._careful("update")[0]

    def transform(self, matrix: np.ndarray) -> np.ndarray:
        self._catch_up()
        self._mix[:] = matrix
        return self._careful("transform")[0]

    def purge(self) -> np.ndarray:
        self._catch_up()
        self._mix[:] = -self._careful("inner")[1]
        return self._careful("update")[0]

    def advance(self, scale: np.ndarray) -> None:
        self._scale[:] = scale
        self._mix[:] = self._mix @ scale if self._pass.mixes else 0

    def block(self, *, previous: bool = False) -> np.ndarray:
        return self._read(self._places, previous)

    def pick(self, local_rows: np.ndarray) -> np.ndarray:
        return self._read(self._places[np.asarray(local_rows, dtype=np.int64)], False)

    def frozen(self) -> Frozen:
        choices = np.array([self._pass.mixes, *astuple(self._shortcuts)], float)
        notes = b"".join(array.tobytes() for array in (choices, self._factors, *self._sleepers()))
        factors = self._factors.copy()
        self._scale[:], self._mix[:] = np.eye(self._width), 0
        w = self.block()
        self._factors[:] = factors
        return Frozen(w, self.block(previous=True), notes)

    def thaw(self, frozen: Frozen) -> None:
        super().thaw(frozen)
        if frozen.notes:
            choices, stream = np.zeros(4), io.BytesIO(frozen.notes)
            for array in (choices, self._factors, *self._sleepers()):
                array.reshape(-1)[:] = np.frombuffer(stream.read(array.nbytes), array.dtype)
            mixes, halves, drift, one_pass = choices.tolist()
            self._pass.mixes, self._shortcuts = int(mixes), Shortcuts(int(halves), drift, bool(one_pass))

    def close(self) -> None:
        self._blocks, self._addresses = [], []
        if self._comm != MPI.COMM_NULL:
            self._comm.Free()

    def _read(self, places: np.ndarray, previous: bool) -> np.ndarray:
        places, found = places.astype(np.int64, copy=False), np.empty((len(places), self._width))
        self._aim()
        self._read_rows(self._pass, self._q_in_rows, previous, places.ctypes.data, len(places), found.ctypes.data)
        return found

    def _write(self, which: int, block: np.ndarray) -> None:
        """Into a block of zeros."""
        own = self._blocks[which]
        for first in range(0, len(block), ROWS_AT_A_TIME):
            rows = first + np.flatnonzero(block[first : first + ROWS_AT_A_TIME].any(axis=1))
            places = self._places[rows]
            if self._q_in_rows and which != self._w:
                own[places] = block[rows]
            else:
                own.reshape(-1, self._width, self._lanes)[places // self._lanes, :, places % self._lanes] = block[rows]
            self._wake(places)

    def _aim(self) -> None:
        self._pass.w, self._pass.q = self._addresses[self._w], self._addresses[1 - self._w]

    def _prepare(self, *, whole: bool) -> None:
        self._aim()
        self._pass.whole = whole
        self._sums[:2].fill(0)

    def _summed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """WᵀW, QᵀW and QᵀQ over all ranks, from the upper triangles of a pass."""
        total = (self._sums[0] + self._sums[1]) @ self._ones
        self._comm.Allreduce(MPI.IN_PLACE, total)
        ww, qw, qq = np.where(self._lower, total[:3].swapaxes(1, 2), total[[0, 3 if self._pass.whole else 1, 2]])
        return ww, qw, qq

    def _careful(self, call: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._prepare(whole=call == "inner")
        runs = np.ascontiguousarray(self._runs(), dtype=np.int64)
        self._careful_pass(self._pass, CAREFUL.index(call), self._q_in_rows, runs.ctypes.data, len(runs))
        self._shortcuts, self._pass.mixes = Shortcuts(), False
        return self._summed()

    def _catch_up(self) -> None:
        """Carry out an update that was put off."""
        if self._pass.mixes:
            self._careful("update")
