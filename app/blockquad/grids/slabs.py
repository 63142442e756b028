"""A grid cut into slabs of horizontal planes, one for each rank, and tridiagonal systems that run up through them."""

from __future__ import annotations

import numpy as np

from blockquad.parallel.collective import share
from blockquad.runtime import MPI


class Slabs:
    """Spreads `count` planes over the ranks, from the bottom up. Ranks beyond that count have none.

    Arrays have this rank's planes along their first axis. Every method is collective.
    """

    def __init__(self, count: int, comm: MPI.Comm) -> None:
        self.comm = comm
        ranks_with_planes = min(comm.size, count)
        has_planes = comm.rank < ranks_with_planes
        self.planes = share(count, comm.rank, ranks_with_planes) if has_planes else slice(count, count)
        """This rank's, among those of the whole grid."""
        self.count = self.planes.stop - self.planes.start
        self.boundary_plane = slice(0, 1) if self.planes.start == 0 else slice(0, 0)
        """Selects the bottom plane of the whole grid from an array. On all ranks but the first it selects nothing."""
        self.below = comm.rank - 1 if has_planes and comm.rank > 0 else MPI.PROC_NULL
        """The rank with the slab below this one."""
        self.above = comm.rank + 1 if comm.rank + 1 < ranks_with_planes else MPI.PROC_NULL

    def from_below(self, planes: np.ndarray) -> np.ndarray:
        """The last plane of the rank below, or zeros if there is none."""
        return self._exchange(planes[-1:], to_rank=self.above, from_rank=self.below)

    def from_above(self, planes: np.ndarray) -> np.ndarray:
        """The first plane of the rank above, or zeros if there is none."""
        return self._exchange(planes[:1], to_rank=self.below, from_rank=self.above)

    def with_halo(self, planes: np.ndarray) -> np.ndarray:
        """The planes, between the one from below and the one from above."""
        return np.concatenate([[self.from_below(planes)], planes, [self.from_above(planes)]])

    def _exchange(self, sent: np.ndarray, to_rank: int, from_rank: int) -> np.ndarray:
        shape = sent.shape[1:]
        received = np.zeros(shape) if from_rank == MPI.PROC_NULL else np.empty(shape)
        self.comm.Sendrecv(np.ascontiguousarray(sent), to_rank, recvbuf=received, source=from_rank)
        return received


class Chains:
    """Many tridiagonal systems, each seen as a vertical chain of resistors. Arrays are [plane, chain].

    `links` are the conductances from each node to the one above, and `leaks` those from each node to the ground. An
    infinite leak grounds its node. Nothing lies below the first plane, and the node above the last is grounded.

    The pivots come from conductances in parallel and in series, so they lose no digits to cancellation. Making one is
    collective, and so is every method.
    """

    def __init__(self, links: np.ndarray, leaks: np.ndarray, slabs: Slabs) -> None:
        self._slabs = slabs
        self.links = links
        self.inverse_pivots = np.empty(leaks.shape)
        through_lower_nodes = np.zeros(leaks.shape[1:])  # The conductance to the ground by the chain below a node.
        slabs.comm.Recv(through_lower_nodes, slabs.below)
        for link, leak, inverse_pivot in zip(links, leaks, self.inverse_pivots, strict=True):
            to_ground = leak + through_lower_nodes
            inverse_pivot[:] = 1 / (link + to_ground)
            through_lower_nodes = link / (1 + link / to_ground)
        slabs.comm.Send(through_lower_nodes, slabs.above)

    def eliminate(self, values: np.ndarray) -> float:
        """The forward half of a solve, in place, on the currents that are fed into the nodes.

        Returns this rank's part of the energy of the solution: the sum of each current times its node's potential.
        """
        slabs = self._slabs
        energy = 0.0
        current = np.zeros(values.shape[1:])
        slabs.comm.Recv(current, slabs.below)
        for plane, link, inverse_pivot in zip(values, self.links, self.inverse_pivots, strict=True):
            current += plane
            np.multiply(current, inverse_pivot, out=plane)
            energy += np.vdot(current, plane)
            np.multiply(link, plane, out=current)
        slabs.comm.Send(current, slabs.above)
        return float(energy)

    def substitute(self, values: np.ndarray) -> None:
        """The backward half, in place. It turns what `eliminate` has left into the potentials of the nodes."""
        slabs = self._slabs
        potential_above = np.zeros(values.shape[1:])
        slabs.comm.Recv(potential_above, slabs.above)
        for plane in reversed(range(len(values))):
            values[plane] += self.links[plane] * self.inverse_pivots[plane] * potential_above
            potential_above = values[plane]
        slabs.comm.Send(potential_above, slabs.below)
