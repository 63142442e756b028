"""The derivatives by ln σ of each cell: of the mass, and of the weights of electric dipoles beside a jump in σ.

Cells are numbered as in a C array of the grid's shape. Air does not count.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from blockquad.em.discretisation.interfaces import AcrossJumps
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.discretisation.weights import edge_weights
from blockquad.em.earth.ground import air_level
from blockquad.em.survey.ports import ElectricDipole
from blockquad.grids.mass import mass_parts
from blockquad.grids.operator import GridOperator, holding, sampled


class Slopes:
    """For this rank's rows, less those that only air touches. Making one is collective."""

    def __init__(self, operator: GridOperator, rows: np.ndarray, ports: Sequence[Any]) -> None:
        air = air_level(operator) if isinstance(operator, Maxwell3D) else 0.0
        mass = _slopes_of_mass(operator, rows, air)
        owners, places, weights = _slopes_of_weights(operator, rows, ports, air)
        self.kept = np.union1d(np.flatnonzero(np.diff(mass.indptr)), places)
        """The places among `rows` of those that count."""
        self.mass = mass[self.kept]
        """Kept rows × cells."""
        self.weights = weights
        """The dipoles' weights that depend on σ × cells."""
        self.owners = owners
        """For each of those weights, the index of its port or receiver."""
        self.places = np.searchsorted(self.kept, places)
        """For each of those weights, its place among the kept rows."""


def _slopes_of_mass(operator: GridOperator, rows: np.ndarray, air: float) -> scipy.sparse.csr_matrix:
    """A row's mass is a sum over the cells about it, and each cell's term is its own derivative by ln σ."""
    grid = operator.grid
    is_on_edges = isinstance(operator, Maxwell3D)
    if is_on_edges:
        axis_of_row, *sites = operator.unpack(rows)
    else:
        axis_of_row = np.zeros(len(rows), int)
        sites = list(operator.unpack(rows))
    box = tuple(slice(index.min(), index.max() + 1) for index in sites) if len(rows) else ()

    values = []
    places = []
    cells = []
    with holding(operator, box):
        for axis in range(3 if is_on_edges else 1):
            chosen = np.flatnonzero(axis_of_row == axis)
            own_sites = [index[chosen] for index in sites]
            terms = list(mass_parts(grid, operator.medium, axis if is_on_edges else None, own_sites))
            thin_layer_correction = operator.row_mass(rows[chosen]) / sum(term for _, term in terms)
            for cell, term in terms:
                is_earth = np.broadcast_to(operator.medium.at(grid, axis, cell) > air, chosen.shape)
                values.append((thin_layer_correction * term)[is_earth])
                places.append(chosen[is_earth])
                cells.append(np.ravel_multi_index(cell, grid.shape)[is_earth])
    entries = (np.concatenate(values), (np.concatenate(places), np.concatenate(cells)))
    return scipy.sparse.csr_matrix(entries, (len(rows), math.prod(grid.shape)))


def _slopes_of_weights(
    operator: GridOperator, rows: np.ndarray, ports: Sequence[Any], air: float
) -> tuple[np.ndarray, np.ndarray, scipy.sparse.csr_matrix]:
    """For each of this rank's weights that depends on σ: its port, its place among the rows, and its derivatives."""
    grid = operator.grid
    cell_count = math.prod(grid.shape)
    owners = [np.zeros(0, int)]
    places = [np.zeros(0, int)]
    blocks = [scipy.sparse.csr_matrix((0, cell_count))]
    for owner, port in enumerate(ports):
        if not isinstance(port, ElectricDipole):
            continue
        assert isinstance(operator, Maxwell3D)
        for component in edge_weights(grid, port):
            weights = AcrossJumps(operator, component, port.at)
            edges = operator.number(component.axis, *component.sites)
            is_earth = sampled(operator, weights.cells)[component.axis] > air
            slopes = (weights.slopes() * is_earth).reshape(len(edges), -1)
            is_mine = np.isin(edges, rows) & slopes.any(axis=1)
            own_slopes = slopes[is_mine]
            which_edge, which_cell = np.nonzero(own_slopes)
            cells = np.ravel_multi_index(weights.cells, grid.shape).ravel()[which_cell]
            entries = (own_slopes[which_edge, which_cell], (which_edge, cells))
            blocks.append(scipy.sparse.csr_matrix(entries, (len(own_slopes), cell_count)))
            owners.append(np.full(len(own_slopes), owner))
            places.append(np.searchsorted(rows, edges[is_mine]))
    return np.concatenate(owners), np.concatenate(places), scipy.sparse.vstack(blocks, format="csr")
