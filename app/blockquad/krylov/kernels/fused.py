"""What the C kernels share: a Lanczos step in one pass over two blocks. `Kernel` describes the calls of a step.

A step's time goes into reading and writing the n×p blocks, so these kernels touch them as seldom as they can.

- There are only two blocks. One holds the last Q. The other holds a W, and the next Q is W·scale + Q·mix for two p×p
  matrices. `update` and `advance` only change those matrices.
- `product` makes the one pass. It forms the next Q just before A reads it, overwrites the old Q with the new W, and
  sums WᵀW, QᵀW and QᵀQ. The two blocks then swap roles.
- From those sums `update` predicts its result. Measuring QᵀQ keeps the rounding of one prediction out of the next.
  If the update would cancel too much, it makes a "careful" pass of its own (see shortcuts.py).
- Q spreads from the ports by one neighbour in each step. Rows that it has not reached are "asleep", and are skipped.

The C code works on SIMD vectors of `lanes` doubles. A "tile" is that many rows, stored as [column, lane], and a "panel"
is the few tiles that are worked on at a time. A row's "place" is its tile times the lanes, plus its lane.
"""

from __future__ import annotations

import io
from abc import abstractmethod
from dataclasses import astuple
from typing import ClassVar

import numpy as np

from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.shortcuts import Shortcuts
from blockquad.operators.kernel import Kernel, KernelState
from blockquad.runtime import MPI

CAREFUL_PASSES = ("update", "transform", "inner")
"""W += Q·mix; W = W·mix; and only the sums. The C code knows them by their index here."""
NEGLIGIBLE = 1e-22
"""Rows of Q shorter than this do not wake their neighbours. For up to 10¹⁰ rows that changes AQ by under 10⁻¹⁷‖A‖."""
ROWS_AT_A_TIME = 1 << 15
"""When a block is copied in, so that the temporary arrays stay small."""

WW, WQ, QQ, QW = range(4)
"""The Gram matrices of a pass, as in c/step.h. Of each, only the upper triangle is summed."""


