"""Geometric multigrid for −∇²u + mu on a tensor grid, for several components and vectors at once, with no matrix.

Stretched cells couple strongly across their short sides, and a point smoother leaves errors that are smooth only in
those directions. So each level drops only points whose neighbour is close, by the measure of the shortest gap along any
axis. The cells become more even from level to level, and weighted Jacobi sweeps are enough.

Where the mass m outweighs the stiffness d of a point, as in a good conductor, smooth errors vanish. Interpolation is
therefore linear times ω = d/(d + m), and the coarse mass is the restriction of ω(2 − ω)m. That is m where m is small,
and at most 2d, which is about the energy of the dent that ω makes in a smooth field. So a thin conductor does not grow
with the cells.

The cycle runs in single precision, and is the same on any number of ranks. Its passes are in c/semicoarsening.c.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from blockquad import native
from blockquad.grids.level_axis import LevelAxis
from blockquad.runtime import MPI

GAP_RATIO = 3.1
"""A level drops points at gaps of up to this many times its shortest. More means fewer levels and poorer smoothing."""
JACOBI_WEIGHTS = np.array([[0.57], [1.7]], np.float32)
"""Of the two sweeps before the coarse correction, and of those after it. Their inverses are the Chebyshev points of
[0.35, 2], and the spectrum of D⁻¹A ends at 2."""
SMALL_LEVEL_POINTS = 3000
"""Every rank holds all of a level with no more points, since messages would cost more than they save."""
MOST_VECTORS = 8
POINTS_AT_A_TIME = 150_000
"""A cycle takes as many vectors together as have about this many points on a rank, so that it stays in the cache."""

OVERRUN = 16
"""The transfers work on whole vectors, and so may pass the end of an array by this many numbers."""

Step = Callable[[], object]
"""One pass over a level, or one exchange of halos."""


class SemicoarseningMultigrid:
    """A symmetric V-cycle, which approximates the inverse. Making one is collective, and so is `cycle`.

    `axes` are z, x and y, in that order, and `mass` is m times each point's volume, as [component, k, i, j] on this
    rank's box. `comm` has all the ranks that hold a box.
    """

    def __init__(self, axes: Sequence[LevelAxis], mass: np.ndarray, comm: MPI.Comm) -> None:
        self._comm = comm
        points = math.prod(axis.size for axis in axes)
        self.width = int(np.clip(POINTS_AT_A_TIME * comm.size // points, 1, MOST_VECTORS))
        """The most vectors that a cycle takes."""
        self.finest = Level(axes, self.width)
        self.finest.set_mass(np.pad(mass, [(0, 0), (1, 1), (1, 1), (1, 1)]))
        self._levels = [self.finest]
        self._transfers: list[_Transfer] = []
        self._cycles: dict[int, list[Step]] = {}
        """By the number of vectors. They are prepared once, or else Python would outweigh the small levels."""
        while math.isfinite(least_gap := min(axis.least_gap() for axis in axes)):
            self._add_level([axis.kept(GAP_RATIO * least_gap) for axis in axes])
            axes = self._levels[-1].axes

    def cycle(self, vectors: int) -> np.ndarray:
        """Solve for the first few of `finest.right`. The result is a block that the next cycle overwrites."""
        if vectors not in self._cycles:
            self._cycles[vectors] = self._steps_from(0, vectors)
        for step in self._cycles[vectors]:
            step()
        return self.finest.solution

    def _steps_from(self, depth: int, vectors: int) -> list[Step]:
        level = self._levels[depth]
        if depth == len(self._transfers):
            return level.presmoothing(vectors)
        transfer = self._transfers[depth]
        return [
            *level.presmoothing(vectors),
            *level.damped_residual(vectors),
            *transfer.restriction(vectors),
            *self._steps_from(depth + 1, vectors),
            transfer.correction(vectors),
            *level.postsmoothing(vectors),
        ]

    def _add_level(self, kept: list[np.ndarray]) -> None:
        fine = self._levels[-1]
        axes = [axis.coarsened(points) for axis, points in zip(fine.axes, kept, strict=True)]
        is_spread = any(axis.comm.size > 1 for axis in axes)
        is_gathered = is_spread and math.prod(map(len, kept)) <= SMALL_LEVEL_POINTS
        if is_gathered:
            axes = [axis.on_every_rank() for axis in axes]
        coarse = Level(axes, self.width)
        transfer = _Transfer(fine, coarse, kept, self._comm if is_gathered else None)
        fine.spare[0] = fine.damped_mass()
        for step in transfer.restriction(1):
            step()
        fine.spare[0] = 0
        coarse.set_mass(coarse.right[0])
        self._levels.append(coarse)
        self._transfers.append(transfer)


class Level:
    """The operator on this rank's box, and three blocks [vector, component, k, i, j]. All arrays have a halo.

    The steps that its methods return leave their result with its halo filled.
    """

    def __init__(self, axes: Sequence[LevelAxis], width: int) -> None:
        self.axes = axes
        self.shape = (len(axes[0].on_nodes), *(len(axis.indices) for axis in axes))
        self.right = _zeros((width, *self.shape))
        self.solution = _zeros((width, *self.shape))
        self.spare = _zeros((width, *self.shape))
        self._mass, self._inverse_diagonal = np.zeros((2, *self.shape), np.float32)
        height, length_x, length_y = (axis.local(axis.lengths) for axis in axes)
        link_z, link_x, link_y = (axis.local(1 / axis.gaps) for axis in axes)
        in_planes = [_outer(link_x, length_y), _outer(length_x, link_y), _outer(length_x, length_y)]
        coefficients = [np.ascontiguousarray(array, np.float32) for array in (*in_planes, height, link_z)]
        # `level` in c/semicoarsening.c
        self.record = native.Record(*self.shape, self._mass, self._inverse_diagonal, *coefficients)

    def set_mass(self, mass: np.ndarray) -> None:
        """Call it before the level is used. Where there is no unknown, the diagonal counts as infinite. Collective."""
        is_unknown = _on_box(*(axis.local(axis.is_unknown()) for axis in self.axes))
        self._mass[:] = mass
        for step in self._halo_exchange(self._mass):
            step()
        self._mass *= is_unknown
        np.divide(1, self._mass + self._stiffness_diagonal(), out=self._inverse_diagonal, where=is_unknown)

    def damped_mass(self) -> np.ndarray:
        """ω(2 − ω)m."""
        omega = self._inverse_diagonal * self._stiffness_diagonal()
        return omega * (2 - omega) * self._mass

    def presmoothing(self, vectors: int) -> list[Step]:
        """Two sweeps from zero, into `solution`."""
        return [
            native.prepared("jacobi_start", self.record, vectors, JACOBI_WEIGHTS[0], self.right, self.spare),
            *self._halo_exchange(self.spare[:vectors]),
            *self._sweep(vectors, JACOBI_WEIGHTS[1], self.spare, self.solution),
        ]

    def postsmoothing(self, vectors: int) -> list[Step]:
        """Two sweeps on `solution`."""
        return [
            *self._sweep(vectors, JACOBI_WEIGHTS[0], self.solution, self.spare),
            *self._sweep(vectors, JACOBI_WEIGHTS[1], self.spare, self.solution),
        ]

    def damped_residual(self, vectors: int) -> list[Step]:
        """Of `solution`, into `spare`."""
        step = native.prepared("damped_residual", self.record, vectors, self.right, self.solution, self.spare)
        return [step, *self._halo_exchange(self.spare[:vectors])]

    def _sweep(self, vectors: int, weight: np.ndarray, source: np.ndarray, target: np.ndarray) -> list[Step]:
        step = native.prepared("jacobi_sweep", self.record, vectors, weight, self.right, source, target)
        return [step, *self._halo_exchange(target[:vectors])]

    def _halo_exchange(self, array: np.ndarray) -> list[Step]:
        """One axis after the other, which fills the edges and corners too."""
        cut_axes = [(place, axis) for place, axis in enumerate(self.axes, start=-3) if axis.comm.size > 1]
        return [partial(axis.fill_halo, array, place) for place, axis in cut_axes]

    def _stiffness_diagonal(self) -> np.ndarray:
        lengths = [axis.local(axis.lengths) for axis in self.axes]
        diagonal = np.zeros(self.shape)
        for place, axis in enumerate(self.axes):
            links = 1 / axis.gaps
            both_links = links + np.pad(links, [(0, 0), (1, 0)])[:, :-1]
            factors = lengths.copy()
            factors[place] = axis.local(both_links)
            diagonal += _on_box(*factors)
        return diagonal


class _Transfer:
    """Between a level and the next. With `gathering_comm`, each of its ranks holds all of the coarse level."""

    def __init__(self, fine: Level, coarse: Level, kept: list[np.ndarray], gathering_comm: MPI.Comm | None) -> None:
        self._fine = fine
        self._coarse = coarse
        self._gathering_comm = gathering_comm
        _, _, nx, ny = fine.shape
        work = _zeros((3, max(nx, coarse.shape[2]) * ny + OVERRUN))
        axes = list(zip(fine.axes, coarse.axes, kept, strict=True))
        # `transfer` in c/semicoarsening.c
        self._restriction = native.Record(*(array for axis in axes for array in _restriction_table(*axis)), work)
        self._interpolation = native.Record(*(array for axis in axes for array in _interpolation_table(*axis)), work)

    def restriction(self, vectors: int) -> list[Step]:
        """From the fine level's `spare` to the coarse level's right-hand sides."""
        records = (self._fine.record, self._coarse.record, self._restriction)
        right = self._coarse.right
        steps: list[Step] = [native.prepared("restrict", *records, vectors, self._fine.spare, right)]
        if self._gathering_comm is not None:
            steps.append(partial(self._gathering_comm.Allreduce, MPI.IN_PLACE, right[:vectors]))
        return steps

    def correction(self, vectors: int) -> Step:
        """It adds the coarse level's solution to the fine level's, in the halo too."""
        records = (self._fine.record, self._coarse.record, self._interpolation)
        return native.prepared("add_interpolated", *records, vectors, self._coarse.solution, self._fine.solution)


def _restriction_table(fine: LevelAxis, coarse: LevelAxis, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A coarse point gets the weights 0 unless this rank owns it on the fine level."""
    coarse_points = coarse.indices.clip(0, coarse.size - 1)
    first = kept[coarse_points] - 1 - fine.indices[0]
    is_own = (first >= 0) & (first < len(fine.indices) - 2)
    weights = fine.restriction(kept)[:, :, coarse_points] * is_own
    return first.clip(0, len(fine.indices) - 3).astype(np.int32), np.ascontiguousarray(weights, np.float32)


def _interpolation_table(fine: LevelAxis, coarse: LevelAxis, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fine point with no unknown gets the weights 0."""
    weights = np.stack([fine.local(part * fine.is_unknown()) for part in fine.interpolation(kept)], axis=1)
    first = np.searchsorted(kept, fine.indices, side="right") - 1 - coarse.indices[0]
    is_last = first == len(coarse.indices) - 1  # This point of the coarse halo has none after it.
    weights[:, :, is_last] = weights[:, ::-1, is_last]
    return (first - is_last).astype(np.int32), np.ascontiguousarray(weights, np.float32)


def _zeros(shape: tuple[int, ...]) -> np.ndarray:
    """In single precision, with room behind it for the C loops to overrun."""
    size = math.prod(shape)
    return np.zeros(size + OVERRUN, np.float32)[:size].reshape(shape)


def _outer(along_x: np.ndarray, along_y: np.ndarray) -> np.ndarray:
    return along_x[:, :, None] * along_y[:, None, :]


def _on_box(along_z: np.ndarray, along_x: np.ndarray, along_y: np.ndarray) -> np.ndarray:
    """The product of three arrays [component, point], as [component, k, i, j]."""
    return along_z[:, :, None, None] * _outer(along_x, along_y)[:, None]
