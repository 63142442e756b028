"""Exact solves with G = K + s₀M for a layered earth, whose conductivity depends on the last axis alone.

In the modes of the horizontal axes only tridiagonal systems along the last axis remain. The transforms stay within a
plane, so they need no messages while each rank has whole planes. The modes are spread over the ranks as the nodes are.
docs/pole.md has the formulas.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from blockquad.grids.grid import Grid
from blockquad.grids.modes import AxisModes
from blockquad.grids.partition import Partition
from blockquad.grids.slabs import Chains


class Layered(ABC):
    """L, the G of a layered earth. It acts on vectors in the layout of a GridPencil. Every method is collective."""

    @abstractmethod
    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        """Set `solution` to L⁻¹ times the right-hand side. The two may be one array."""

    @abstractmethod
    def energy(self, right: np.ndarray) -> float:
        """This rank's part of rᵀL⁻¹r for the right-hand side r. It costs half a solve."""


class LayeredDiffusion(Layered):
    """In 2D. `modes` are those of the x axis, and `sigma` is s₀σ on each of this rank's lines of constant y.

    For the mode with the wavenumber k, the system is −u″ + (k² + s₀σ)u = r along y.
    """

    def __init__(self, grid: Grid, modes: Sequence[AxisModes], partition: Partition, sigma: np.ndarray) -> None:
        [x_modes] = modes
        self._along_x, slabs = partition.axes
        self._modes = x_modes.on_nodes
        heights = grid.widths[1][slabs.planes, None]
        dual_heights = grid.duals[1][slabs.planes, None]
        leaks = dual_heights * (x_modes.wavenumbers[self._along_x.planes] ** 2 + sigma.reshape(-1, 1))
        leaks[slabs.boundary_plane] = np.inf
        self._chains = Chains(1 / heights, leaks, slabs)

    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        coefficients = self._transformed(self._modes.T, right)
        self._chains.eliminate(coefficients)
        self._chains.substitute(coefficients)
        solution[:] = self._transformed(self._modes, coefficients).ravel()

    def energy(self, right: np.ndarray) -> float:
        return self._chains.eliminate(self._transformed(self._modes.T, right))

    def _transformed(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        lines = vector.reshape(-1, self._along_x.count)
        if self._along_x.comm.size == 1:
            return lines @ matrix.T
        return np.ascontiguousarray(self._along_x.transformed(matrix, lines, axis=1))
