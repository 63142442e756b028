"""A proved upper bound on the norm √(rᵀG⁻¹r) of a residual r, for Maxwell's G = K + W.

G = L + E, where L is the layered earth with each plane's least σ, and E ⪰ 0 is the diagonal excess of W over that. For
any voltages u at all, by (P13) in docs/pole.md,

    rᵀG⁻¹r ≤ uᵀEu + (r − Eu)ᵀL⁻¹(r − Eu)

With u = 0, whatever r leaves in a good conductor or in a hill must flow through the poorest conductor of its plane.
That is too pessimistic by up to the root of the contrast. So u is built in two steps.

1. Either each edge that is thicker than its skin depth carries its own current, which is cheap. Or the gradient of a
   potential, from multigrid, spreads the charges through the conductors.
2. Currents along the vertical grid lines take the remaining charges to a plane that conducts well everywhere.

A poor choice of u makes the bound loose, and never false.
"""

from __future__ import annotations

import numpy as np

from blockquad.em.discretisation.gradients import GradientMultigrid
from blockquad.em.discretisation.yee import YeeBox, Z
from blockquad.grids.layered import Layered
from blockquad.grids.slabs import Chains

EXCESS_FOR_VERTICAL_CURRENTS = 3
"""Vertical currents pay once some edge's conductance exceeds its plane's least by this many times that least."""
SIDEWAYS_LEAK = 0.1
"""The share of a node's horizontal conductances by which a vertical current may leave its line."""
CLOSE_ENOUGH = 4.0
"""A bound within this factor of the estimate is not worth a multigrid cycle."""
LEAST_GAIN = 1.5
"""The cycles end when one lowers the bound by less than this factor."""
MOST_CYCLES = 8


class ResidualBound:
    """`layered` is L, `layered_mass` the diagonal of its W, and `stiffness` that of K. All is collective."""

    def __init__(self, yee: YeeBox, layered: Layered, layered_mass: np.ndarray, stiffness: np.ndarray) -> None:
        self._yee = yee
        self._layered = layered
        self._comm = yee.partition.comm
        self._excess = (yee.mass - layered_mass).clip(0)
        self._thick_edges = np.flatnonzero(self._excess > stiffness)
        self._lines: Chains | None = None
        """The vertical grid lines, with the conductances of E. None where those are too small to matter."""
        if self._comm.allreduce(bool((self._excess[:, Z] > EXCESS_FOR_VERTICAL_CURRENTS * layered_mass[:, Z]).any())):
            vertical = yee.partition.vertical
            leaks = SIDEWAYS_LEAK * (layered_mass[:, 0] + layered_mass[:, 1])
            leaks[vertical.boundary_plane] = np.inf
            self._lines = Chains(self._excess[:, Z], leaks, vertical)

    def norms(self, block: np.ndarray) -> np.ndarray:
        """For each residual, without multigrid. That is enough for topography, and for a few thick conductors."""
        thick = self._thick_edges
        if self._lines is None and len(thick) == 0:
            return self._roots_of_sums([self._layered.energy(residual) for residual in block])
        energies = []
        for residual in block:
            voltages = np.zeros_like(residual)
            voltages[thick] = residual[thick] / self._excess.ravel()[thick]
            energies.append(self._energy(residual, voltages))
        return self._roots_of_sums(energies)

    def sharpened(
        self, block: np.ndarray, norms: np.ndarray, estimates: np.ndarray, gradients: GradientMultigrid
    ) -> np.ndarray:
        """Lower those `norms` that are far above their estimates, by cycles of multigrid."""
        loose = self._comm.bcast(np.flatnonzero(np.isfinite(norms) & (norms > CLOSE_ENOUGH * estimates)))
        voltages = {row: np.zeros_like(block[row]) for row in loose}
        latest = np.full(len(block), np.inf)
        for _ in range(MOST_CYCLES):
            if len(loose) == 0:
                break
            gradients.improve([block[row] for row in loose], [voltages[row] for row in loose])
            previous = latest[loose]
            latest[loose] = self._roots_of_sums([self._energy(block[row], voltages[row]) for row in loose])
            norms = np.fmin(norms, latest)
            is_gaining = LEAST_GAIN * latest[loose] < previous
            loose = loose[self._comm.bcast(is_gaining & (norms > CLOSE_ENOUGH * estimates)[loose])]
        return norms

    def _energy(self, residual: np.ndarray, voltages: np.ndarray) -> float:
        """This rank's part of the bound on rᵀG⁻¹r, given the voltages of the first step."""
        excess = self._excess
        remainder = residual - excess.ravel() * voltages
        if self._lines is not None:
            vertical = self._vertical_voltages(self._lines, remainder)
            remainder.reshape(excess.shape)[:, Z] -= excess[:, Z] * vertical
            voltages = voltages.copy()
            voltages.reshape(excess.shape)[:, Z] += vertical
        return float(np.einsum("i,i,i", voltages, excess.ravel(), voltages)) + self._layered.energy(remainder)

    def _vertical_voltages(self, lines: Chains, current: np.ndarray) -> np.ndarray:
        """They carry the current's divergence along each line, to where the layered earth conducts well."""
        potentials = np.empty(self._yee.nodes_shape)
        self._yee.divergence(current, None, potentials)
        lines.eliminate(potentials)
        lines.substitute(potentials)
        return np.diff(potentials, axis=0, append=self._yee.partition.vertical.from_above(potentials)[None])

    def _roots_of_sums(self, energies: list[float]) -> np.ndarray:
        return np.sqrt(self._comm.allreduce(np.array(energies)))
