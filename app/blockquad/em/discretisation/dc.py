"""DC fields: the limit s → 0, which a switch-off response needs and Lanczos cannot bound.

The current of an electric source returns through the ground, which takes one Poisson solve (conduction.py).

The magnetic field of any closed current then follows without iterating. The permeability is uniform, so the vector
potential solves a vector Laplacian, and on a tensor grid that separates: its modes are products of the modes of the
three axes. With the coefficients ĵ of a current in those modes, and their eigenvalues k², a coil reads

    H = Σ ĵ_coil·ĵ_source/k²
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

FIXED_ROUNDINGS = 30
"""The rounding error of H is taken as eps times its scale, times this plus the cells along the longest axis."""


def with_dc_field(
    conversion: UnitConversion, operator: Maxwell3D, everyone: Sequence[Port], ports: int, groups: Sequence[Group]
) -> UnitConversion:
    """The unit conversion, with the DC fields and their error bounds added. Collective.

    `everyone` lists the sources, of which there are `ports`, and then the passive receivers. The fields are
    everyone × sources. If there are `groups`, only the couplings that those need are computed.
    """
    field = np.zeros((len(everyone), ports))
    error = np.zeros((len(everyone), ports))

    def compute(rows: np.ndarray, columns: np.ndarray, *, reciprocal: bool = False) -> None:
        """Fill in these entries. By reciprocity the receivers may act as the sources, if that takes fewer solves."""
        if len(rows) == 0 or len(columns) == 0:
            return
        receivers = [everyone[row] for row in rows]
        sources = [everyone[column] for column in columns]
        entries = np.ix_(rows, columns)
        if reciprocal:
            values, bounds = dc_response(operator, sources=receivers, receivers=sources)
            field[entries] = values.T
            error[entries] = bounds.T
        else:
            field[entries], error[entries] = dc_response(operator, sources, receivers)

    if not groups:
        compute(np.arange(len(everyone)), np.arange(ports))
    is_electric = conversion.electric
    for group in groups:
        rows, columns = map(np.unique, group.entries())
        if not group.is_reciprocal:
            compute(rows, columns)
            continue
        magnetic_rows = rows[~is_electric[rows]]
        electric_columns = columns[is_electric[columns]]
        # Only ports of one kind may swap. Of the mixed pairs, a magnetic source gives no DC electric field.
        compute(magnetic_rows, columns[~is_electric[columns]], reciprocal=True)
        compute(rows[is_electric[rows]], electric_columns, reciprocal=True)
        compute(magnetic_rows, electric_columns)
    return replace(conversion, dc_field=field, dc_error=error)


def dc_electric_fields(
    operator: Maxwell3D, sources: Sequence[Port], rows: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """For each electric source: its index, and its DC electric field per unit moment at these rows. Collective."""
    grounded = _indices_of_kind(sources, "electric")
    if not grounded:
        return
    with closing(Conduction(operator)) as ground:
        for column in grounded:
            voltage, _ = ground.solve(sources[column])
            yield column, ground.field(voltage, rows)


def dc_response(
    operator: Maxwell3D, sources: Sequence[Port], receivers: Sequence[Port]
) -> tuple[np.ndarray, np.ndarray]:
    """The DC fields per unit moment, and a bound on the error of each, both receivers × sources. Collective.

    They are E in V/m at an electric receiver, and H in A/m at a magnetic one. The ports must be ones that
    `operator.columns` accepts. The part of the error that covers rounding is an estimate.
    """
    field = np.zeros((len(receivers), len(sources)))
    error = np.zeros((len(receivers), len(sources)))
    magnetic_rows = _indices_of_kind(receivers, "magnetic")
    electric_rows = _indices_of_kind(receivers, "electric")
    grounded = _indices_of_kind(sources, "electric")

    return_currents = {}
    solve_errors = np.zeros(len(sources))  # in the energy norm
    if grounded:
        electric_receivers = [receivers[row] for row in electric_rows]
        with closing(Conduction(operator)) as ground:
            for column in grounded:
                voltage, solve_errors[column] = ground.solve(sources[column])
                field[electric_rows, column], sensitivities = ground.observe(electric_receivers, voltage)
                error[electric_rows, column] = sensitivities * solve_errors[column]
                if magnetic_rows:
                    return_currents[column] = ground.current_moments(voltage)

    if magnetic_rows:
        coils = [receivers[row] for row in magnetic_rows]
        field[magnetic_rows], error[magnetic_rows], potential_norms = _magnetic_fields(
            operator, sources, return_currents, coils
        )
        if grounded:
            # An error of unit energy in a return current has an L₂ norm of at most √σ_max. Then use Cauchy-Schwarz.
            _, greatest_sigma = extremes(operator)
            error[magnetic_rows] += math.sqrt(greatest_sigma) * np.outer(potential_norms, solve_errors)
    return broadcast(operator.comm, (field, error))


def _indices_of_kind(ports: Sequence[Port], kind: str) -> list[int]:
    return [index for index, port in enumerate(ports) if port.kind == kind]


def _magnetic_fields(
    operator: Maxwell3D, sources: Sequence[Port], return_currents: dict[int, np.ndarray], coils: Sequence[Port]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H and its rounding error, both coils × sources, and the L₂ norm of each coil's potential ĵ/k². Collective.

    `return_currents` has the current in the ground for each grounded source, by the source's index.
    """
    field = np.zeros((len(coils), len(sources)))
    # The squared norms of each port's current, and of its potential.
    source_squares = np.zeros((2, len(sources)))
    coil_squares = np.zeros((2, len(coils)))
    for axis in range(3):
        modes = _LaplacianModes(operator, axis)
        potentials = np.empty((len(sources), modes.eigenvalues.size))
        for column, source in enumerate(sources):
            current = modes.of_port(source)
            source_squares[:, column] += modes.squared_norms(current)
            if column in return_currents:
                return_current = modes.of_distributed(return_currents[column][axis])
                source_squares[:, column] += modes.squared_norms(return_current)
                current = current + return_current
            potentials[column] = current / modes.eigenvalues
        for row, coil in enumerate(coils):
            current = modes.of_port(coil)
            coil_squares[:, row] += modes.squared_norms(current)
            field[row] += potentials @ current

    comm = operator.comm
    source_currents, source_potentials = np.sqrt(comm.allreduce(source_squares))
    coil_currents, coil_potentials = np.sqrt(comm.allreduce(coil_squares))
    scale = np.outer(coil_currents, source_potentials) + np.outer(coil_potentials, source_currents)
    rounding_error = (FIXED_ROUNDINGS + max(operator.grid.shape)) * EPS * scale
    return comm.allreduce(field), rounding_error, coil_potentials


