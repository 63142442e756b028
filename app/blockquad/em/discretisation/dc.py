"""The fields of steady currents: the limit s → 0, which a switch-off response needs and Lanczos cannot bound.

The current of an electric source returns through the ground, which takes one Poisson solve (conduction.py). The
magnetic field of any closed current then follows without iterating: μ is uniform, so on a tensor grid the vector
Laplacian separates, and its modes are products of the singular vectors of three 1-D difference matrices.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from blockquad.em.discretisation.conduction import Conduction
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.responses.conversion import UnitConversion
from blockquad.grids.grid import along
from blockquad.grids.modes import axis_modes
from blockquad.grids.operator import extremes
from blockquad.grids.ports import Port
from blockquad.parallel.collective import broadcast, share
from blockquad.quadrature.group import Group
from blockquad.quadrature.tridiagonal import EPS


def with_dc_field(
    medium: UnitConversion, operator: Maxwell3D, everyone: Sequence[Port], ports: int, groups: Sequence[Group]
) -> UnitConversion:
    """With the static fields of all its couplings, or of those that the groups give. Collective."""
    found = np.zeros((2, len(everyone), ports))

    def fill(rows: np.ndarray, columns: np.ndarray, *, backwards: bool = False) -> None:
        receivers, sources = ([everyone[at] for at in part] for part in (rows, columns))
        if receivers and sources:
            part = np.array(dc_response(operator, *(sources, receivers)[:: -1 if backwards else 1]))
            found[:, rows[:, None], columns] = part.swapaxes(1, 2) if backwards else part

    if not groups:
        fill(np.arange(len(everyone)), np.arange(ports))
    for group in groups:
        rows, columns = map(np.unique, group.entries())
        if not group.is_reciprocal:
            fill(rows, columns)
            continue
        # Ports of one kind may swap. A coil drives no steady current, so only its reading of a wire is left.
        for kind in (False, True):
            fill(rows[medium.electric[rows] == kind], columns[medium.electric[columns] == kind], backwards=True)
        fill(rows[~medium.electric[rows]], columns[medium.electric[columns]])
    return replace(medium, dc_field=found[0], dc_error=found[1])


def dc_electric_fields(
    operator: Maxwell3D, sources: Sequence[Port], rows: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """The place of each grounded source, and its steady E per unit moment at these global rows. Collective."""
    if grounded := [column for column, port in enumerate(sources) if port.kind == "electric"]:
        with closing(Conduction(operator)) as ground:
            for column in grounded:
                yield column, ground.field(ground.solve(sources[column])[0], rows)


def dc_response(
    operator: Maxwell3D, sources: Sequence[Port], receivers: Sequence[Port]
) -> tuple[np.ndarray, np.ndarray]:
    """The static fields in SI and a bound on the error of each, both receivers × sources. Collective.

    The ports must be ones that `operator.columns` accepts. The part of the error that covers rounding is an estimate.
    """
    value, error = np.zeros((2, len(receivers), len(sources)))
    coils = [row for row, port in enumerate(receivers) if port.kind == "magnetic"]
    wires = [row for row, port in enumerate(receivers) if port.kind == "electric"]
    grounded = [column for column, port in enumerate(sources) if port.kind == "electric"]
    returns, energy_error = {}, np.zeros(len(sources))
    if grounded:
        with closing(Conduction(operator)) as ground:
            for column in grounded:
                voltage, energy_error[column] = ground.solve(sources[column])
                value[wires, column], reach = ground.observe([receivers[row] for row in wires], voltage)
                error[wires, column] = reach * energy_error[column]
                if coils:
                    returns[column] = ground.conductance * voltage * ground.lengths
    if coils:
        value[coils], error[coils], potential = _magnetic(operator, sources, returns, [receivers[row] for row in coils])
        if grounded:
            _, most_conductive = extremes(operator)
            error[coils] += math.sqrt(most_conductive) * np.outer(potential, energy_error)
    return broadcast(operator.comm, (value, error))


def _magnetic(
    operator: Maxwell3D, sources: Sequence[Port], returns: dict[int, np.ndarray], coils: Sequence[Port]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H = Σ ĵ_coil·ĵ_source/k² over the modes, its rounding error, and the L₂ norm of each coil's potential ĵ/k²."""
    value = np.zeros((len(coils), len(sources)))
    source_squares, coil_squares = np.zeros((2, len(sources))), np.zeros((2, len(coils)))
    for axis in range(3):
        modes = _Modes(operator, axis)
        potentials = np.empty((len(sources), modes.eigenvalues.size))
        for column, port in enumerate(sources):
            parts = [modes.of_port(port)] + ([modes.of_slab(returns[column][axis])] if column in returns else [])
            for current in parts:
                source_squares[:, column] += modes.squares(current)
            potentials[column] = sum(parts) / modes.eigenvalues
        for row, port in enumerate(coils):
            current = modes.of_port(port)
            coil_squares[:, row] += modes.squares(current)
            value[row] += potentials @ current
    total = operator.comm.allreduce
    source_current, source_potential = np.sqrt(total(source_squares))
    coil_current, coil_potential = np.sqrt(total(coil_squares))
    scale = np.outer(coil_current, source_potential) + np.outer(coil_potential, source_current)
    return total(value), (30 + max(operator.grid.shape)) * EPS * scale, coil_potential


class _Modes:
    """The modes of the vector Laplacian's component along one axis. Each rank has a share of those along y."""

    def __init__(self, operator: Maxwell3D, axis: int) -> None:
        self.operator, self.axis = operator, axis
        grid, comm = operator.grid, operator.comm
        modes = [axis_modes(grid, a, comm) for a in range(3)]
        self.vectors = [cells if a == axis else nodes[:, :-1] for a, (cells, nodes, _) in enumerate(modes)]
        numbers = [found if a == axis else found[:-1] for a, (_, _, found) in enumerate(modes)]
        self.mine = (slice(None), share(len(numbers[1]), comm.rank, comm.size), slice(None))
        self.eigenvalues = np.ravel(sum(along(numbers[a][self.mine[a]] ** 2, a) for a in range(3)))

    def squares(self, current: np.ndarray) -> tuple[float, float]:
        """This rank's part of the squared norms of a current and of its potential."""
        potential = current / self.eigenvalues
        return float(current @ current), float(potential @ potential)

    def of_port(self, port: Any) -> np.ndarray:
        """The coefficients of a port's own current."""
        rows, weights = self.operator.weights(port)
        if port.kind == "magnetic":
            weights = weights * math.sqrt(self.operator.mu)
        axes, *sites = self.operator.unpack(rows.clip(0))
        chosen = (rows >= 0) & (axes == self.axis)
        planes, places = zip(*(np.unique(index[chosen], return_inverse=True) for index in sites), strict=True)
        box = np.zeros([len(plane) for plane in planes])
        np.add.at(box, places, weights[chosen])
        for vectors, plane, mine in zip(self.vectors, planes, self.mine, strict=True):
            box = np.tensordot(box, vectors[plane, mine], (0, 0))
        return box.ravel()

    def of_slab(self, current: np.ndarray) -> np.ndarray:
        """The coefficients of a current, in A·m on each edge, that is spread over the ranks by x. Collective."""
        comm, (x, y, z) = self.operator.comm, self.vectors
        partial = y.T @ current @ z
        pieces = comm.alltoall([partial[:, share(y.shape[1], rank, comm.size)] for rank in range(comm.size)])
        return np.tensordot(x, np.concatenate(pieces), (0, 0)).ravel()
