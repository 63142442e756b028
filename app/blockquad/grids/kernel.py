"""The matrix-free kernel for the two grid operators. c/lines.h describes the layout of its blocks."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.grids.boxes import Decomposition, Direction, Rectangle, peel
from blockquad.grids.diffusion import Diffusion2D
from blockquad.grids.operator import holding
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.fused import NEGLIGIBLE, FusedKernel
from blockquad.krylov.kernels.halo import Halo
from blockquad.operators.base import Operator
from blockquad.runtime import MPI

STRIP_BYTES = 600_000
"""Of one plane of a block. The product keeps about four such strips in cache."""
SITES_AT_A_TIME = 50_000
PROGRESS_CALLS = 4
"""How often the inner lines pause to let MPI move the halo."""
SPAN = np.dtype([(name, np.int32) for name in ("first", "end", "low", "high", "stale")])
"""`span` in c/lines.h."""


class StencilKernel(FusedKernel):
    """One box of the grid a rank. Besides the two blocks it stores three numbers a row, and no matrix.

    `lanes`, the doubles in a vector, defaults to the most that all ranks can run. Collective.
    """

    name = "stencil"
    _q_in_rows = False

    @staticmethod
    def applies(operator: Operator, width: int) -> bool:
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
        self._shape = (shape[0], shape[1] if self._rim else 1, shape[-1])
        decomposition = Decomposition.best(self._shape, self._comm.size, self._lanes)
        own_i, own_j, self._stretch = decomposition.box(self._comm.rank)
        neighbours = decomposition.neighbours(self._comm.rank)
        held = range(own_i.start - 1, own_i.stop + 1), range(own_j.start - self._rim, own_j.stop + self._rim)
        self._held, self._own = held, (range(1, 1 + len(own_i)), range(self._rim, self._rim + len(own_j)))
        self._length = len(self._stretch) // self._lanes
        sites = (len(held[0]), len(held[1]), self._length, self._axes)
        self._weight = native.zeros(*sites, self._lanes)
        with holding(operator, tuple(slice(part.start, part.stop) for part in (*held, self._stretch))):
            self._weigh(operator)
        self._number(operator)
        self._allocate(*sites, width, self._lanes)
        self._spans: np.ndarray = np.zeros(sites[:2], SPAN)
        self._box = self._describe(operator)
        self._cleanup = ExitStack()
        beside = {step: rank for step, rank in neighbours.items() if not step[2]}
        self._halos = [self._connect(block, beside) for block in self._blocks]
        self._connect_ends({step: rank for step, rank in neighbours.items() if step[2]})
        self._first, self._inner, self._outer = self._schedule(set(beside))

    def close(self) -> None:
        self._cleanup.close()
        self._first = self._inner = self._outer = []
        self._weight = self._places = np.zeros(0)
        super().close()

    def _sleep(self) -> None:
        self._spans[:] = self._length, 0, self._length + 1, -1, 0

    def _wake(self, places: np.ndarray) -> None:
        lines, sites = np.divmod(places // (self._lanes * self._axes), self._length)
        spans, firsts = self._spans.reshape(-1), np.flatnonzero(np.diff(lines, prepend=-1))
        if len(lines):
            np.minimum.at(spans["first"], lines[firsts], np.minimum.reduceat(sites, firsts))
            np.maximum.at(spans["end"], lines[firsts], np.maximum.reduceat(sites, firsts) + 1)

    def _sleepers(self) -> list[np.ndarray]:
        return [self._spans]

    def _runs(self) -> np.ndarray:
        spans = self._spans.reshape(-1)
        lines = np.flatnonzero(spans["first"] < spans["end"])
        return (np.stack([spans["first"][lines], spans["end"][lines]], 1) + self._length * lines[:, None]) * self._axes

    def _multiply(self) -> None:
        spans = self._spans
        spans["stale"] = spans["first"] < spans["end"]
        for side, sent in self._sent_ends.items():
            end = np.s_[:, :, -1, ..., -1] if side > 0 else np.s_[:, :, 0, ..., 0]
            w, q = (np.ascontiguousarray(self._blocks[which][end]) for which in (self._w, 1 - self._w))
            next_q = w.reshape(-1, self._width) @ self._scale + q.reshape(-1, self._width) @ self._mix
            next_q[np.einsum("ij,ij->i", next_q, next_q) < NEGLIGIBLE**2] = 0
            np.multiply(next_q.reshape(sent.shape), self._weight[end][..., None], out=sent)
        self._ends.overlap(self._first, ())
        for side, received in self._received_ends.items():
            site, lines = self._length if side > 0 else -1, received.any(axis=(2, 3))
            np.minimum(spans["low"], site, out=spans["low"], where=lines)
            np.maximum(spans["high"], site + 1, out=spans["high"], where=lines)
        self._halos[self._w].overlap(self._inner, self._outer)

    def _planes(self, planes: range) -> list[slice]:
        """A few planes at a time, so that the work arrays stay small."""
        step = max(1, SITES_AT_A_TIME // max(1, self._weight[0].size))
        return [slice(first, min(first + step, planes.stop)) for first in planes[::step]]

    def _folded(self, lines: np.ndarray) -> np.ndarray:
        """[..., k] as [..., t, lane]."""
        return lines.reshape(*lines.shape[:-1], self._length, self._lanes)

    def _weigh(self, operator: Diffusion2D | Maxwell3D) -> None:
        held = self._held
        j, k = slice(held[1].start, held[1].stop), slice(self._stretch.start, self._stretch.stop)
        for part in self._planes(range(len(held[0]))):
            i = slice(held[0].start + part.start, held[0].start + part.stop)
            if isinstance(operator, Diffusion2D):
                self._weight[part, :, :, 0] = self._folded(1 / np.sqrt(operator.node_mass((i, k))))[:, None]
                continue
            for axis, index in enumerate(np.ogrid[i, j, k]):
                lengths = operator.grid.widths[axis].take(index, mode="clip")
                self._weight[part, :, :, axis] = self._folded(lengths / np.sqrt(operator.edge_mass(axis, (i, j, k))))

    def _number(self, operator: Diffusion2D | Maxwell3D) -> None:
        """Find the global number of each local row, and its place in a block."""
        rows, places = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
        held, own_j = self._held, slice(self._own[1].start, self._own[1].stop)
        for part in self._planes(self._own[0]):
            i, j, axis, k = np.ogrid[part, own_j, : self._axes, : len(self._stretch)]
            if isinstance(operator, Diffusion2D):
                numbers = operator.number(held[0].start + i, self._stretch.start + k)
            else:
                numbers = operator.number(axis, held[0].start + i, held[1].start + j, self._stretch.start + k)
            tile = ((i * len(held[1]) + j) * self._length + k // self._lanes) * self._axes + axis
            unknown = numbers >= 0
            rows.append(numbers[unknown])
            places.append((tile * self._lanes + k % self._lanes)[unknown])
        self.rows, self._places = np.concatenate(rows), np.concatenate(places)

    def _describe(self, operator: Diffusion2D | Maxwell3D) -> native.Box:
        grid, arrays = operator.grid, {}
        for name, axis, index in zip("xyz", (0, 1, -1), (*self._held, self._stretch), strict=True):
            at = np.arange(index.start, index.stop)
            along = {f"inverse_{name}": 1 / grid.widths[axis].take(at, mode="clip")}
            along[f"dual_{name}"] = grid.duals[axis].take(at, mode="clip") / operator.mu
            if name == "z":
                along["inverse_below"] = 1 / grid.widths[axis].take(at - 1, mode="clip")
            for key, values in along.items():
                arranged = self._folded(values) if name == "z" else values
                arrays[key] = native.zeros(*arranged.shape)
                arrays[key][:] = arranged
        lines = max(1, len(self._own[1]))
        strips = -(-lines // max(4, STRIP_BYTES // (8 * math.prod(self._blocks[0].shape[2:]))))
        strip = -(-lines // strips)
        arrays["ends"] = native.zeros(2, self._axes, self._width, self._lanes)
        if self._rim:
            arrays["faces"] = native.zeros((strip + 2) * self._length, 3, self._width, self._lanes)
        self._arrays = arrays
        addresses = {name: array.ctypes.data for name, array in arrays.items()}
        sizes = len(self._held[1]), self._length, self._axes, strip
        return native.Box(*sizes, weight=self._weight.ctypes.data, spans=self._spans.ctypes.data, **addresses)

    def _messages(self, sent: np.ndarray, received: np.ndarray, step: Direction, rank: int) -> list[MPI.Prequest]:
        """The receive and the send between arrays over the held lines, for the neighbour in one direction."""
        sides = list(zip(self._own, step, strict=False))
        counts = [1 if along else len(own) for own, along in sides]
        i, j = (own[-1] if along > 0 else own[0] for own, along in sides)
        size, plane = sent[0, 0].size, sent.shape[1]
        line = MPI.DOUBLE.Create_contiguous(size)
        lines = line.Create_vector(counts[0], counts[1], plane).Commit()
        line.Free()
        self._cleanup.callback(lines.Free)
        return [
            self._comm.Recv_init([received.reshape(-1, size)[(i + step[0]) * plane + j + step[1] :], 1, lines], rank),
            self._comm.Send_init([sent.reshape(-1, size)[i * plane + j :], 1, lines], rank),
        ]

    def _halo(self, messages: list[list[MPI.Prequest]]) -> Halo:
        halo = Halo([receive for receive, _ in messages], [send for _, send in messages])
        self._cleanup.callback(halo.close)
        return halo

    def _connect(self, block: np.ndarray, neighbours: dict[Direction, int]) -> Halo:
        """The messages that fill the halo lines of a block, straight from the neighbours' blocks."""
        return self._halo([self._messages(block, block, step, rank) for step, rank in neighbours.items()])

    def _connect_ends(self, neighbours: dict[Direction, int]) -> None:
        """The messages that bring weight·Q from beyond the ends of the lines. Every line needs them."""
        received: dict[int, np.ndarray] = {}
        self._sent_ends, self._received_ends = {}, received
        for side in {step[2] for step in neighbours}:
            self._sent_ends[side], received[side] = native.zeros(2, *self._spans.shape, self._axes, self._width)
            setattr(self._box, "over" if side > 0 else "under", received[side].ctypes.data)
        self._ends = self._halo(
            [
                self._messages(self._sent_ends[step[2]], received[step[2]], step, rank)
                for step, rank in neighbours.items()
            ]
        )

    def _schedule(self, directions: set[Direction]) -> tuple[list[Callable[[], None]], ...]:
        """The work that the messages wait for, that on the lines which need no halo, and that on the others."""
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

        def calls(name: str, parts: list[Rectangle]) -> list[Callable[[], None]]:
            work = native.function(name, self._lanes)
            return [partial(work, self._pass, self._box, i.start, i.stop, j.start, j.stop) for i, j in parts]

        # The lines of the neighbours are the rim of all that are held.
        _, halo = peel((range(len(self._held[0])), range(len(self._held[1]))), directions)
        product = "maxwell_product" if self._rim else "diffusion_product"
        return calls("renew_lines", rim), calls(product, inner), calls("survey_lines", halo) + calls(product, rim)
