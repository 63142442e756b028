"""Exact solves with G where the conductivity depends on the last axis alone. docs/pole.md has the formulas.

In the modes of the horizontal axes only tridiagonal systems remain. The transforms stay within a plane, so with the
grid cut into slabs the ranks exchange single planes and never transpose.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from blockquad.grids.grid import Grid
from blockquad.grids.slabs import Chains, Slabs
from blockquad.runtime import MPI
from blockquad.solvers import native

Modes = Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]
"""Of each horizontal axis, from `axis_modes`."""
SITES_IN_CACHE = 16_384
MODES_IN_CACHE = 512


class Layered(ABC):
    """L, on vectors of a grid's pencil. Every method is collective."""

    @abstractmethod
    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        """The two may be one array."""

    @abstractmethod
    def energy(self, right: np.ndarray) -> float:
        """This rank's part of rᵀL⁻¹r, which takes half a solve."""


class LayeredDiffusion(Layered):
    """`sigma` is s₀σ at the nodes of each of this rank's lines."""

    def __init__(self, grid: Grid, modes: Modes, slabs: Slabs, sigma: np.ndarray) -> None:
        [(_, self._vectors, wavenumbers)] = modes
        heights, duals = (part[slabs.planes, None] for part in (grid.widths[1], grid.duals[1]))
        leaks = duals * (wavenumbers**2 + sigma.reshape(-1, 1))
        leaks[: slabs.planes.start == 0] = np.inf
        self._chains = Chains(1 / heights, leaks, slabs)

    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        field = right.reshape(-1, len(self._vectors)) @ self._vectors
        self._chains.eliminate(field)
        self._chains.substitute(field)
        np.matmul(field, self._vectors.T, out=solution.reshape(field.shape))

    def energy(self, right: np.ndarray) -> float:
        return self._chains.eliminate(right.reshape(-1, len(self._vectors)) @ self._vectors)


class LayeredMaxwell(Layered):
    """`sigma` is s₀σ on the horizontal and on the vertical edges of each of this rank's planes."""

    def __init__(self, grid: Grid, modes: Modes, slabs: Slabs, sigma: np.ndarray, mu: float) -> None:
        self._slabs, self._shape = slabs, (slabs.count, 3, *grid.shape[:2])
        (x_cells, x_nodes, a), (y_cells, y_nodes, b) = modes
        x_cells, y_cells = grid.widths[0][:, None] * x_cells, grid.widths[1][:, None] * y_cells
        pairs = [(x_cells, y_nodes), (x_nodes, y_cells), (x_nodes, y_nodes)]
        self._forward = [(np.sqrt(mu) * x.T.copy(), y) for x, y in pairs]
        self._backward = [(np.sqrt(mu) * x, y.T.copy()) for x, y in pairs]
        a, b = (part.ravel() for part in np.meshgrid(a, b, indexing="ij"))
        wavenumbers, angles = np.hypot(a, b), np.hypot(a, b) + (a + b == 0)
        heights, duals = (part[slabs.planes, None] for part in (grid.widths[2], grid.duals[2]))
        horizontal, vertical = mu * sigma.T[:, :, None]

        def inverse_pivots(links: np.ndarray, leaks: np.ndarray) -> np.ndarray:
            leaks = leaks + 0 * wavenumbers
            leaks[: slabs.planes.start == 0] = np.inf
            return Chains(links / heights, duals * leaks, slabs).inverse_pivots

        along = inverse_pivots(vertical / (wavenumbers**2 + vertical), horizontal)
        across = inverse_pivots(np.ones(1), wavenumbers**2 + horizontal)
        layers = (heights.ravel().copy(), vertical.ravel().copy(), along, across)
        self._record = native.Record(len(a), slabs.count, a / angles, b / angles, wavenumbers, *layers)
        # While a rank sweeps one batch of modes, the rank before it sweeps the next.
        self._batches = [(first, min(first + MODES_IN_CACHE, len(a))) for first in range(0, len(a), MODES_IN_CACHE)]

    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        self._transform(self._forward, right, solution)
        self._sweep("layers_up", solution, self._slabs.below, self._slabs.above)
        self._sweep("layers_down", solution, self._slabs.above, self._slabs.below)
        self._transform(self._backward, solution, solution)

    def energy(self, right: np.ndarray) -> float:
        field = np.empty_like(right)
        self._transform(self._forward, right, field)
        return self._sweep("layers_up", field, self._slabs.below, self._slabs.above)

    def _transform(self, pairs: list[tuple[np.ndarray, np.ndarray]], source: np.ndarray, target: np.ndarray) -> None:
        source, target = source.reshape(self._shape), target.reshape(self._shape)
        depth = max(1, SITES_IN_CACHE // (self._shape[2] * self._shape[3]))
        halfway = np.empty((depth, *self._shape[2:]))
        for axis, (x, y) in enumerate(pairs):
            for first in range(0, len(source), depth):
                part = source[first : first + depth, axis]
                np.matmul(x, np.matmul(part, y, out=halfway[: len(part)]), out=target[first : first + depth, axis])

    def _sweep(self, loop: str, field: np.ndarray, source: int, target: int) -> float:
        comm, energy, requests = self._slabs.comm, 0.0, []
        carries = [np.zeros(2 * (end - first)) for first, end in self._batches]
        for (first, end), carry in zip(self._batches, carries, strict=True):
            comm.Recv(carry, source)
            energy += native.call(loop, self._record, field, first, end, carry)
            requests.append(comm.Isend(carry, target))
        MPI.Request.Waitall(requests)
        return energy