class _LaplacianModes:
    """The modes of the vector Laplacian's component along one axis. Each rank has a share of those along y.

    Coefficients are flat arrays in the order [x mode, y mode, z mode]. Making one is collective.
    """

    def __init__(self, operator: Maxwell3D, axis: int) -> None:
        self._operator = operator
        self._axis = axis
        comm = operator.comm
        self._vectors = []
        """For each axis of the grid, its modes as columns."""
        wavenumbers = []
        for direction in range(3):
            modes = axis_modes(operator.grid, direction, comm)
            if direction == axis:
                self._vectors.append(modes.on_cells)
                wavenumbers.append(modes.wavenumbers)
            else:  # The last mode is zero on the nodes.
                self._vectors.append(modes.on_nodes[:, :-1])
                wavenumbers.append(modes.wavenumbers[:-1])
        self._local_modes = (slice(None), share(len(wavenumbers[1]), comm.rank, comm.size), slice(None))
        self.eigenvalues = np.ravel(sum(along(wavenumbers[a][self._local_modes[a]] ** 2, a) for a in range(3)))

    def squared_norms(self, current: np.ndarray) -> tuple[float, float]:
        """This rank's part of those of a current and of its potential, from the current's coefficients."""
        potential = current / self.eigenvalues
        return float(current @ current), float(potential @ potential)

    def of_port(self, port: Any) -> np.ndarray:
        """The coefficients of a port's own current. Collective."""
        rows, weights = self._operator.weights(port)
        if port.kind == "magnetic":
            weights = weights * math.sqrt(self._operator.mu)
        axes, *sites = self._operator.unpack(rows.clip(0))
        is_component = (rows >= 0) & (axes == self._axis)
        # Gather the weights in a small array, over only those indices along each axis that the port uses.
        used, places = zip(*(np.unique(index[is_component], return_inverse=True) for index in sites), strict=True)
        values = np.zeros([len(indices) for indices in used])
        np.add.at(values, places, weights[is_component])
        for a in range(3):  # Each product transforms the first axis, and moves it to the end.
            values = np.tensordot(values, self._vectors[a][used[a], self._local_modes[a]], (0, 0))
        return values.ravel()

    def of_distributed(self, current: np.ndarray) -> np.ndarray:
        """The coefficients of a current [i, j, k], in A·m on each edge, of which each rank has some i. Collective."""
        comm = self._operator.comm
        x, y, z = self._vectors
        in_yz_modes = y.T @ current @ z
        pieces = comm.alltoall([in_yz_modes[:, share(y.shape[1], rank, comm.size)] for rank in range(comm.size)])
        return np.tensordot(x, np.concatenate(pieces), (0, 0)).ravel()
