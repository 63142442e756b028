"""One axis of a grid, cut into a slab of planes for each rank, and tridiagonal systems that run through the slabs."""

from __future__ import annotations

import numpy as np

from blockquad.parallel.collective import share
from blockquad.runtime import MPI


class Slabs:
    """Spreads `count` planes over the ranks in order, so that each has at least one. One rank alone may have none.

    "Below" and "above" mean towards lower and higher indices, also along a horizontal axis. Arrays have this rank's
    planes along their first axis. Every method is collective.
    """

    def __init__(self, count: int, comm: MPI.Comm) -> None:
        self.comm = comm
        self.starts = np.array([share(count, rank, comm.size).start for rank in range(comm.size + 1)])
        """The first plane of each rank, and then the number of planes."""
        self.planes = share(count, comm.rank, comm.size)
        """This rank's, among those of the whole grid."""
        self.count = self.planes.stop - self.planes.start
        self.boundary_plane = slice(0, 1) if comm.rank == 0 else slice(0, 0)
        """Selects plane 0 of the whole grid from an array. On all ranks but the first it selects nothing."""
        self.below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
        """The rank with the slab below this one."""
        self.above = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL

    def from_below(self, planes: np.ndarray) -> np.ndarray:
        """The last plane of the rank below, or zeros if there is none."""
        return self._exchange(planes[-1:], to_rank=self.above, from_rank=self.below)

    def from_above(self, planes: np.ndarray) -> np.ndarray:
        """The first plane of the rank above, or zeros if there is none."""
        return self._exchange(planes[:1], to_rank=self.below, from_rank=self.above)

    def with_halo(self, planes: np.ndarray) -> np.ndarray:
        """The planes, between the one from below and the one from above."""
        return np.concatenate([[self.from_below(planes)], planes, [self.from_above(planes)]])

    def transformed(self, matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
        """Multiply each line of an array along this axis by a square matrix, which has a column for every plane.

        The lines cross the slabs. So the ranks deal them out, transform whole lines, and send the pieces back.
        """
        planes = np.moveaxis(array, axis, 0)
        lines = planes.reshape(self.count, -1)
        if self.comm.size == 1:
            return np.moveaxis((matrix @ lines).reshape(planes.shape), 0, axis)
        dealt = np.array_split(lines, self.comm.size, axis=1)
        piece_sizes = [piece.size for piece in dealt]
        pieces = np.concatenate([piece.ravel() for piece in dealt])
        whole_lines = np.empty((len(matrix), dealt[self.comm.rank].shape[1]))
        slab_sizes = np.diff(self.starts) * whole_lines.shape[1]
        self.comm.Alltoallv([pieces, piece_sizes], [whole_lines, slab_sizes])
        self.comm.Alltoallv([matrix @ whole_lines, slab_sizes], [pieces, piece_sizes])
        returned = [piece.reshape(self.count, -1) for piece in np.split(pieces, np.cumsum(piece_sizes)[:-1])]
        return np.moveaxis(np.hstack(returned).reshape(planes.shape), 0, axis)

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
