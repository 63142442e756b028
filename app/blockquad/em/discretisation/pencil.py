"""G = K + W for Maxwell's equations, with no matrix. K is the curl-curl, and W the pole times the conductances."""

from __future__ import annotations

import numpy as np

from blockquad.em.discretisation.gradients import GradientMultigrid
from blockquad.em.discretisation.layered import LayeredMaxwell
from blockquad.em.discretisation.residual_bound import ResidualBound
from blockquad.em.discretisation.yee import YeeBox, Z
from blockquad.grids.indexing import Block
from blockquad.grids.layered import Layered
from blockquad.grids.mass import block_mass
from blockquad.grids.operator import GridOperator
from blockquad.grids.pencil import LAYERED_NORM_MARGIN, GridPencil
from blockquad.operators.pencil import Preconditioner


class MaxwellPencil(GridPencil):
    """The unknowns are the voltages along the edges, so the curl and the gradient only add and subtract.

    A vector is [plane, axis, i, j]. A plane has two kinds of edges: the horizontal and the vertical ones.
    """

    def __init__(self, operator: GridOperator, pole: float) -> None:
        super().__init__(operator, pole)
        self.yee = YeeBox(self.grid, operator.mu, self.partition, self.mass)
        least_mass = self.layered_mass(self.least_sigma)
        self._bound = ResidualBound(self.yee, self._layered_below, least_mass, self._stiffness_diagonal())
        self._gradients: GradientMultigrid | None = None

    def layered(self, sigma: np.ndarray) -> Layered:
        return LayeredMaxwell(self.grid, self.modes, self.partition, sigma.reshape(-1, 2), self.operator.mu)

    def layered_mass(self, sigma: np.ndarray) -> np.ndarray:
        """The W of `layered(sigma)`."""
        sigma_by_axis = sigma.reshape(-1, 2)[:, [0, 0, 1], None, None]
        return self._areas_over_lengths() * sigma_by_axis

    def conductivities(self) -> list[list[np.ndarray]]:
        planes = []
        for mass, geometry in zip(self.mass, self._areas_over_lengths(), strict=True):
            sigma = mass / geometry
            is_unknown = mass > 0
            horizontal = sigma[:Z][is_unknown[:Z]]
            vertical = sigma[Z][is_unknown[Z]]
            planes.append([horizontal, vertical])
        return planes

    def with_null_space_correction(self, preconditioner: Preconditioner) -> Preconditioner:
        """The null space of K is the gradients."""
        return self.gradients().around(preconditioner)

    def gradients(self) -> GradientMultigrid:
        """On all the interior nodes. The first call sets it up. Collective."""
        if self._gradients is None:
            is_interior = np.ones(self.yee.nodes_shape, bool)
            self.partition.set_boundary(is_interior, False)
            self._gradients = GradientMultigrid(self.yee, is_interior, self.operator.comm)
        return self._gradients

    def dual_norms(self, block: np.ndarray) -> np.ndarray:
        return LAYERED_NORM_MARGIN * self._bound.norms(block)

    def sharpened_norms(self, block: np.ndarray, norms: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """By multigrid on the gradients, if the solver has set it up. On an earth that needs none, little is lost."""
        if self._gradients is None:
            return norms
        return LAYERED_NORM_MARGIN * self._bound.sharpened(
            block, norms / LAYERED_NORM_MARGIN, estimates, self._gradients
        )

    def _stiffness_diagonal(self) -> np.ndarray:
        """Of K: the second differences along the two axes across each edge."""
        second_differences = [
            (1 / widths + 1 / np.roll(widths, 1)) / duals[:-1]
            for widths, duals in zip(self.grid.widths, self.grid.duals, strict=True)
        ]
        along = self._along_edges(*second_differences)
        across = along[:, [1, 2, 0]] + along[:, [2, 0, 1]]
        return self._areas_over_lengths() * across / self.operator.mu

    def _areas_over_lengths(self) -> np.ndarray:
        """Each edge's dual area over its length, which turns σ into a conductance."""
        dual_x, dual_y, dual_z = self.grid.duals
        along_x, along_y, along_z = self.partition.box
        dual_volumes = dual_z[along_z, None, None] * dual_x[along_x, None] * dual_y[along_y]
        return dual_volumes[:, None] / self._along_edges(dual_x, dual_y, dual_z) / self._lengths()

    def _along_edges(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """In the shape of a vector: each edge's entry in the array for its own axis."""
        along_x, along_y, along_z = self.partition.box
        return np.stack(np.broadcast_arrays(x[along_x, None], y[along_y], z[along_z, None, None]), axis=1)

    def _lumped_mass(self, box: Block) -> np.ndarray:
        return np.stack(
            [block_mass(self.operator.grid, self.operator.medium, axis, box).transpose(2, 0, 1) for axis in range(3)],
            axis=1,
        )

    def _lengths(self) -> np.ndarray:
        return self._along_edges(*self.grid.widths)

    def _global_rows(self) -> np.ndarray:
        along_x, along_y, along_z = self.partition.box
        k, axis, i, j = np.ogrid[along_z, :3, along_x, along_y]
        return self.operator.number(axis, i, j, k)

    def _indices_of(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        axis, i, j, k = self.operator.unpack(rows)
        return k, axis, i, j

    def _multiply(self, vector: np.ndarray, image: np.ndarray, *, with_magnitudes: bool) -> np.ndarray:
        return self.yee.multiply(vector, image, with_magnitudes=with_magnitudes)
