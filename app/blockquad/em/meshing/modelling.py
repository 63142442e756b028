"""Whether the diffusive Maxwell equations, as they were set up, model what is asked. No bound covers that."""

from __future__ import annotations

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ground import air_level
from blockquad.em.meshing.extent import cell_span, delays, longest_offset, port_positions, sample_lines
from blockquad.em.responses.request import Request
from blockquad.grids.medium import AIR_CONDUCTIVITY, MU0
from blockquad.grids.operator import sampled
from blockquad.jobs.assignment import Assignment

EPSILON0 = 8.8541878128e-12
"""The permittivity of free space, in F/m."""
GROUND_PERMITTIVITY = 10
"""The relative permittivity that the ground is taken to have. Dry rock has about 5, and wet soil 30."""
NEGLIGIBLE = 0.05
"""The share of a field up to which displacement currents get no warning."""
RELATIVE_MU = 0.5
"""A permeability from this up is not in H/m."""


def modelling_warnings(assignment: Assignment, request: Request) -> list[str]:
    """Collective."""
    operator = assignment.task.operator
    units = [unit for kind, unit in (("frequencies", "hertz"), ("times", "seconds")) if len(request.points(kind))]
    if not (isinstance(operator, Maxwell3D) and units):
        return []
    if operator.mu >= RELATIVE_MU:
        return [
            f"mu = {operator.mu:g} looks like a relative permeability, but with {' and '.join(units)} it is in H/m; "
            f"leave it out for free space, or give {operator.mu * MU0:.6g}"
        ]
    if not assignment.task.port_objects:
        return []
    return _secondary_warnings(assignment, request) + _displacement_warnings(assignment, request, operator)


def _secondary_warnings(assignment: Assignment, request: Request) -> list[str]:
    """A loop with a gap is a grounded wire, and no primary field is taken from its couplings."""
    task = assignment.task
    sources = task.port_objects[: task.ports.count]
    if not request.secondary or any(source.kind == "magnetic" for source in sources):
        return []
    return [
        "secondary applies to magnetic sources, and all of these are electric, so the fields are total ones; "
        "leave it out, or if a wire is meant to be closed, make it a loop"
    ]


def _displacement_warnings(assignment: Assignment, request: Request, operator: Maxwell3D) -> list[str]:
    """They matter in ground where ωε is not small beside σ, and in air over a fair part of a wavelength."""
    rates = [(2 * np.pi * hertz, f"{hertz:.4g} Hz") for hertz in request.points("frequencies")]
    rates += [(1 / delay, f"t = {time:.4g}") for time, delay in delays(request)]
    if not rates:
        return []
    omega, point = max(rates)
    air = air_level(operator)
    points = port_positions(assignment.task)
    offset = longest_offset(assignment)
    sigma, clearance = _ground_near(operator, points, offset, air)
    start = f"displacement currents are not modelled, and at {point} they are not negligible"

    share = omega * GROUND_PERMITTIVITY * EPSILON0 / sigma
    if share > NEGLIGIBLE:
        return [
            f"{start}: in ground of {1 / sigma:.3g} Ω·m with a relative permittivity of {GROUND_PERMITTIVITY} they are "
            f"{share:.2g} times the conduction currents. {_advice(omega * NEGLIGIBLE / share)}"
        ]
    path = np.hypot(offset, 2 * clearance)
    phase = omega * np.sqrt(MU0 * EPSILON0) * path
    if (air or np.isinf(sigma)) and phase**2 > NEGLIGIBLE:
        return [
            f"{start}: the {path:.3g} m from source to receiver are {phase / (2 * np.pi):.2g} wavelengths in air. "
            + _advice(omega * np.sqrt(NEGLIGIBLE) / phase)
        ]
    return []


def _advice(omega: float) -> str:
    return f"The model holds below about {omega / (2 * np.pi):.2g} Hz, or after {1 / omega:.2g} s"


def _ground_near(operator: Maxwell3D, points: np.ndarray, offset: float, air: float) -> tuple[float, float]:
    """The σ of the ground that the survey sees, or inf if it sees none; and the survey's height above it. Collective.

    That σ is the least of the means down each column of cells, to a depth of the survey's own size.
    """
    grid = operator.grid
    level = (sample_lines(*cell_span(grid, axis, points[:, axis])) for axis in range(2))
    sigma = sampled(operator, np.ix_(*level, np.arange(grid.shape[2]))).max(axis=0)
    is_ground = sigma > max(air, 10 * AIR_CONDUCTIVITY)
    bottoms = grid.nodes[2][:-1]
    tops = grid.nodes[2][1:]
    surface = np.where(is_ground, tops, bottoms[0]).max(axis=2, keepdims=True)
    lowest = points[:, 2].min()
    highest = points[:, 2].max()
    clearance = max(lowest - surface.max(), 0.0)
    reach = max(offset, 2 * clearance)
    is_seen = is_ground & (tops >= np.minimum(surface, lowest) - reach) & (bottoms <= highest + reach)
    thicknesses = is_seen * grid.widths[2]
    has_ground = is_seen.any(axis=2)
    if not has_ground.any():
        return np.inf, 0.0
    means = (thicknesses * sigma).sum(axis=2)[has_ground] / thicknesses.sum(axis=2)[has_ground]
    return float(means.min()), float(clearance)
