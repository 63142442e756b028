"""Direct current in the ground: the Yee grid as a network of resistors, solved with a bound on the error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.errors import InputError
from blockquad.grids.operator import holding, indices, is_unknown
from blockquad.parallel.collective import share
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc

REFINEMENTS = 8


class Conduction:
    """Each rank has some planes of constant x. Arrays on edges are 3 × planes × Ny × Nz. Every method is collective."""

    def __init__(self, operator: Maxwell3D) -> None:
        self.operator, self.comm, grid = operator, operator.comm, operator.grid
        nx, ny, nz = grid.shape
        if 3 * nx * ny * nz > np.iinfo(PETSc.IntType).max:
            raise InputError("the static field of an electric source on this grid needs a PETSc with 64-bit indices")
        self.planes = share(nx, self.comm.rank, self.comm.size)
        block = (self.planes, slice(0, ny), slice(0, nz))
        self.sites = indices(block, grid.shape)
        with holding(operator, block):
            mass = np.stack([operator.edge_mass(axis, block) for axis in range(3)])
        self.lengths = np.stack(np.broadcast_arrays(*(h[i] for h, i in zip(grid.widths, self.sites, strict=True))))
        self.conductance = np.where(np.isfinite(mass), mass, 0) / self.lengths**2
        self.inner = is_unknown(grid, None, self.sites)
        self._objects = ExitStack()
        self._difference = self._own(self._incidence())
        self._nodes, self._edges = map(self._own, self._difference.createVecs())
        self._potential = self._own(self._nodes.duplicate())
        self._solver = self._own(self._multigrid())

    def solve(self, port: Any) -> tuple[np.ndarray, float]:
        """The voltage along each edge that an electric port drives, and a bound on its error in the energy norm."""
        sites, moments = self._place(port)
        impressed = np.zeros_like(self.conductance)
        np.add.at(impressed, sites, moments / self.lengths[sites])
        voltage, residual = np.zeros_like(impressed), self._leak(impressed)
        error, size = self._energy(residual), 0.0
        # Voltages are accumulated, not potentials, whose rounding would swamp small differences.
        for _ in range(REFINEMENTS):
            self._nodes.array[:] = residual[self.inner]
            self._solver.solve(self._nodes, self._potential)
            self._difference.mult(self._potential, self._edges)
            step = self._edges.array.reshape(voltage.shape).copy()
            residual = self._leak(impressed + self.conductance * (voltage - step))
            previous, improved = error, self._energy(residual)
            if improved < previous:
                voltage, error = voltage - step, improved
                size += math.sqrt(self.comm.allreduce(float(np.sum(self.conductance * step**2))))
            if not improved < previous / 2 or improved < 100 * EPS * size:
                break
        # The residual is a sum of six currents at each node, and is itself rounded.
        blur = self._energy(self._leak(np.abs(impressed) + np.abs(self.conductance * voltage), absolute=True))
        return voltage, error + EPS * (3 * blur + 30 * size)

    def observe(self, ports: Sequence[Any], voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E at electric ports, and the most by which an error of unit energy can change each."""
        sums = np.zeros((2, len(ports)))
        for index, port in enumerate(ports):
            sites, moments = self._place(port)
            weights = moments / self.lengths[sites]
            sums[:, index] = weights @ voltage[sites], np.sum(weights**2 / self.conductance[sites])
        fields, squares = self.comm.allreduce(sums)
        return fields, np.sqrt(squares)

    def field(self, voltage: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """E at these global rows of the operator, whichever rank has them."""
        axis, i, j, k = self.operator.unpack(rows)
        nx, ny, nz = self.operator.grid.shape
        starts = np.array([share(nx, rank, self.comm.size).start for rank in range(self.comm.size + 1)])
        owners = np.searchsorted(starts, i, side="right") - 1
        places = ((axis * np.diff(starts)[owners] + i - starts[owners]) * ny + j) * nz + k
        asked = self.comm.alltoall([places[owners == rank] for rank in range(self.comm.size)])
        own, found = (voltage / self.lengths).ravel(), np.empty(len(rows))
        for rank, values in enumerate(self.comm.alltoall([own[wanted] for wanted in asked])):
            found[owners == rank] = values
        return found

    def close(self) -> None:
        self._objects.close()

    def _own(self, petsc_object: Any) -> Any:
        self._objects.callback(petsc_object.destroy)
        return petsc_object

    def _place(self, port: Any) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """Where a port's weights lie in this rank's arrays, each place once, and their values."""
        rows, weights = self.operator.weights(port)
        distinct, position = np.unique(rows, return_inverse=True)
        axis, i, j, k = self.operator.unpack(distinct.clip(0))
        mine = (distinct >= 0) & (self.planes.start <= i) & (i < self.planes.stop)
        return (axis[mine], i[mine] - self.planes.start, j[mine], k[mine]), np.bincount(position, weights)[mine]

    def _incidence(self) -> PETSc.Mat:
        """Edges × interior nodes: the potential at an edge's head less that at its tail."""
        grid = self.operator.grid
        _, ny, nz = (count - 1 for count in grid.shape)

        def number(i: np.ndarray, j: np.ndarray, k: np.ndarray) -> np.ndarray:
            return np.where(is_unknown(grid, None, (i, j, k)), ((i - 1) * ny + j - 1) * nz + k - 1, -1)

        heads = np.stack([number(*(index + (a == axis) for a, index in enumerate(self.sites))) for axis in range(3)])
        ends = np.stack(np.broadcast_arrays(number(*self.sites), heads), axis=-1).reshape(-1, 2)
        present = ends >= 0
        starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
        signs = np.broadcast_to([-1.0, 1.0], ends.shape)[present]
        csr = (starts.astype(PETSc.IntType), ends[present].astype(PETSc.IntType), signs)
        return PETSc.Mat().createAIJ(((len(ends), None), (int(self.inner.sum()), None)), csr=csr, comm=self.comm)

    def _multigrid(self) -> PETSc.KSP:
        scaled = self._difference.copy()
        self._edges.array[:] = self.conductance.ravel()
        scaled.diagonalScale(L=self._edges)
        laplacian = self._own(self._difference.transposeMatMult(scaled))
        scaled.destroy()
        solver = PETSc.KSP().create(self.comm)
        solver.setOperators(laplacian)
        solver.setType("cg")
        solver.setNormType(PETSc.KSP.NormType.NATURAL)
        solver.setTolerances(rtol=1e-9, atol=0.0, max_it=500)
        solver.getPC().setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
        solver.setOptionsPrefix("static_")
        solver.setFromOptions()
        return solver

    def _leak(self, current: np.ndarray, *, absolute: bool = False) -> np.ndarray:
        """The net current into each interior node, or the sum of the six that meet there; 0 on the boundary."""
        leak = np.zeros(self.inner.shape)
        self._edges.array[:] = current.ravel()
        self._difference.multTranspose(self._edges, self._nodes)
        leak[self.inner] = self._nodes.array
        # The three edges that leave a node have its index, and were counted with a minus.
        return leak + 2 * self.inner * current.sum(axis=0) if absolute else leak

    def _energy(self, leak: np.ndarray) -> float:
        """An upper bound on the energy norm of the currents that would carry a leak to the boundary.

        Any currents that do so dissipate at least as much as the true ones (Thomson's principle), so take those that
        flow only along z. Unlike a bound from the least conductivity, that stays tight with air.
        """
        lines = self.inner[:, :, -1]
        resistance, leak = 1 / self.conductance[2][lines], leak[lines]
        # A node's leak divides between the two ends of its line, inversely to the resistances below and above it.
        below = np.cumsum(resistance, axis=1)[:, :-1]
        above = np.cumsum(resistance[:, ::-1], axis=1)[:, -2::-1]
        downward = np.cumsum((leak[:, 1:] * above)[:, ::-1], axis=1)[:, ::-1]
        upward = np.cumsum(leak[:, 1:] * below, axis=1)
        current = np.pad(upward, ((0, 0), (1, 0))) - np.pad(downward, ((0, 0), (0, 1)))
        current /= resistance.sum(axis=1, keepdims=True)
        return math.sqrt(self.comm.allreduce(float(np.sum(resistance * current**2))))
