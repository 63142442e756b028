"""Diffusive Maxwell in three dimensions: (∇×μ⁻¹∇× + sσ)E = −sJ on the interior edges of a Yee grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from blockquad.em.discretisation.interfaces import AcrossJumps
from blockquad.em.discretisation.weights import edge_weights, rim
from blockquad.em.earth.ground import placed
from blockquad.em.interop import emg3d_input
from blockquad.em.survey.ports import Dipole, ElectricDipole, Loop, MagneticDipole, Wire
from blockquad.errors import InputError
from blockquad.grids.grid import finite
from blockquad.grids.medium import MU0
from blockquad.grids.operator import Block, GridOperator, Stencil, grown, indices, is_unknown, lumped, shifted
from blockquad.runtime import MPI

HERE = (0, 0, 0)


class Maxwell3D(GridOperator):
    """K = Cᵀ(V_face/μ)C and M = σ·V_edge, with σ averaged by volume. Nothing of size n is built here.

    `grid` is a Grid or a `discretize` TensorMesh, in m. `conductivity`, in S/m, is a Medium or anything that a Medium
    takes as its background. `mu` is the uniform permeability in H/m. An emg3d Model alone stands for both. After
    a `grid`, its conductivity is averaged by volume onto that, and its outermost cells continue outwards.

    An edge's index (i, j, k) counts cells along its own axis and nodes along the other two; a face's does the opposite.
    """

    dimension = 3
    row_length = 13
    port_types = (MagneticDipole, ElectricDipole, Wire, Loop)

    def __init__(self, grid: Any, conductivity: Any = None, *, mu: float = MU0, comm: MPI.Comm | None = None) -> None:
        if emg3d_input.is_model(grid):
            if conductivity is not None and conductivity is not grid:
                raise InputError(
                    "an emg3d Model has its own conductivity; give it alone, or after the grid to solve on, or give "
                    "model.grid with the other conductivity"
                )
            grid, conductivity, mu = emg3d_input.earth(grid, None, mu)
        elif emg3d_input.is_model(conductivity):
            grid, conductivity, mu = emg3d_input.earth(conductivity, grid, mu)
        if conductivity is None:
            raise InputError("Maxwell3D needs a grid and a conductivity, or an emg3d Model")
        super().__init__(grid, conductivity, comm)
        if finite(mu, "mu").shape or mu <= 0:
            raise InputError(f"mu must be one positive number, not {mu}")
        self.mu = float(mu)
        shape = self.grid.shape
        turns = [(shape[axis], shape[axis - 1], shape[axis - 2]) for axis in range(3)]
        self.size = sum(a * (b - 1) * (c - 1) for a, b, c in turns)
        # An interior face couples its parallel edges, and those that meet at a corner, wherever both are unknowns.
        self.nonzeros = self.size + sum(
            2 * (a - 1) * (b * (c - 2) + c * (b - 2) + 4 * (b - 1) * (c - 1)) for a, b, c in turns
        )
        _, ny, nz = shape
        self._first_plane = (ny - 1) * (nz - 1)
        self._three_lines = 3 * nz - 2
        self._plane = nz - 1 + (ny - 1) * self._three_lines

    def number(self, axis: ArrayLike, i: ArrayLike, j: ArrayLike, k: ArrayLike) -> np.ndarray:
        """The global rows of edges; −1 on or outside the boundary. Broadcasts.

        k runs fastest, then the axis, then j, then i, so a run of rows is a slab of the grid.
        """
        axis, i, j, k = (np.asarray(index, dtype=np.int64) for index in (axis, i, j, k))
        line = self.grid.shape[2] - 1
        # The plane i = 0 has x lines only, and at j = 0 there is only a y line.
        within = np.where(j == 0, 0, line + (j - 1) * self._three_lines + axis * line)
        start = np.where(i == 0, (j - 1) * line, self._first_plane + (i - 1) * self._plane + within)
        return np.where(is_unknown(self.grid, axis, (i, j, k)), start + (k - (axis != 2)), -1)

    def unpack(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """(axis, i, j, k) of these global rows."""
        rows, line = np.asarray(rows, dtype=np.int64), self.grid.shape[2] - 1
        i, rest = np.divmod(rows - self._first_plane + self._plane, self._plane)
        j, place = np.divmod(rest - line + self._three_lines, self._three_lines)
        axis = np.where(i == 0, 0, np.where(j == 0, 1, np.minimum(place // line, 2)))
        k = np.where(i == 0, rows % line, np.where(j == 0, rest, place - axis * line))
        return axis, i, np.where(i == 0, rows // line + 1, j), k + (axis != 2)

    def edge_mass(self, axis: int, box: Block) -> np.ndarray:
        """M = σ·V_edge on a box of one axis's edge indices, which may reach outside the grid; inf where no unknown."""
        counts = [count + (other != axis) for other, count in enumerate(self.grid.shape)]
        return lumped(self.grid, self.medium, axis, indices(box, counts))

    def row_mass(self, rows: np.ndarray) -> np.ndarray:
        axes, *sites = self.unpack(rows)
        mass = np.empty(axes.shape)
        for axis in range(3):
            chosen = axes == axis
            mass[chosen] = lumped(self.grid, self.medium, axis, [index[chosen] for index in sites])
        return mass

    def columns(self, ports: Sequence[Any]) -> scipy.sparse.coo_matrix:
        """B, with heights and electrodes placed as in a run. Refuses a port outside the grid. Collective."""
        return super().columns(placed(self, ports, "column")[0])

    def weights(self, port: Dipole | Wire | Loop) -> tuple[np.ndarray, np.ndarray]:
        parts = edge_weights(self.grid, port)
        if isinstance(port, ElectricDipole):
            parts = [AcrossJumps(self, part, port.at).weights() for part in parts]
        axes = np.concatenate([np.full(len(part.values), part.axis) for part in parts])
        rows = self.number(axes, *np.hstack([part.sites for part in parts]))
        values = np.concatenate([part.values for part in parts])
        return rows, values / math.sqrt(self.mu) if port.kind == "magnetic" else values

    def is_mostly_null(self, port: Any) -> bool:
        """An electric port is largely a gradient."""
        return bool(port.kind == "electric")

    def _factors(self, halo: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """A = DSᵀRSD, where S holds the signs of the curl. These are D = length/√M and R = dual length/(μ·area)."""
        sites = indices(halo, self.grid.shape)
        h = [widths.take(index, mode="clip") for widths, index in zip(self.grid.widths, sites, strict=True)]
        dual = [widths.take(index, mode="clip") for widths, index in zip(self.grid.duals, sites, strict=True)]
        scales = [h[axis] / np.sqrt(self.edge_mass(axis, halo)) for axis in range(3)]
        return scales, [dual[axis] / self.mu / (h[axis - 1] * h[axis - 2]) for axis in range(3)]

    def _stencils(self, block: Block) -> Iterator[Stencil]:
        halo = grown(block)
        scales, reluctances = self._factors(halo)
        numbers = [self.number(axis, *indices(halo, self.grid.shape)) for axis in range(3)]
        for axis in range(3):
            stiffness: dict[tuple[int, ...], Any] = {}
            for normal, sign, face in _faces(axis):
                for other, other_sign, offset in rim(normal):
                    di, dj, dk = face + offset
                    term = sign * other_sign * shifted(reluctances[normal], face)
                    stiffness[di, dj, other, dk] = stiffness.get((di, dj, other, dk), 0) + term
            own, entries = shifted(scales[axis], HERE), []
            for (di, dj, other, dk), term in sorted(stiffness.items()):
                step = (di, dj, dk)
                entries.append((shifted(numbers[other], step), own * shifted(scales[other], step) * term))
            yield shifted(numbers[axis], HERE), entries

    def _row_sum(self, block: Block) -> float:
        scales, reluctances = self._factors(grown(block))
        sums = [
            sum(
                shifted(reluctances[normal], face)
                * sum(shifted(scales[other], face + offset) for other, _, offset in rim(normal))
                for normal, _, face in _faces(axis)
            )
            for axis in range(3)
        ]
        return max(float(np.max(shifted(scale, HERE) * total)) for scale, total in zip(scales, sums, strict=True))


def _faces(axis: int) -> list[tuple[int, int, np.ndarray]]:
    """The four faces about an edge: each one's normal, the edge's sign in its curl, and its index less the edge's."""
    return [(normal, sign, -offset) for normal in range(3) for other, sign, offset in rim(normal) if other == axis]
