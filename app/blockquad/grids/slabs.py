"""A grid cut into slabs of horizontal planes, and tridiagonal systems that run up through them."""

from __future__ import annotations

import numpy as np

from blockquad.parallel.collective import share
from blockquad.runtime import MPI


class Slabs:
    """Each rank has some planes across the last axis, and ranks beyond their number have none. All is collective."""

    def __init__(self, count: int, comm: MPI.Comm) -> None:
        self.comm, self.ranks = comm, min(comm.size, count)
        has_planes = comm.rank < self.ranks
        self.planes = share(count, comm.rank, self.ranks) if has_planes else slice(count, count)
        self.count = self.planes.stop - self.planes.start
        self.below = comm.rank - 1 if has_planes and comm.rank else MPI.PROC_NULL
        self.above = comm.rank + 1 if comm.rank + 1 < self.ranks else MPI.PROC_NULL

    def from_below(self, planes: np.ndarray) -> np.ndarray:
        """The last plane of the rank below, or zeros."""
        return self._shifted(planes[-1:], self.above, self.below)

    def from_above(self, planes: np.ndarray) -> np.ndarray:
        """The first plane of the rank above, or zeros."""
        return self._shifted(planes[:1], self.below, self.above)

    def _shifted(self, plane: np.ndarray, target: int, source: int) -> np.ndarray:
        received = (np.zeros if source == MPI.PROC_NULL else np.empty)(plane.shape[1:])
        self.comm.Sendrecv(np.ascontiguousarray(plane), target, recvbuf=received, source=source)
        return received


class Chains:
    """Many chains of conductances, [plane, chain]: a link joins a node to the one above, and a leak to the ground.

    The node below the first plane is left out, and that above the last is grounded. An infinite leak grounds a node.
    The pivots come from sums and series of conductances, so they lose nothing to cancellation.
    """

    def __init__(self, links: np.ndarray, leaks: np.ndarray, slabs: Slabs) -> None:
        self._slabs, self.links = slabs, links
        self.inverse_pivots = np.empty(leaks.shape)
        downwards = np.zeros(leaks.shape[1:])
        slabs.comm.Recv(downwards, slabs.below)
        for link, leak, inverse in zip(links, leaks, self.inverse_pivots, strict=True):
            inverse[:] = 1 / (link + (leak + downwards))
            downwards = link / (1 + link / (leak + downwards))
        slabs.comm.Send(downwards, slabs.above)

    def eliminate(self, currents: np.ndarray) -> float:
        """The first half of a solve, in place. Returns this rank's part of the energy of the solution."""
        slabs, carry, energy = self._slabs, np.zeros(currents.shape[1:]), 0.0
        slabs.comm.Recv(carry, slabs.below)
        for current, link, inverse in zip(currents, self.links, self.inverse_pivots, strict=True):
            carry += current
            np.multiply(carry, inverse, out=current)
            energy += np.vdot(carry, current)
            np.multiply(link, current, out=carry)
        slabs.comm.Send(carry, slabs.above)
        return float(energy)

    def substitute(self, potentials: np.ndarray) -> None:
        """The second half, in place."""
        slabs, carry = self._slabs, np.zeros(potentials.shape[1:])
        slabs.comm.Recv(carry, slabs.above)
        for potential, link, inverse in zip(potentials[::-1], self.links[::-1], self.inverse_pivots[::-1], strict=True):
            potential += link * inverse * carry
            carry = potential
        slabs.comm.Send(carry, slabs.below)
