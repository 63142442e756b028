"""Scalar diffusion in two dimensions: (−∇² + sσ)u = δ on the interior nodes of a tensor grid."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.grids.interpolation import interpolate
from blockquad.grids.operator import Block, GridOperator, Stencil, grown, indices, is_unknown, lumped, shifted
from blockquad.grids.ports import Point
from blockquad.runtime import MPI


class Diffusion2D(GridOperator):
    """The five-point operator. F_jk(s) is u at port j for a unit source at port k.

    `conductivity` is a number, an array with a value for each cell, or a Medium. Nothing of size n is built here.
    """

    dimension = 2
    row_length = 5
    port_types = (Point,)

    def __init__(self, grid: Any, conductivity: Any, *, comm: MPI.Comm | None = None) -> None:
        super().__init__(grid, conductivity, comm)
        nx, ny = (count - 1 for count in self.grid.shape)
        self.size = nx * ny
        self.nonzeros = 5 * nx * ny - 2 * (nx + ny)

    def number(self, i: ArrayLike, j: ArrayLike) -> np.ndarray:
        """The global rows of the nodes (i, j), with j fastest; −1 on or outside the boundary. Broadcasts."""
        i, j = np.asarray(i, dtype=np.int64), np.asarray(j, dtype=np.int64)
        return np.where(is_unknown(self.grid, None, (i, j)), (i - 1) * (self.grid.shape[1] - 1) + j - 1, -1)

    def unpack(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """(i, j) of these global rows."""
        i, j = np.divmod(np.asarray(rows, dtype=np.int64), self.grid.shape[1] - 1)
        return i + 1, j + 1

    def node_mass(self, box: Block) -> np.ndarray:
        """M = σ·(dual cell area) on a box of node indices, which may reach outside the grid; inf where no unknown."""
        return lumped(self.grid, self.medium, None, indices(box, [count + 1 for count in self.grid.shape]))

    def row_mass(self, rows: np.ndarray) -> np.ndarray:
        return lumped(self.grid, self.medium, None, self.unpack(rows))

    def weights(self, port: Point) -> tuple[np.ndarray, np.ndarray]:
        sites, values = interpolate(self.grid.nodes, port.at)
        return self.number(*sites), values

    def _stencils(self, block: Block) -> Iterator[Stencil]:
        halo = grown(block)
        numbers, scale = self.number(*indices(halo, self.grid.shape)), 1 / np.sqrt(self.node_mass(halo))
        i, j = indices(block, self.grid.shape)
        (hx, hy), (dual_x, dual_y) = self.grid.widths, self.grid.duals
        links = {
            (-1, 0): -dual_y[j] / hx[i - 1],
            (0, -1): -dual_x[i] / hy[j - 1],
            (0, 1): -dual_x[i] / hy[j],
            (1, 0): -dual_y[j] / hx[i],
        }
        links[0, 0] = -sum(links.values())
        own = shifted(scale, (0, 0))
        entries = [(shifted(numbers, step), own * shifted(scale, step) * links[step]) for step in sorted(links)]
        yield shifted(numbers, (0, 0)), entries

    def _row_sum(self, block: Block) -> float:
        [(_, entries)] = self._stencils(block)
        return float(np.max(sum(np.abs(values) for _, values in entries)))
