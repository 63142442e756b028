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
        return LayeredDiffusion(self.grid, self.modes, self.partition, sigma)

    def conductivities(self) -> list[list[np.ndarray]]:
        dual_x, dual_y = self.grid.duals
        along_x, along_y = self.partition.box
        sigma = self.mass / np.outer(dual_y[along_y], dual_x[along_x])
        return [[line[line > 0]] for line in sigma]

    def _lumped_mass(self, box: Block) -> np.ndarray:
        return block_mass(self.operator.grid, self.operator.medium, None, box).T

    def _lengths(self) -> np.ndarray:
        return np.ones(1)

    def _global_rows(self) -> np.ndarray:
        i, j = np.ogrid[self.partition.box]
        return self.operator.number(i, j).T

    def _indices_of(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        i, j = self.operator.unpack(rows)
        return j, i

    def _multiply(self, vector: np.ndarray, image: np.ndarray, *, with_magnitudes: bool) -> np.ndarray:
        u = vector.reshape(self.mass.shape)
        gu = image.reshape(self.mass.shape)
        x_conductance, y_conductance = self._conductances
        along_x, along_y = self.partition.axes
        before = along_x.from_below(u.T)
        after = along_x.from_above(u.T)
        x_flux = x_conductance * np.diff(u, prepend=before[:, None], append=after[:, None])
        y_flux = y_conductance * np.diff(along_y.with_halo(u), axis=0)
        np.multiply(self.mass, u, out=gu)
        gu -= np.diff(x_flux) + np.diff(y_flux, axis=0)
        self.partition.set_boundary(gu, 0)
        if not with_magnitudes:
            return np.array([vector @ image])

        stiffness_energy = np.sum((x_flux**2 / x_conductance)[:, 1:]) + np.sum((y_flux**2 / y_conductance)[1:])
        stiffness_diagonal = x_conductance[:, 1:] + x_conductance[:, :-1] + y_conductance[1:] + y_conductance[:-1]
        magnitude_squared = np.sum((self.mass + 2 * stiffness_diagonal) * u**2)
        rounded_terms = (
            np.abs(self.mass * u)
            + np.abs(x_flux[:, 1:])
            + np.abs(x_flux[:, :-1])
            + np.abs(y_flux[1:])
            + np.abs(y_flux[:-1])
        )
        rounded_squared = rounded_terms.ravel() ** 2 @ self._inverse_mass
        return np.array([vector @ image, stiffness_energy, magnitude_squared, rounded_squared])

    @cached_property
    def _conductances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the link from each node to the next along x, and along y. They start from the nodes before the box."""
        width_x, width_y = self.grid.widths
        dual_x, dual_y = self.grid.duals
        along_x, along_y = self.partition.box
        widths = width_x.take(np.arange(along_x.start - 1, along_x.stop), mode="clip")
        heights = width_y.take(np.arange(along_y.start - 1, along_y.stop), mode="clip")
        return dual_y[along_y, None] / widths, dual_x[along_x] / heights[:, None]
