"""One axis of a level of geometric multigrid: its points, which of them the next level keeps, and who holds them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blockquad.runtime import MPI


@dataclass(frozen=True)
class LevelAxis:
    """The operator −u″ along one axis, as a chain of resistors, for several components with the same indices.

    A component either lives on the cells, with no flux through the ends, or on the nodes, with zero at both ends.
    On the nodes, point 0 is the boundary and has no unknown.
    """

    on_nodes: np.ndarray
    """For each component."""
    gaps: np.ndarray
    """[component, point]: the distance to the next point. After the last it is that to the boundary, or inf."""
    lengths: np.ndarray
    """[component, point]: the length that belongs to each point."""
    starts: np.ndarray
    """The first point of each rank along this axis, and then the number of points. A rank may have none."""
    comm: MPI.Comm

    @classmethod
    def finest(cls, widths: np.ndarray, on_nodes: np.ndarray, starts: np.ndarray, comm: MPI.Comm) -> LevelAxis:
        between_centres = (widths[:-1] + widths[1:]) / 2
        gaps = np.where(on_nodes[:, None], widths, np.append(between_centres, np.inf))
        lengths = np.where(on_nodes[:, None], np.append(widths[0] / 2, between_centres), widths)
        return cls(on_nodes, gaps, lengths, starts, comm)

    @property
    def size(self) -> int:
        return self.gaps.shape[1]

    @cached_property
    def indices(self) -> np.ndarray:
        """This rank's points, with one more on each side. Those are the halo, and may lie outside the grid."""
        return np.arange(self.starts[self.comm.rank] - 1, self.starts[self.comm.rank + 1] + 1)

    def local(self, values: np.ndarray) -> np.ndarray:
        """Of an array [component, point], the entries at `indices`, with zeros outside the grid."""
        return np.pad(values, [(0, 0), (1, 1)])[:, self.indices + 1]

    def is_unknown(self) -> np.ndarray:
        """[component, point]."""
        return ~(self.on_nodes[:, None] & (np.arange(self.size) == 0))

    def least_gap(self) -> float:
        """Inf if the axis cannot be coarsened."""
        return float(self.gaps.min()) if self.size > 1 else np.inf

    def kept(self, gap: float) -> np.ndarray:
        """The points that are left after dropping every other one that is within this gap of a neighbour."""
        is_short = self.gaps.min(axis=0) <= gap
        is_kept = np.ones(self.size, bool)
        for point in range(1, self.size):
            is_kept[point] = not (is_kept[point - 1] and (is_short[point - 1] or is_short[point]))
        return np.flatnonzero(is_kept)

    def interpolation(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[component, point] twice: the weights of the kept point at or before each point, and of the one after it."""
        links = 1 / self.gaps
        links_back = np.roll(links, 1, axis=1)
        is_dropped = ~np.isin(np.arange(self.size), kept)
        of_after = np.divide(links, links + links_back, out=np.zeros_like(links), where=is_dropped)
        of_before = np.divide(links_back, links + links_back, out=np.ones_like(links), where=is_dropped)
        return of_before, of_after

    def restriction(self, kept: np.ndarray) -> np.ndarray:
        """[component, 3, kept point]: the weights of the point before each, of itself, and of the one after."""
        of_before, of_after = self.interpolation(kept)
        if_dropped = np.where(np.isin(np.arange(self.size), kept), 0, of_before)
        from_previous = np.pad(of_after, [(0, 0), (1, 0)])[:, kept]
        from_next = np.pad(if_dropped, [(0, 0), (0, 1)])[:, kept + 1]
        return np.stack([from_previous, np.ones_like(from_next), from_next], axis=1)

    def coarsened(self, kept: np.ndarray) -> LevelAxis:
        """Resistors in series add up, and a dropped point's length goes to its neighbours."""
        lengths_around = np.pad(self.lengths, [(0, 0), (1, 1)])[:, kept + np.arange(3)[:, None]]
        return replace(
            self,
            gaps=np.add.reduceat(self.gaps, kept, axis=1),
            lengths=(self.restriction(kept) * lengths_around).sum(axis=1),
            starts=np.searchsorted(kept, self.starts),
        )

    def on_every_rank(self) -> LevelAxis:
        return replace(self, starts=np.array([0, self.size]), comm=MPI.COMM_SELF)

    def fill_halo(self, array: np.ndarray, axis: int) -> None:
        """Fetch the first and the last plane of an array across this axis from the ranks that own them. Collective."""
        planes = array.swapaxes(0, axis)
        sends, receives = self._messages
        parcels = [np.ascontiguousarray(planes[place]) for _, place in sends]
        arrivals = [np.empty(planes.shape[1:], array.dtype) for _ in receives]
        requests = [self.comm.Irecv(plane, rank) for plane, (rank, _) in zip(arrivals, receives, strict=True)]
        requests += [self.comm.Isend(plane, rank) for plane, (rank, _) in zip(parcels, sends, strict=True)]
        MPI.Request.Waitall(requests)
        for plane, (_, place) in zip(arrivals, receives, strict=True):
            planes[place] = plane

    @cached_property
    def _messages(self) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
        """To send and to receive, each as the other rank and a place among `indices`."""
        sends = []
        receives = []
        for rank in range(self.comm.size):
            for point in (self.starts[rank] - 1, self.starts[rank + 1]):
                if not 0 <= point < self.size:
                    continue
                owner = int(np.searchsorted(self.starts, point, side="right")) - 1
                if owner == self.comm.rank:
                    sends.append((rank, point - self.indices[0]))
                if rank == self.comm.rank:
                    receives.append((owner, point - self.indices[0]))
        return sends, receives
