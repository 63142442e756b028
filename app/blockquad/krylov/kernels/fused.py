"""What the two C kernels share: two blocks, scales that are folded into the next passes, and the halo messages."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.base import Kernel
from blockquad.runtime import MPI

RUN_BYTES = 1 << 20
ROWS_AT_A_TIME = 4096


class FusedKernel(Kernel):
    """Keeps V and U, where Qᵢ = V·scale and Qᵢ₋₁ = U·previous scale. W takes the place of U.

    A step is two passes. Each reads both blocks, writes one and sums a Gram matrix.
    """

    _dense_passes: tuple[str, str]
    """The names in C of the pass that updates W and of the one that only sums VᵀW."""
    _blocks: list[np.ndarray]
    _runs: np.ndarray
    """The (first, end) tiles that hold this rank's rows, in the order in which to update them."""

    def __init__(self, comm: MPI.Comm, width: int, lanes: int | None) -> None:
        self._comm = comm.Dup()
        self._width = width
        # The layout of a halo depends on the vectors, so all ranks use those of the oldest processor.
        self._lanes = lanes or self._comm.allreduce(max(native.lane_counts(), default=2), op=MPI.MIN)
        self._mix_pass, self._inner_pass = (native.function(name, self._lanes) for name in self._dense_passes)
        self._tile_bytes = 8 * width * self._lanes
        # Small blocks are bound by memory, which short panels keep busy, and large ones by arithmetic.
        panel = 12 if width <= 2 else 6 if width <= 6 else 24
        self._current = 0
        self._ones, self._lower = np.ones(self._lanes), np.tri(width, dtype=bool)
        self._scale, self._mix, self._previous_scale = np.zeros((3, width, width))
        self._sums = native.zeros(3, width, width, self._lanes)
        self._buffers = native.zeros(3, panel * width + 1, self._lanes)
        arrays = (self._scale, self._mix, *self._sums, self._buffers)
        self._pass = native.Pass(width, panel, None, None, *(array.ctypes.data for array in arrays))

    def _allocate(self, *shape: int) -> None:
        self._blocks = [native.zeros(*shape) for _ in range(2)]
        self._addresses = [block.ctypes.data for block in self._blocks]

    @abstractmethod
    def _by_rows(self, block: np.ndarray) -> np.ndarray:
        """A view of a block with p columns, in which `_places` finds the local rows."""

    @abstractmethod
    def _places(self, local_rows: np.ndarray | slice) -> np.ndarray | slice: ...

    @abstractmethod
    def _multiply(self) -> None:
        """Exchange the halo of V, and run the product pass on all rows."""

    def start(self, block: np.ndarray) -> np.ndarray:
        target = self._by_rows(self._blocks[1 - self._current])
        for part in self._parts():
            target[self._places(part)] = block[part]
        return self.transform(np.eye(self._width))

    def product(self, beta: np.ndarray) -> np.ndarray:
        self._prepare(self._current, -(self._previous_scale @ beta.T))
        self._multiply()
        return self._scale.T @ self._summed()

    def update(self, alpha: np.ndarray) -> np.ndarray:
        return self._mixed(self._current, -(self._scale @ alpha))

    def transform(self, matrix: np.ndarray) -> np.ndarray:
        return self._mixed(1 - self._current, matrix)

    def purge(self) -> np.ndarray:
        self._prepare(self._current, self._mix)
        self._inner_pass(self._pass, self._runs.ctypes.data, len(self._runs))
        return self.update(self._scale.T @ self._summed())

    def advance(self, scale: np.ndarray) -> None:
        self._previous_scale[:] = self._scale
        self._scale[:] = scale
        self._current = 1 - self._current

    def block(self, *, previous: bool = False) -> np.ndarray:
        source = self._by_rows(self._blocks[self._current ^ previous])
        result = np.empty((len(self.rows), self._width))
        for part in self._parts():
            np.matmul(source[self._places(part)], self._previous_scale if previous else self._scale, out=result[part])
        return result

    def pick(self, local_rows: np.ndarray) -> np.ndarray:
        places = self._places(np.asarray(local_rows, dtype=np.int64))
        return self._by_rows(self._blocks[self._current])[places] @ self._scale

    def close(self) -> None:
        self._blocks, self._addresses = [], []
        if self._comm != MPI.COMM_NULL:
            self._comm.Free()

    def _parts(self) -> Iterable[slice]:
        count = len(self.rows)
        return (slice(first, min(first + ROWS_AT_A_TIME, count)) for first in range(0, count, ROWS_AT_A_TIME))

    def _update_order(self, runs: Iterable[tuple[int, int]]) -> np.ndarray:
        """The runs in pieces, last first: each pass then starts on what the one before left in cache."""
        panel = self._pass.panel
        piece = panel * max(1, RUN_BYTES // (panel * self._tile_bytes))
        pieces = [(first, min(first + piece, end)) for start, end in runs for first in range(start, end, piece)]
        return np.array(pieces[::-1], dtype=np.int64).reshape(-1, 2)

    def _prepare(self, read: int, mix: np.ndarray) -> None:
        self._pass.w, self._pass.v = self._addresses[1 - self._current], self._addresses[read]
        self._mix[:] = mix
        self._sums.fill(0)

    def _summed(self) -> np.ndarray:
        total = (self._sums[0] + self._sums[1]) @ self._ones
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def _mixed(self, read: int, mix: np.ndarray) -> np.ndarray:
        self._prepare(read, mix)
        self._mix_pass(self._pass, self._runs.ctypes.data, len(self._runs))
        upper = self._summed()
        return np.where(self._lower, upper.T, upper)


class Halo:
    """The messages of one exchange, as persistent requests."""

    def __init__(self, receives: list[MPI.Prequest], sends: list[MPI.Prequest]) -> None:
        self._receives, self._sends = receives, sends

    def overlap(self, inner: Sequence[Callable[[], None]], outer: Sequence[Callable[[], None]]) -> None:
        """Do the `inner` work while the messages travel, and the `outer` work once they are here."""
        requests = self._receives + self._sends
        if requests:
            MPI.Prequest.Startall(requests)
        for work in inner:
            work()
            # Most MPI libraries move a long message only while they are being called.
            MPI.Request.Testall(requests)
        MPI.Request.Waitall(self._receives)
        for work in outer:
            work()
        MPI.Request.Waitall(self._sends)

    def close(self) -> None:
        for request in self._receives + self._sends:
            request.Free()
        self._receives, self._sends = [], []
