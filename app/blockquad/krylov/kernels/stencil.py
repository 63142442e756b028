"""The matrix-free kernel for the two grid operators. c/stencil.h describes the layout of its blocks."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import as_strided

from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.boxes import Decomposition, Rectangle, peel
from blockquad.krylov.kernels.fused import FusedKernel, Halo
from blockquad.operators.base import Operator
from blockquad.operators.grids.diffusion import Diffusion2D
from blockquad.operators.grids.gridded import holding
from blockquad.operators.grids.maxwell import Maxwell3D
from blockquad.runtime import MPI

STRIP_BYTES = 600_000
"""Of one plane of a block. The product keeps about four such strips in cache."""
SITES_AT_A_TIME = 50_000
PROGRESS_CALLS = 4
"""How often the inner lines pause to let MPI move the halo."""


class StencilKernel(FusedKernel):
    """One box of the grid a rank. Besides the two blocks it stores three numbers a row, and no matrix.

    `lanes`, the doubles in a vector, defaults to the most that all ranks can run. Collective.
    """

    name = "stencil"
    _dense_passes = ("mix", "inner")

    @staticmethod
    def applies(operator: Operator) -> bool:
        """Whether this is a grid operator and the C kernels are built. Collective."""
        on_grid = isinstance(operator, Diffusion2D | Maxwell3D)
        return on_grid and operator.comm.allreduce(native.available(), op=MPI.LAND)

    def __init__(self, operator: Operator, width: int, *, lanes: int | None = None) -> None:
        if not isinstance(operator, Diffusion2D | Maxwell3D):
            raise TypeError(f"the stencil kernel needs a grid operator, not a {type(operator).__name__}")
        super().__init__(operator.comm, width, lanes)
        shape = operator.grid.shape
        # A 2D grid is a 3D one with a single j, which needs no halo, and a single axis.
        self._axes, self._rim = (3, 1) if len(shape) == 3 else (1, 0)
        decomposition = Decomposition.best((shape[0], shape[1] if self._rim else 1), self._comm.size)
        own_i, own_j = decomposition.box(self._comm.rank)
        neighbours = decomposition.neighbours(self._comm.rank)
        held = range(own_i.start - 1, own_i.stop + 1), range(own_j.start - self._rim, own_j.stop + self._rim)
        self._own = range(1, 1 + len(own_i)), range(self._rim, self._rim + len(own_j))
        self._length = -(-shape[-1] // self._lanes)
        sites = (len(held[0]), len(held[1]), self._length, self._axes)
        self._weight = native.zeros(*sites, self._lanes)
        with holding(operator, (*(slice(part.start, part.stop) for part in held), slice(0, shape[-1]))):
            self._weigh(operator, held)
        self._number(operator, held)
        self._allocate(*sites, width, self._lanes)
        line = self._length * self._axes
        firsts = [(i * len(held[1]) + self._rim) * line for i in self._own[0]]
        runs = [(first, first + len(own_j) * line) for first in firsts]
        self._runs = self._update_order(runs if self._rim or not runs else [(runs[0][0], runs[-1][1])])
        self._box = self._describe(operator, held)
        self._cleanup = ExitStack()
        self._halos = [self._connect(block, neighbours) for block in self._blocks]
        self._inner, self._outer = self._schedule(set(neighbours))

    def close(self) -> None:
        self._cleanup.close()
        self._inner = self._outer = []
        self._weight = self._offsets = np.zeros(0)
        super().close()

    def _by_rows(self, block: np.ndarray) -> np.ndarray:
        count = max(0, block.size - (self._width - 1) * self._lanes)
        return as_strided(block, (count, self._width), (8, 8 * self._lanes))

    def _places(self, local_rows: np.ndarray | slice) -> np.ndarray:
        return self._offsets[local_rows]

    def _multiply(self) -> None:
        self._halos[self._current].overlap(self._inner, self._outer)

    def _planes(self, planes: range) -> list[slice]:
        """A few planes at a time, so that the work arrays stay small."""
        step = max(1, SITES_AT_A_TIME // max(1, self._weight[0].size))
        return [slice(first, min(first + step, planes.stop)) for first in planes[::step]]

    def _folded(self, lines: np.ndarray) -> np.ndarray:
        """[..., k] as [..., t, lane]."""
        return lines.reshape(*lines.shape[:-1], self._lanes, self._length).swapaxes(-1, -2)

    def _weigh(self, operator: Diffusion2D | Maxwell3D, held: Rectangle) -> None:
        j, k = slice(held[1].start, held[1].stop), slice(0, self._length * self._lanes)
        for part in self._planes(range(len(held[0]))):
            i = slice(held[0].start + part.start, held[0].start + part.stop)
            if isinstance(operator, Diffusion2D):
                self._weight[part, :, :, 0] = self._folded(1 / np.sqrt(operator.node_mass((i, k))))[:, None]
                continue
            for axis, index in enumerate(np.ogrid[i, j, k]):
                lengths = operator.grid.widths[axis].take(index, mode="clip")
                self._weight[part, :, :, axis] = self._folded(lengths / np.sqrt(operator.edge_mass(axis, (i, j, k))))

    def _number(self, operator: Diffusion2D | Maxwell3D, held: Rectangle) -> None:
        """Find the global number of each local row, and where in a block its first column is."""
        rows, offsets = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
        own_j = slice(self._own[1].start, self._own[1].stop)
        for part in self._planes(self._own[0]):
            i, j, axis, k = np.ogrid[part, own_j, : self._axes, : self._length * self._lanes]
            if isinstance(operator, Diffusion2D):
                numbers = operator.number(held[0].start + i, k)
            else:
                numbers = operator.number(axis, held[0].start + i, held[1].start + j, k)
            tile = ((i * len(held[1]) + j) * self._length + k % self._length) * self._axes + axis
            unknown = numbers >= 0
            rows.append(numbers[unknown])
            offsets.append((tile * (self._width * self._lanes) + k // self._length)[unknown])
        self.rows, self._offsets = np.concatenate(rows), np.concatenate(offsets)

    def _describe(self, operator: Diffusion2D | Maxwell3D, held: Rectangle) -> native.Box:
        grid, indices = operator.grid, (*held, range(self._length * self._lanes))
        self._arrays = {"weight": self._weight}
        for name, axis, index in zip("xyz", (0, 1, -1), indices, strict=True):
            at = np.arange(index.start, index.stop)
            inverse, dual = 1 / grid.widths[axis].take(at, mode="clip"), grid.duals[axis].take(at, mode="clip")
            for kind, values in (("inverse", inverse), ("dual", dual / operator.mu)):
                arranged = self._folded(values) if name == "z" else values
                self._arrays[f"{kind}_{name}"] = native.zeros(*arranged.shape)
                self._arrays[f"{kind}_{name}"][:] = arranged
        lines = max(1, len(self._own[1]))
        strips = -(-lines // max(4, STRIP_BYTES // (self._length * self._axes * self._tile_bytes)))
        strip = -(-lines // strips)
        if self._rim:
            self._arrays["faces"] = native.zeros((strip + 1) * self._length + 2, 3, self._width, self._lanes)
        addresses = {name: array.ctypes.data for name, array in self._arrays.items()}
        del self._arrays["weight"]
        return native.Box(lines=len(held[1]), length=self._length, strip=strip, **addresses)

    def _connect(self, block: np.ndarray, neighbours: dict[tuple[int, int], int]) -> Halo:
        """The messages that fill the halo of a block, straight from the neighbours' blocks."""
        receives, sends = [], []
        for direction, rank in neighbours.items():
            sides = list(zip(self._own, direction, strict=True))
            counts = [1 if step else len(own) for own, step in sides]
            edge = [own[-1] if step > 0 else own[0] for own, step in sides]
            line = MPI.DOUBLE.Create_contiguous(block[0, 0].size)
            lines = line.Create_vector(counts[0], counts[1], block.shape[1]).Commit()
            line.Free()
            self._cleanup.callback(lines.Free)
            flat = block.reshape(-1, block[0, 0].size)
            first = edge[0] * block.shape[1] + edge[1]
            sends.append(self._comm.Send_init([flat[first:], 1, lines], rank))
            first += direction[0] * block.shape[1] + direction[1]
            receives.append(self._comm.Recv_init([flat[first:], 1, lines], rank))
        halo = Halo(receives, sends)
        self._cleanup.callback(halo.close)
        return halo

    def _schedule(self, directions: set[tuple[int, int]]) -> tuple[list[Callable[[], None]], list[Callable[[], None]]]:
        """The work on the lines that need no halo, in a few calls, and that on the others."""
        product = native.function("maxwell_product" if self._rim else "diffusion_product", self._lanes)
        (i, j), rim = peel(self._own, directions)
        if not (i and j):
            inner = []
        elif not directions:
            inner = [(i, j)]
        elif self._rim:
            inner = [(i, j[first : first + self._box.strip]) for first in range(0, len(j), self._box.strip)]
        else:
            step = -(-len(i) // PROGRESS_CALLS)
            inner = [(i[first : first + step], j) for first in range(0, len(i), step)]

        def calls(parts: list[Rectangle]) -> list[Callable[[], None]]:
            return [partial(product, self._pass, self._box, i.start, i.stop, j.start, j.stop) for i, j in parts]

        return calls(inner), calls(rim)
