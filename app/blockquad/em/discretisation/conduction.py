"""Direct current in the ground: the Yee grid as a network of resistors, solved with a bound on the error.

Each edge is a resistor, and the boundary is held at zero potential. The energy norm of voltages v is √(Σ gv²), where g
is each edge's conductance. A node's "imbalance" is the net current into it, which is zero for the true solution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.errors import InputError
from blockquad.grids.indexing import indices, is_unknown
from blockquad.grids.operator import holding
from blockquad.parallel.collective import share
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers.amg import amg_type, petsc_cg

OPTIONS_PREFIX = "static_"
RTOL = 1e-9
MAX_ITERATIONS = 500
"""Of conjugate gradients, in each refinement."""
MAX_REFINEMENTS = 8
ROUNDING_LEVEL = 100 * EPS
"""Refinement ends once the error is below this share of the solution."""
IMBALANCE_ROUNDING = 3 * EPS
"""The rounding error of a sum of six currents, relative to the sum of their sizes."""
VOLTAGE_ROUNDING = 30 * EPS
"""That of the voltages, relative to the norms of the corrections that they were summed from."""


class Conduction:
    """Each rank has some planes of constant x. Making one is collective, and so is every method.

    Arrays on the edges are [axis, i, j, k], and those on the nodes are [i, j, k], with this rank's i only.
    """

    def __init__(self, operator: Maxwell3D) -> None:
        self._operator = operator
        self._comm = operator.comm
        grid = operator.grid
        nx, ny, nz = grid.shape
        if 3 * nx * ny * nz > np.iinfo(PETSc.IntType).max:
            raise InputError("the static field of an electric source on this grid needs a PETSc with 64-bit indices")
        self._planes = share(nx, self._comm.rank, self._comm.size)
        block = (self._planes, slice(0, ny), slice(0, nz))
        self._sites = indices(block, grid.shape)
        self._is_interior_node = is_unknown(grid, None, self._sites)
        with holding(operator, block):
            mass = np.stack([operator.edge_mass(axis, block) for axis in range(3)])
        self._lengths = np.stack(np.broadcast_arrays(*(grid.widths[axis][self._sites[axis]] for axis in range(3))))
        self._conductance = np.where(np.isfinite(mass), mass, 0) / self._lengths**2

        self._cleanup = ExitStack()
        self._gradient = self._destroyed_at_close(self._incidence_matrix())
        self._on_nodes, self._on_edges = map(self._destroyed_at_close, self._gradient.createVecs())
        self._potential = self._destroyed_at_close(self._on_nodes.duplicate())
        self._solver = self._destroyed_at_close(self._poisson_solver())

    def solve(self, port: Any) -> tuple[np.ndarray, float]:
        """The voltage along each edge that an electric port drives, and a bound on its error in the energy norm.

        This is iterative refinement. It accumulates voltages, since the rounding of potentials would swamp their small
        differences.
        """
        edges, weights = self._local_weights(port)
        source_current = np.zeros_like(self._conductance)
        np.add.at(source_current, edges, weights / self._lengths[edges])
        voltage = np.zeros_like(source_current)
        imbalance = self._imbalance(source_current)
        error = self._energy_bound(imbalance)
        magnitude = 0.0
        for _ in range(MAX_REFINEMENTS):
            correction = self._voltage_for(imbalance)
            imbalance = self._imbalance(source_current + self._conductance * (voltage - correction))
            new_error = self._energy_bound(imbalance)
            has_halved = new_error < error / 2
            if new_error < error:
                voltage = voltage - correction
                error = new_error
                magnitude += math.sqrt(self._comm.allreduce(float(np.sum(self._conductance * correction**2))))
            if not has_halved or new_error < ROUNDING_LEVEL * magnitude:
                break
        current_sizes = np.abs(source_current) + np.abs(self._conductance * voltage)
        imbalance_magnitude = self._energy_bound(self._sum_at_nodes(current_sizes))
        return voltage, error + (IMBALANCE_ROUNDING * imbalance_magnitude + VOLTAGE_ROUNDING * magnitude)

    def observe(self, ports: Sequence[Any], voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E at electric ports, and the most by which an error of unit energy norm can change each."""
        sums = np.zeros((2, len(ports)))
        for index, port in enumerate(ports):
            edges, weights = self._local_weights(port)
            voltage_weights = weights / self._lengths[edges]
            sums[0, index] = voltage_weights @ voltage[edges]
            sums[1, index] = np.sum(voltage_weights**2 / self._conductance[edges])
        fields, squared_sensitivities = self._comm.allreduce(sums)
        return fields, np.sqrt(squared_sensitivities)

    def current_moments(self, voltage: np.ndarray) -> np.ndarray:
        """Each edge's current times its length, in A·m. Not collective."""
        return self._conductance * voltage * self._lengths

    def field(self, voltage: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """E at these global rows of the operator, whichever rank has their edges."""
        comm = self._comm
        axis, i, j, k = self._operator.unpack(rows)
        nx, ny, nz = self._operator.grid.shape
        first_planes = np.array([share(nx, rank, comm.size).start for rank in range(comm.size + 1)])
        owners = np.searchsorted(first_planes, i, side="right") - 1
        # The index of each edge in its owner's flattened array.
        places = ((axis * np.diff(first_planes)[owners] + i - first_planes[owners]) * ny + j) * nz + k
        requests = comm.alltoall([places[owners == rank] for rank in range(comm.size)])
        local_field = (voltage / self._lengths).ravel()
        replies = comm.alltoall([local_field[request] for request in requests])
        field = np.empty(len(rows))
        for rank, reply in enumerate(replies):
            field[owners == rank] = reply
        return field

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._cleanup.close()

    def _destroyed_at_close(self, petsc_object: Any) -> Any:
        self._cleanup.callback(petsc_object.destroy)
        return petsc_object

    def _local_weights(self, port: Any) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The index of each of this rank's edges on which a port has a weight, and those weights."""
        rows, weights = self._operator.weights(port)
        distinct_rows, position = np.unique(rows, return_inverse=True)
        axis, i, j, k = self._operator.unpack(distinct_rows.clip(0))
        is_local = (distinct_rows >= 0) & (self._planes.start <= i) & (i < self._planes.stop)
        edges = (axis[is_local], i[is_local] - self._planes.start, j[is_local], k[is_local])
        return edges, np.bincount(position, weights)[is_local]

    def _incidence_matrix(self) -> PETSc.Mat:
        """Edges × interior nodes: the potential at an edge's head less that at its tail."""
        grid = self._operator.grid
        _, nodes_y, nodes_z = (cells - 1 for cells in grid.shape)

        def number(i: np.ndarray, j: np.ndarray, k: np.ndarray) -> np.ndarray:
            return np.where(is_unknown(grid, None, (i, j, k)), ((i - 1) * nodes_y + j - 1) * nodes_z + k - 1, -1)

        i, j, k = self._sites
        tails = number(i, j, k)
        heads = np.stack([number(i + 1, j, k), number(i, j + 1, k), number(i, j, k + 1)])
        ends = np.stack(np.broadcast_arrays(tails, heads), axis=-1).reshape(-1, 2)
        is_interior = ends >= 0
        starts = np.concatenate([[0], np.cumsum(is_interior.sum(axis=1))])
        signs = np.broadcast_to([-1.0, 1.0], ends.shape)[is_interior]
        csr = (starts.astype(PETSc.IntType), ends[is_interior].astype(PETSc.IntType), signs)
        sizes = ((len(ends), None), (int(self._is_interior_node.sum()), None))
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._comm)

    def _poisson_solver(self) -> PETSc.KSP:
        """For the network's Laplacian ∇ᵀg∇: conjugate gradients with algebraic multigrid."""
        weighted_gradient = self._gradient.copy()
        self._on_edges.array[:] = self._conductance.ravel()
        weighted_gradient.diagonalScale(L=self._on_edges)
        laplacian = self._destroyed_at_close(self._gradient.transposeMatMult(weighted_gradient))
        weighted_gradient.destroy()
        solver = petsc_cg(laplacian, amg_type(), RTOL, MAX_ITERATIONS)
        solver.setNormType(PETSc.KSP.NormType.NATURAL)
        solver.setOptionsPrefix(OPTIONS_PREFIX)
        solver.setFromOptions()
        return solver

    def _voltage_for(self, imbalance: np.ndarray) -> np.ndarray:
        """The voltages whose currents have about this imbalance, by one Poisson solve."""
        self._on_nodes.array[:] = imbalance[self._is_interior_node]
        self._solver.solve(self._on_nodes, self._potential)
        self._gradient.mult(self._potential, self._on_edges)
        return self._on_edges.array.reshape(self._conductance.shape).copy()

    def _imbalance(self, current: np.ndarray) -> np.ndarray:
        """The net current into each interior node; 0 on the boundary."""
        self._on_edges.array[:] = current.ravel()
        self._gradient.multTranspose(self._on_edges, self._on_nodes)
        imbalance = np.zeros(self._is_interior_node.shape)
        imbalance[self._is_interior_node] = self._on_nodes.array
        return imbalance

    def _sum_at_nodes(self, values: np.ndarray) -> np.ndarray:
        """The sum over the six edges that meet at each interior node; 0 on the boundary."""
        # The three edges that leave a node have its index, and the imbalance counts them with a minus.
        return self._imbalance(values) + 2 * self._is_interior_node * values.sum(axis=0)

    def _energy_bound(self, imbalance: np.ndarray) -> float:
        """An upper bound on the energy norm of the currents that would carry an imbalance to the boundary.

        Any currents that do so dissipate at least as much as the true ones (Thomson's principle), so take those that
        flow only along z. Unlike a bound from the least conductivity, that stays tight with air.
        """
        is_interior_line = self._is_interior_node[:, :, -1]
        resistance = 1 / self._conductance[2][is_interior_line]  # [line, edge]
        injected = imbalance[is_interior_line][:, 1:]  # [line, interior node]
        # What enters at a node divides between the two ends of its line, inversely to the resistances to them.
        to_bottom = np.cumsum(resistance, axis=1)[:, :-1]
        to_top = _cumulative_from_top(resistance)[:, 1:]
        downward = _cumulative_from_top(injected * to_top)
        upward = np.cumsum(injected * to_bottom, axis=1)
        current = np.pad(upward, ((0, 0), (1, 0))) - np.pad(downward, ((0, 0), (0, 1)))
        current /= resistance.sum(axis=1, keepdims=True)
        return math.sqrt(self._comm.allreduce(float(np.sum(resistance * current**2))))


def _cumulative_from_top(lines: np.ndarray) -> np.ndarray:
    """For each entry of each line, the sum of it and all later entries."""
    return np.cumsum(lines[:, ::-1], axis=1)[:, ::-1]
