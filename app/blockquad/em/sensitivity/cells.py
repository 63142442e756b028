"""How the mass, and the weights of dipoles beside a jump, change with ln σ of each cell."""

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
from blockquad.grids.operator import GridOperator, holding, mass_parts, sampled


class Slopes:
    """On this rank's rows, less those that only air touches. Cells count as in a C array. Making one is collective."""

    def __init__(self, operator: GridOperator, rows: np.ndarray, everyone: Sequence[Any]) -> None:
        air = air_level(operator) if isinstance(operator, Maxwell3D) else 0.0
        mass = _of_mass(operator, rows, air)
        owners, places, self.weights = _of_weights(operator, rows, everyone, air)
        self.kept = np.union1d(np.flatnonzero(np.diff(mass.indptr)), places)
        """Their places among the rows."""
        self.mass = mass[self.kept]
        self.owners, self.places = owners, np.searchsorted(self.kept, places)
        """For each row of `weights`: its port or receiver, and its place among the kept rows."""


def _of_mass(operator: GridOperator, rows: np.ndarray, air: float) -> scipy.sparse.csr_matrix:
    grid, axes, entries = operator.grid, operator.unpack(rows), []
    kinds, sites = (axes[0], axes[1:]) if len(axes) > operator.dimension else (np.zeros(len(rows), int), axes)
    with holding(operator, tuple(slice(index.min(), index.max() + 1) for index in sites) if len(rows) else ()):
        for kind in range(3 if isinstance(operator, Maxwell3D) else 1):
            chosen = np.flatnonzero(kinds == kind)
            axis, own = kind if isinstance(operator, Maxwell3D) else None, [index[chosen] for index in sites]
            parts = list(mass_parts(grid, operator.medium, axis, own))
            scale = operator.row_mass(rows[chosen]) / sum(part for _, part in parts)
            for cell, part in parts:
                is_earth = np.broadcast_to(operator.medium.at(grid, kind, cell) > air, chosen.shape)
                entries.append(
                    ((scale * part)[is_earth], chosen[is_earth], np.ravel_multi_index(cell, grid.shape)[is_earth])
                )
    values, places, cells = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_matrix((values, (places, cells)), (len(rows), math.prod(grid.shape)))


def _of_weights(
    operator: GridOperator, rows: np.ndarray, everyone: Sequence[Any], air: float
) -> tuple[np.ndarray, np.ndarray, scipy.sparse.csr_matrix]:
    grid, owners, places = operator.grid, [np.zeros(0, int)], [np.zeros(0, int)]
    blocks = [scipy.sparse.csr_matrix((0, math.prod(grid.shape)))]
    for owner, port in enumerate(everyone):
        for linear in edge_weights(grid, port) if isinstance(port, ElectricDipole) else ():
            assert isinstance(operator, Maxwell3D)
            weights, numbers = AcrossJumps(operator, linear, port.at), operator.number(linear.axis, *linear.sites)
            slopes = (weights.slopes() * (sampled(operator, weights.cells)[linear.axis] > air)).reshape(8, -1)
            if (mine := np.isin(numbers, rows) & slopes.any(axis=1)).any():
                which, cells = np.nonzero(slopes[mine])
                cells = np.ravel_multi_index(weights.cells, grid.shape).ravel()[cells]
                shape = (mine.sum(), math.prod(grid.shape))
                blocks.append(scipy.sparse.csr_matrix((slopes[mine][slopes[mine] != 0], (which, cells)), shape))
                owners.append(np.full(mine.sum(), owner))
                places.append(np.searchsorted(rows, numbers[mine]))
    return np.concatenate(owners), np.concatenate(places), scipy.sparse.vstack(blocks, format="csr")
