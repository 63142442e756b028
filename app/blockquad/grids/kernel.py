"""The matrix-free Lanczos kernel of a grid operator: what the 2D and the 3D one share.

krylov/kernels/fused.py explains the step, and the words lanes, tile, place and awake. The C loops are in
krylov/kernels/c/lines.h and stencil.h.

Each rank has a box of the grid, seen as lines (i, j) along the last axis k. A block is the array
[i, j, site, component, column, lane] over those lines and one layer of halo lines around them. A "site" is `lanes`
successive values of k. A 2D grid is a 3D one with a single j, which needs no halo, and a single component.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import ClassVar

import numpy as np

from blockquad.grids.boxes import Decomposition, Direction, Rectangle, ceil_div, peel
from blockquad.grids.indexing import Block
from blockquad.grids.operator import GridOperator, holding
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.fused import NEGLIGIBLE, FusedKernel
from blockquad.krylov.kernels.halo import PROGRESS_CALLS, Halo, Schedule
from blockquad.runtime import MPI

STRIP_BYTES = 600_000
"""Of a strip: the lines of one i that are swept together. The product keeps about four strips in the cache."""
MIN_LINES_IN_A_STRIP = 4
VALUES_AT_A_TIME = 50_000
"""In the set-up, so that the work arrays stay small."""
SPAN = np.dtype([(name, np.int32) for name in ("first", "end", "low", "high", "stale")])
"""`span` in lines.h. On a line, the sites from `first` to `end` are awake, and Q has always been negligible outside
those from `low` to `high`. The line is `stale` until this step has formed its part of the new Q."""


class StencilKernel(FusedKernel):
    """Applies A = DKD, with a diagonal weight D and a stencil K. Besides the two blocks it stores three numbers a row.

    `lanes`, the doubles in a SIMD vector, defaults to the most that all ranks can run. Making one is collective.
    """

    name = "stencil"
    _q_in_rows = False
    _components: ClassVar[int]
    """The unknowns for each index (i, j, k)."""
    _product_pass: ClassVar[str]
    """The name of the C function."""

    def __init__(self, operator: GridOperator, width: int, *, lanes: int | None = None) -> None:
        super().__init__(operator.comm, width, lanes)
        self._cleanup = ExitStack()
        shape = operator.grid.shape
        self._is_3d = len(shape) == 3
        ny = shape[1] if self._is_3d else 1
        decomposition = Decomposition.best((shape[0], ny, shape[-1]), self._comm.size, self._lanes)
        box_i, box_j, self._box_k = decomposition.box(self._comm.rank)
        halo_j = 1 if self._is_3d else 0
        self._stored_i = range(box_i.start - 1, box_i.stop + 1)
        self._stored_j = range(box_j.start - halo_j, box_j.stop + halo_j)
        """The indices in the whole grid of the lines in a block, with the halo."""
        self._interior: Rectangle = (range(1, 1 + len(box_i)), range(halo_j, halo_j + len(box_j)))
        """The indices in a block of the lines that belong to this rank."""
        self._sites_in_line = len(self._box_k) // self._lanes

        lines = (len(self._stored_i), len(self._stored_j))
        self._weight = native.zeros(*lines, self._sites_in_line, self._components, self._lanes)
        self._fill_weights(operator)
        self.rows, self._places = self._rows_and_places(operator)
        self._allocate(*lines, self._sites_in_line, self._components, width, self._lanes)
        self._spans: np.ndarray = np.zeros(lines, SPAN)

        # Neighbours beside the box send whole lines, straight into the halo lines of a block. Neighbours above and
        # below it send only weight·Q at the ends of the lines. Those go by the side: −1 below and 1 above.
        neighbours = decomposition.neighbours(self._comm.rank)
        beside = {step: rank for step, rank in neighbours.items() if step[2] == 0}
        beyond_ends = {step: rank for step, rank in neighbours.items() if step[2] != 0}
        sides = {step[2] for step in beyond_ends}
        self._sent_ends = {side: native.zeros(*lines, self._components, width) for side in sides}
        self._received_ends = {side: native.zeros(*lines, self._components, width) for side in sides}
        self._halos = [self._halo(beside, {0: block}, {0: block}) for block in self._blocks]
        self._halo_of_ends = self._halo(beyond_ends, self._sent_ends, self._received_ends)

        strip = self._lines_in_a_strip()
        self._box_arrays = self._arrays_for_c(operator, strip)  # The C code reads them, so they must stay alive.
        addresses = {name: array.ctypes.data for name, array in self._box_arrays.items()}
        sizes = (len(self._stored_j), self._sites_in_line, self._components, strip)
        self._box = native.Box(*sizes, weight=self._weight.ctypes.data, spans=self._spans.ctypes.data, **addresses)
        self._schedule = self._scheduled(set(beside))

    @abstractmethod
    def _weights(self, operator: GridOperator, component: int, block: Block) -> np.ndarray:
        """D for one component on a block of the grid, as [i, j, k]. Zero where there is no unknown."""

    @abstractmethod
    def _global_rows(
        self, operator: GridOperator, component: np.ndarray, i: np.ndarray, j: np.ndarray, k: np.ndarray
    ) -> np.ndarray:
        """The operator's rows at these indices of the whole grid, or −1 where there is no unknown. Broadcasts."""

    def close(self) -> None:
        self._cleanup.close()
        self._schedule = Schedule()
        self._weight = np.zeros(0)
        self._places = np.zeros(0, np.int64)
        super().close()

    def _put_all_to_sleep(self) -> None:
        # Both ranges are empty, since they are reversed.
        self._spans["first"] = self._sites_in_line
        self._spans["end"] = 0
        self._spans["low"] = self._sites_in_line + 1
        self._spans["high"] = -1
        self._spans["stale"] = False

    def _wake(self, places: np.ndarray) -> None:
        if len(places) == 0:
            return
        lines, sites = np.divmod(places // (self._lanes * self._components), self._sites_in_line)
        line_starts = np.flatnonzero(np.diff(lines, prepend=-1))
        spans = self._spans.reshape(-1)
        np.minimum.at(spans["first"], lines[line_starts], np.minimum.reduceat(sites, line_starts))
        np.maximum.at(spans["end"], lines[line_starts], np.maximum.reduceat(sites, line_starts) + 1)

    def _sleep_state(self) -> list[np.ndarray]:
        return [self._spans]

    def _awake_tiles(self) -> np.ndarray:
        spans = self._spans.reshape(-1)
        lines = np.flatnonzero(spans["first"] < spans["end"])
        sites_in_lines = np.stack([spans["first"][lines], spans["end"][lines]], axis=1)
        return (sites_in_lines + self._sites_in_line * lines[:, None]) * self._components

    def _multiply(self) -> None:
        spans = self._spans
        spans["stale"] = spans["first"] < spans["end"]
        for side, sent in self._sent_ends.items():
            self._form_ends(side, sent)
        self._halo_of_ends.overlap(self._schedule.before_sending, ())
        for side, received in self._received_ends.items():
            site_beyond = self._sites_in_line if side > 0 else -1
            is_reached = received.any(axis=(2, 3))
            np.minimum(spans["low"], site_beyond, out=spans["low"], where=is_reached)
            np.maximum(spans["high"], site_beyond + 1, out=spans["high"], where=is_reached)
        self._halos[self._w_index].overlap(self._schedule.inner, self._schedule.outer)

    def _form_ends(self, side: int, out: np.ndarray) -> None:
        """Set `out` to the weight times the new Q, at the last k of each line or at the first."""
        end = np.s_[:, :, -1, ..., -1] if side > 0 else np.s_[:, :, 0, ..., 0]
        w = np.ascontiguousarray(self._blocks[self._w_index][end]).reshape(-1, self._width)
        q = np.ascontiguousarray(self._blocks[1 - self._w_index][end]).reshape(-1, self._width)
        new_q = w @ self._scale + q @ self._mix
        new_q[np.einsum("ij,ij->i", new_q, new_q) < NEGLIGIBLE**2] = 0
        np.multiply(new_q.reshape(out.shape), self._weight[end][..., None], out=out)

    # The rest is set-up.

    def _few_at_a_time(self, planes: range) -> list[slice]:
        step = max(1, VALUES_AT_A_TIME // max(1, self._weight[0].size))
        return [slice(first, min(first + step, planes.stop)) for first in planes[::step]]

    def _in_sites(self, lines: np.ndarray) -> np.ndarray:
        """[..., k] as [..., site, lane]."""
        return lines.reshape(*lines.shape[:-1], self._sites_in_line, self._lanes)

    def _fill_weights(self, operator: GridOperator) -> None:
        i, j, k = (slice(part.start, part.stop) for part in (self._stored_i, self._stored_j, self._box_k))
        with holding(operator, (i, j, k)):
            for planes in self._few_at_a_time(range(len(self._stored_i))):
                block = (slice(i.start + planes.start, i.start + planes.stop), j, k)
                for component in range(self._components):
                    self._weight[planes, :, :, component] = self._in_sites(self._weights(operator, component, block))

    def _rows_and_places(self, operator: GridOperator) -> tuple[np.ndarray, np.ndarray]:
        """The global number of each local row, and its place in a block."""
        rows = [np.zeros(0, dtype=np.int64)]
        places = [np.zeros(0, dtype=np.int64)]
        interior_i, interior_j = self._interior
        for planes in self._few_at_a_time(interior_i):
            i, j, component, k = np.ogrid[
                planes, interior_j.start : interior_j.stop, : self._components, : len(self._box_k)
            ]
            numbers = self._global_rows(
                operator, component, self._stored_i.start + i, self._stored_j.start + j, self._box_k.start + k
            )
            line = i * len(self._stored_j) + j
            tile = (line * self._sites_in_line + k // self._lanes) * self._components + component
            is_unknown = numbers >= 0
            rows.append(numbers[is_unknown])
            places.append((tile * self._lanes + k % self._lanes)[is_unknown])
        return np.concatenate(rows), np.concatenate(places)

    def _lines_in_a_strip(self) -> int:
        """As many as fit in the cache, evened out over the strips."""
        lines = max(1, len(self._interior[1]))
        line_bytes = self._blocks[0].itemsize * math.prod(self._blocks[0].shape[2:])
        strips = ceil_div(lines, max(MIN_LINES_IN_A_STRIP, STRIP_BYTES // line_bytes))
        return ceil_div(lines, strips)

    def _arrays_for_c(self, operator: GridOperator, strip: int) -> dict[str, np.ndarray]:
        """The cells' sizes and the work arrays, by their names in `box` of lines.h."""
        grid = operator.grid
        arrays = {}
        for name, axis, indices in (("x", 0, self._stored_i), ("y", 1, self._stored_j), ("z", -1, self._box_k)):
            cells = np.arange(indices.start, indices.stop)
            arrays[f"inverse_{name}"] = native.aligned(1 / grid.widths[axis].take(cells, mode="clip"))
            arrays[f"dual_{name}"] = native.aligned(grid.duals[axis].take(cells, mode="clip") / operator.mu)
        cells_below = np.arange(self._box_k.start, self._box_k.stop) - 1
        arrays["inverse_below"] = native.aligned(1 / grid.widths[-1].take(cells_below, mode="clip"))
        arrays["ends"] = native.zeros(2, self._components, self._width, self._lanes)
        if self._is_3d:
            arrays["faces"] = native.zeros((strip + 2) * self._sites_in_line, 3, self._width, self._lanes)
        for side, received in self._received_ends.items():
            arrays["over" if side > 0 else "under"] = received
        return arrays

    def _halo(
        self, neighbours: dict[Direction, int], sent: dict[int, np.ndarray], received: dict[int, np.ndarray]
    ) -> Halo:
        """An exchange with these ranks. The arrays are [i, j, ...] over the stored lines, by the step along k."""
        pairs = [self._messages(sent[step[2]], received[step[2]], step, rank) for step, rank in neighbours.items()]
        halo = Halo([receive for receive, _ in pairs], [send for _, send in pairs])
        self._cleanup.callback(halo.close)
        return halo

    def _messages(
        self, sent: np.ndarray, received: np.ndarray, step: Direction, rank: int
    ) -> tuple[MPI.Prequest, MPI.Prequest]:
        """The receive and the send for the neighbour in one direction."""
        step_i, step_j, _ = step
        facing_i = _facing(self._interior[0], step_i)
        facing_j = _facing(self._interior[1], step_j)
        line_size = sent[0, 0].size
        lines_in_plane = sent.shape[1]
        line_type = MPI.DOUBLE.Create_contiguous(line_size)
        face_type = line_type.Create_vector(len(facing_i), len(facing_j), lines_in_plane).Commit()
        line_type.Free()
        self._cleanup.callback(face_type.Free)

        first_sent = facing_i[0] * lines_in_plane + facing_j[0]
        first_received = first_sent + step_i * lines_in_plane + step_j
        receive = self._comm.Recv_init([received.reshape(-1, line_size)[first_received:], 1, face_type], rank)
        send = self._comm.Send_init([sent.reshape(-1, line_size)[first_sent:], 1, face_type], rank)
        return receive, send

    def _scheduled(self, directions: set[Direction]) -> Schedule:
        """For neighbours beside the box in these directions."""

        def calls(name: str, rectangles: list[Rectangle]) -> list[Callable[[], None]]:
            work = native.function(name, self._lanes)
            return [partial(work, self._pass, self._box, i.start, i.stop, j.start, j.stop) for i, j in rectangles]

        inner, rim = peel(self._interior, directions)
        stored = (range(len(self._stored_i)), range(len(self._stored_j)))
        _, halo_lines = peel(stored, directions)
        return Schedule(
            before_sending=calls("renew_lines", rim),
            inner=calls(self._product_pass, self._pieces(inner, has_messages=bool(directions))),
            outer=calls("survey_lines", halo_lines) + calls(self._product_pass, rim),
        )

    def _pieces(self, lines: Rectangle, *, has_messages: bool) -> list[Rectangle]:
        """The inner lines in a few pieces, between which MPI can move the halo."""
        i, j = lines
        if len(i) == 0 or len(j) == 0:
            return []
        if not has_messages:
            return [lines]
        if self._is_3d:
            return [(i, j[first : first + self._box.strip]) for first in range(0, len(j), self._box.strip)]
        step = ceil_div(len(i), PROGRESS_CALLS)
        return [(i[first : first + step], j) for first in range(0, len(i), step)]


def _facing(indices: range, step: int) -> range:
    """Those of a box's indices along one axis that face a neighbour at this step along it."""
    if step == 0:
        return indices
    return indices[-1:] if step > 0 else indices[:1]
