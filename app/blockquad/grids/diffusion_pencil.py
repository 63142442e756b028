"""G = K + W for 2D diffusion, in NumPy. K is the five-point Laplacian, and W the pole times the diagonal mass."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from blockquad.grids.indexing import Block
from blockquad.grids.layered import Layered, LayeredDiffusion
from blockquad.grids.mass import block_mass
from blockquad.grids.pencil import GridPencil


class DiffusionPencil(GridPencil):
    """The unknowns are the values at the nodes, as [j, i]. A "plane" is a line of constant y.

    Index 0 along each axis is the boundary, and holds zero. The boundary at the far end is not stored.
    """

    def layered(self, sigma: np.ndarray) -> Layered:
        return LayeredDiffusion(self.grid, self.modes, self.slabs, sigma)

    def conductivities(self) -> list[list[np.ndarray]]:
        dual_x, dual_y = self.grid.duals
        sigma = self.mass[:, 1:] / np.outer(dual_y[self.slabs.planes], dual_x[1:-1])
        return [[line if line[0] else np.ones(1)] for line in sigma]

    def _lumped_mass(self, slab: Block) -> np.ndarray:
        return block_mass(self.operator.grid, self.operator.medium, None, slab).T

    def _lengths(self) -> np.ndarray:
        return np.ones(1)

    def _global_rows(self) -> np.ndarray:
        i, j = np.ogrid[: self.grid.shape[0], self.slabs.planes]
        return self.operator.number(i, j).T

    def _indices_of(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        i, j = self.operator.unpack(rows)
        return j, i

    def _multiply(self, vector: np.ndarray, image: np.ndarray, *, with_magnitudes: bool) -> np.ndarray:
        u = vector.reshape(self.mass.shape)
        gu = image.reshape(self.mass.shape)
        x_conductance, y_conductance = self._conductances
        with_halo = self.slabs.with_halo(u)
        x_flux = x_conductance * np.diff(u, append=0)
        y_flux = y_conductance * np.diff(with_halo, axis=0)
        np.multiply(self.mass, u, out=gu)
        gu[:, 1:] -= np.diff(x_flux) + np.diff(y_flux[:, 1:], axis=0)
        gu[self.slabs.boundary_plane] = 0
        if not with_magnitudes:
            return np.array([vector @ image])

        stiffness_energy = np.sum(x_flux**2 / x_conductance) + np.sum((y_flux**2 / y_conductance)[1:])
        stiffness_diagonal = x_conductance + np.roll(x_conductance, 1, 1) + y_conductance[1:] + y_conductance[:-1]
        magnitude_squared = np.sum((self.mass + 2 * stiffness_diagonal) * u**2)
        rounded_terms = (
            np.abs(self.mass * u)
            + np.abs(x_flux)
            + np.abs(np.roll(x_flux, 1, 1))
            + np.abs(y_flux[1:])
            + np.abs(y_flux[:-1])
        )
        rounded_squared = rounded_terms.ravel() ** 2 @ self._inverse_mass
        return np.array([vector @ image, stiffness_energy, magnitude_squared, rounded_squared])

    @cached_property
    def _conductances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the link from each node to the next along x; and along y, starting from the line below this rank's."""
        width_x, width_y = self.grid.widths
        dual_x, dual_y = self.grid.duals
        lines = self.slabs.planes
        heights = width_y.take(np.arange(lines.start - 1, lines.stop), mode="clip")
        return dual_y[lines, None] / width_x, dual_x[:-1] / heights[:, None]