class FusedKernel(Kernel):
    """A subclass sets `rows` and `_places`, calls `_allocate`, and supplies the product with A.

    `lanes` defaults to the most that all ranks can run. Making one is collective.
    """

    _q_in_rows: ClassVar[bool]
    """Whether Q is row-major. W is always in tiles."""

    def __init__(self, comm: MPI.Comm, width: int, lanes: int | None) -> None:
        self._comm = comm.Dup()
        self._width = width
        # The layout of a halo depends on the vectors, so all ranks use those of the oldest processor.
        self._lanes = lanes or self._comm.allreduce(max(native.lane_counts(), default=2), op=MPI.MIN)
        self._careful_pass = native.function("careful", self._lanes)
        self._read_rows = native.function("read_rows", self._lanes)

        self._blocks: list[np.ndarray] = []
        self._addresses: list[int] = []
        self._w_index = 0
        """Which of the two blocks holds W."""
        self._blocks_are_zero = True
        self._places = np.zeros(0, np.int64)
        """Of each local row."""

        self._shortcuts = Shortcuts()
        self._ww, self._qw, self._qq = np.zeros((3, width, width))
        """WᵀW, QᵀW and QᵀQ of the last product."""
        self._lane_ones = np.ones(self._lanes)
        self._is_below_diagonal = np.tri(width, k=-1, dtype=bool)

        # The C code holds the addresses of these arrays, so they are only ever changed in place.
        panel = _tiles_in_a_panel(width)
        self._factors = np.zeros((3, width, width))
        self._scale, self._mix, self._minus_beta_t = self._factors
        self._sums = native.zeros(3, 4, width, width, self._lanes)
        """The Gram matrices lane by lane: their totals, the rounding errors of those, and the running sums."""
        self._buffers = native.zeros(3, panel * width + 1, self._lanes)
        addresses = [array.ctypes.data for array in (*self._factors, *self._sums, self._buffers)]
        self._pass = native.Pass(width, panel, None, None, *addresses, negligible=NEGLIGIBLE)

    @abstractmethod
    def _multiply(self) -> None:
        """Run the product pass on all rows, and exchange the halo of the new Q on the way."""

    @abstractmethod
    def _put_all_to_sleep(self) -> None:
        """Record that both blocks are zero."""

    @abstractmethod
    def _wake(self, places: np.ndarray) -> None:
        """Record that the rows at these places are not zero."""

    @abstractmethod
    def _awake_tiles(self) -> np.ndarray:
        """The runs of tiles that are awake, with (first, end) in each row."""

    @abstractmethod
    def _sleep_state(self) -> list[np.ndarray]:
        """The arrays that say which rows are awake, for a checkpoint to save and to overwrite."""

    def start(self, block: np.ndarray) -> np.ndarray:
        if not self._blocks_are_zero:
            for old in self._blocks:
                old.fill(0)
        self._blocks_are_zero = False
        self._shortcuts = Shortcuts()
        self._pass.mixes = False
        self._put_all_to_sleep()
        self._write(self._w_index, block)
        return self.transform(np.eye(self._width))

    def recall(self, previous: np.ndarray) -> None:
        self._write(1 - self._w_index, previous)

    def product(self, beta: np.ndarray) -> np.ndarray:
        self._minus_beta_t[:] = -beta.T
        self._pass.triangular = not beta[self._is_below_diagonal].any()
        self._prepare_pass(both_triangles=self._shortcuts.half_steps == 0)
        self._multiply()
        self._w_index = 1 - self._w_index
        self._ww, self._qw, self._qq = self._gram_matrices()
        # (QᵀQ)⁻¹QᵀW, since QᵀQ is I but for rounding.
        return self._qw + (np.eye(self._width) - self._qq) @ self._qw

    def update(self, alpha: np.ndarray) -> np.ndarray:
        predicted = self._ww - self._qw.T @ alpha - alpha.T @ (self._qw - self._qq @ alpha)  # (W − Qα)ᵀ(W − Qα)
        choice = self._shortcuts.after(self._ww, predicted) if self._comm.rank == 0 else None
        self._shortcuts = self._comm.bcast(choice)
        self._mix[:] = -alpha
        self._pass.mixes = True
        if self._shortcuts.one_pass:
            return predicted
        ww, _, _ = self._careful("update")
        return ww

    def transform(self, matrix: np.ndarray) -> np.ndarray:
        self._finish_update()
        self._mix[:] = matrix
        ww, _, _ = self._careful("transform")
        return ww

    def purge(self) -> np.ndarray:
        self._finish_update()
        _, qw, _ = self._careful("inner")
        self._mix[:] = -qw
        ww, _, _ = self._careful("update")
        return ww

    def advance(self, scale: np.ndarray) -> None:
        self._scale[:] = scale
        self._mix[:] = self._mix @ scale if self._pass.mixes else 0

    def block(self, *, previous: bool = False) -> np.ndarray:
        return self._read(self._places, previous=previous)

    def pick(self, local_rows: np.ndarray) -> np.ndarray:
        return self._read(self._places[np.asarray(local_rows, dtype=np.int64)], previous=False)

    def state(self) -> KernelState:
        """It holds W and not the next Q, and the factors go in the notes. Forming Q here would round differently."""
        choices = np.array([self._pass.mixes, *astuple(self._shortcuts)], float)
        notes = b"".join(array.tobytes() for array in (choices, self._factors, *self._sleep_state()))
        factors = self._factors.copy()
        self._scale[:] = np.eye(self._width)
        self._mix[:] = 0
        w = self.block()
        self._factors[:] = factors
        return KernelState(w, self.block(previous=True), notes)

    def restore(self, state: KernelState) -> None:
        super().restore(state)
        if not state.notes:
            return
        notes = io.BytesIO(state.notes)
        choices = np.zeros(4)
        for array in (choices, self._factors, *self._sleep_state()):
            array.reshape(-1)[:] = np.frombuffer(notes.read(array.nbytes), array.dtype)
        mixes, half_steps, error_growth, one_pass = choices.tolist()
        self._pass.mixes = int(mixes)
        self._shortcuts = Shortcuts(int(half_steps), error_growth, bool(one_pass))

    def close(self) -> None:
        self._blocks = []
        self._addresses = []
        if self._comm != MPI.COMM_NULL:
            self._comm.Free()

    def _allocate(self, *shape: int) -> None:
        self._blocks = [native.zeros(*shape) for _ in range(2)]
        self._addresses = [block.ctypes.data for block in self._blocks]

    def _read(self, places: np.ndarray, *, previous: bool) -> np.ndarray:
        """The rows at these places of W·scale + Q·mix, or of the stored Q if `previous`."""
        places = places.astype(np.int64, copy=False)
        rows = np.empty((len(places), self._width))
        self._point_pass_at_blocks()
        self._read_rows(self._pass, self._q_in_rows, previous, places.ctypes.data, len(places), rows.ctypes.data)
        return rows

    def _write(self, index: int, values: np.ndarray) -> None:
        """Copy local rows × p into the block with this index, which must be zero."""
        block = self._blocks[index]
        is_row_major = self._q_in_rows and index != self._w_index
        for first in range(0, len(values), ROWS_AT_A_TIME):
            nonzero = first + np.flatnonzero(values[first : first + ROWS_AT_A_TIME].any(axis=1))
            places = self._places[nonzero]
            if is_row_major:
                block[places] = values[nonzero]
            else:
                tiles = block.reshape(-1, self._width, self._lanes)
                tiles[places // self._lanes, :, places % self._lanes] = values[nonzero]
            self._wake(places)

    def _point_pass_at_blocks(self) -> None:
        self._pass.w = self._addresses[self._w_index]
        self._pass.q = self._addresses[1 - self._w_index]

    def _prepare_pass(self, *, both_triangles: bool) -> None:
        """`both_triangles` is for QᵀW. Otherwise it is taken to be symmetric."""
        self._point_pass_at_blocks()
        self._pass.whole = both_triangles
        self._sums[:2].fill(0)

    def _gram_matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """WᵀW, QᵀW and QᵀQ of the last pass, summed over the lanes and the ranks."""
        triangles = (self._sums[0] + self._sums[1]) @ self._lane_ones
        self._comm.Allreduce(MPI.IN_PLACE, triangles)
        upper = triangles[[WW, QW if self._pass.whole else WQ, QQ]]
        lower = triangles[:QW].swapaxes(1, 2)  # The transposes of WW, WQ and QQ.
        ww, qw, qq = np.where(self._is_below_diagonal, lower, upper)
        return ww, qw, qq

    def _careful(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Make one of the `CAREFUL_PASSES`, and return the Gram matrices after it."""
        self._prepare_pass(both_triangles=name == "inner")
        runs = np.ascontiguousarray(self._awake_tiles(), dtype=np.int64)
        self._careful_pass(self._pass, CAREFUL_PASSES.index(name), self._q_in_rows, runs.ctypes.data, len(runs))
        self._shortcuts = Shortcuts()
        self._pass.mixes = False
        return self._gram_matrices()

    def _finish_update(self) -> None:
        """Carry out an update that was put off."""
        if self._pass.mixes:
            self._careful("update")


def _tiles_in_a_panel(width: int) -> int:
    """Short panels keep the memory busy. Long ones spread the cost of starting a loop, or of loading a Gram matrix."""
    if 3 < width <= 6:
        return 6
    if 6 < width <= 12:
        return 12
    return 24
