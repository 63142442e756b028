"""G = K + W for Maxwell's equations, with no matrix. K is the curl-curl, and W the pole times the conductances."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from blockquad.em.discretisation.gradients import with_gradient_multigrid
from blockquad.em.discretisation.layered import LayeredMaxwell
from blockquad.em.discretisation.yee import YeeSlab
from blockquad.grids.indexing import Block
from blockquad.grids.layered import Layered
from blockquad.grids.mass import block_mass
from blockquad.grids.operator import GridOperator
from blockquad.grids.pencil import GridPencil
from blockquad.grids.slabs import Chains
from blockquad.operators.pencil import Preconditioner

Z = 2
"""The vertical axis."""
EXCESS_FOR_VERTICAL_CURRENTS = 3
"""Vertical currents pay once some edge's conductance exceeds its plane's least by this many times that least."""
SIDEWAYS_LEAK = 0.1
"""The share of a node's horizontal conductances by which a vertical current may leave its line. It only affects how
tight the bound is."""


class MaxwellPencil(GridPencil):
    """The unknowns are the voltages along the edges, so the curl and the gradient only add and subtract.

    A vector is [plane, axis, i, j]. A plane has two kinds of edges: the horizontal and the vertical ones.
    """

    def __init__(self, operator: GridOperator, pole: float) -> None:
        super().__init__(operator, pole)
        self.yee = YeeSlab(self.grid, operator.mu, self.slabs, self.mass)

    def layered(self, sigma: np.ndarray) -> Layered:
        return LayeredMaxwell(self.grid, self.modes, self.slabs, sigma.reshape(-1, 2), self.operator.mu)

    def layered_mass(self, sigma: np.ndarray) -> np.ndarray:
        """The W of `layered(sigma)`."""
        sigma_by_axis = sigma.reshape(-1, 2)[:, [0, 0, 1], None, None]
        return self._areas_over_lengths() * sigma_by_axis

    def conductivities(self) -> list[list[np.ndarray]]:
        planes = []
        for mass, geometry in zip(self.mass, self._areas_over_lengths(), strict=True):
            sigma = mass / geometry
            is_unknown = mass > 0
            horizontal = sigma[:Z][is_unknown[:Z]] if is_unknown[:Z].any() else np.ones(1)
            vertical = sigma[Z][is_unknown[Z]]
            planes.append([horizontal, vertical])
        return planes

    def with_null_space_correction(self, preconditioner: Preconditioner) -> Preconditioner:
        """The null space of K is the gradients."""
        return with_gradient_multigrid(preconditioner, self.yee, self.mass > 0, self.operator.comm)

    def _energy_bound(self, residual: np.ndarray) -> float:
        """G = L + E, with L the layered operator below it and E ⪰ 0 diagonal. For any split r = r₁ + r₂,

            rᵀG⁻¹r ≤ r₁ᵀE⁻¹r₁ + r₂ᵀL⁻¹r₂

        With topography r₁ = 0 is too pessimistic, because L has the σ of air in every plane that cuts a hill. So r₁ is
        a vertical current that carries the residual's divergence down to a plane that is all earth.
        """
        lines = self._vertical_lines
        if lines is None:
            return self._layered_below.energy(residual)
        potentials = np.empty(lines.links.shape)
        self.yee.divergence(residual, None, potentials)
        lines.eliminate(potentials)
        lines.substitute(potentials)
        voltages = np.diff(potentials, axis=0, append=self.slabs.from_above(potentials)[None])
        vertical_currents = lines.links * voltages
        remainder = residual.copy()
        remainder.reshape(self.mass.shape)[:, Z] -= vertical_currents
        return float(np.vdot(vertical_currents, voltages)) + self._layered_below.energy(remainder)

    @cached_property
    def _vertical_lines(self) -> Chains | None:
        """The vertical grid lines, with the conductances of E. None where E is too small to matter. Collective."""
        layered = self.layered_mass(self._least_sigma)
        excess = (self.mass[:, Z] - layered[:, Z]).clip(0)
        if not self.comm.allreduce(bool((excess > EXCESS_FOR_VERTICAL_CURRENTS * layered[:, Z]).any())):
            return None
        leaks = SIDEWAYS_LEAK * (layered[:, 0] + layered[:, 1])
        leaks[self.slabs.boundary_plane] = np.inf
        return Chains(excess, leaks, self.slabs)

    def _areas_over_lengths(self) -> np.ndarray:
        """Each edge's dual area over its length, which turns σ into a conductance."""
        dual_x, dual_y, dual_z = (duals[:-1] for duals in self.grid.duals)
        dual_volumes = dual_z[self.slabs.planes, None, None] * dual_x[:, None] * dual_y
        return dual_volumes[:, None] / self._along_edges(dual_x, dual_y, dual_z) / self._lengths()

    def _along_edges(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """In the shape of a vector: each edge's entry in the array for its own axis."""
        return np.stack(np.broadcast_arrays(x[:, None], y, z[self.slabs.planes, None, None]), axis=1)

    def _lumped_mass(self, slab: Block) -> np.ndarray:
        return np.stack(
            [block_mass(self.operator.grid, self.operator.medium, axis, slab).transpose(2, 0, 1) for axis in range(3)],
            axis=1,
        )

    def _lengths(self) -> np.ndarray:
        return self._along_edges(*self.grid.widths)

    def _global_rows(self) -> np.ndarray:
        k, axis, i, j = np.ogrid[self.slabs.planes, :3, : self.grid.shape[0], : self.grid.shape[1]]
        return self.operator.number(axis, i, j, k)

    def _indices_of(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        axis, i, j, k = self.operator.unpack(rows)
        return k, axis, i, j

    def _multiply(self, vector: np.ndarray, image: np.ndarray, *, with_magnitudes: bool) -> np.ndarray:
        return self.yee.multiply(vector, image, with_magnitudes=with_magnitudes)
