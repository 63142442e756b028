"""Whether a grid is fine enough and large enough for what is asked.

The error bounds cover the solver and not the grid, so these rules of thumb are the only check that a run has on it.
docs/geophysics.md lists them under "Choosing a grid".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ground import air_level
from blockquad.em.meshing.extent import cell_span, delays, longest_offset, port_positions, sample_lines
from blockquad.em.responses.request import Request
from blockquad.grids.grid import AXES
from blockquad.grids.operator import GridOperator, extremes, sampled
from blockquad.jobs.assignment import Assignment

FEWEST_CELLS_PER_DEPTH = 2.5
ADVISED_CELLS_PER_DEPTH = 3

# How far a boundary must be: in skin or diffusion depths, and in the survey's longest offsets.
DEPTHS_TO_BOUNDARY = 2
DEPTHS_FOR_SECONDARY = 4
"""The in-phase part of a secondary field comes from far away."""
OFFSETS_THROUGH_AIR = 3
OFFSETS_IN_THE_NEAR_ZONE = 4
"""Well within a skin depth, a field falls off with the offset whatever the frequency."""
OFFSETS_FOR_SECONDARY = 30
"""There the error of a secondary field falls only as the first power of the boundary's distance."""


@dataclass(frozen=True)
class Report:
    lines: list[str]
    """The figures, for a dry run."""
    warnings: list[str]


@dataclass(frozen=True, order=True)
class _Depth:
    """The distance over which the field of one frequency, shift or time decays."""

    at_unit_conductivity: float
    name: str
    is_harmonic: bool = False

    def at(self, conductivity: float) -> float:
        return self.at_unit_conductivity / np.sqrt(conductivity)


class _Cell(NamedTuple):
    conductivity: float
    width: float


class _Boundary(NamedTuple):
    name: str
    distance: float
    """From the nearest port."""
    conductivity: float
    """Its median, apart from air."""


def grid_report(assignment: Assignment, request: Request) -> Report:
    """Compare the skin or diffusion depths with the cells and the padding. Empty for a matrix. Collective."""
    task = assignment.task
    operator = task.operator
    if not isinstance(operator, GridOperator):
        return Report([], [])
    is_maxwell = isinstance(operator, Maxwell3D)
    unit = " m" if is_maxwell and operator.mu != 1 else ""
    report = Report(_summary(operator, unit), [])
    depths = list(_depths(request, operator.mu, is_maxwell=is_maxwell))
    if not depths or not task.port_objects:
        return report

    positions = port_positions(task)
    air = air_level(operator) if is_maxwell else 0.0
    cell, flight_height = _hardest_cell(operator, positions, air)
    boundaries = _boundaries(operator, positions, air)
    offset = longest_offset(assignment) + 2 * flight_height
    _check_cells(report, min(depths), cell, unit)
    _check_boundaries(report, depths, boundaries, offset, unit, is_secondary=request.secondary)
    if air:
        _check_room_for_air(report, boundaries, offset, unit)
    return report


def _summary(operator: GridOperator, unit: str) -> list[str]:
    grid = operator.grid
    narrowest = min(widths.min() for widths in grid.widths)
    widest = max(widths.max() for widths in grid.widths)
    least, greatest = extremes(operator)
    return [
        f"grid: {' × '.join(map(str, grid.shape))} cells, {narrowest:.4g} to {widest:.4g}{unit} wide",
        f"conductivity: {least:.4g} to {greatest:.4g}{' S/m' if unit else ''}",
    ]


def _check_cells(report: Report, smallest: _Depth, cell: _Cell, unit: str) -> None:
    depth = smallest.at(cell.conductivity)
    report.lines.append(
        f"{smallest.name}: {depth:.3g}{unit} near the ports, "
        f"or {depth / cell.width:.3g} cells of {cell.width:.4g}{unit}"
    )
    if depth < FEWEST_CELLS_PER_DEPTH * cell.width:
        report.warnings.append(
            f"the grid is too coarse for the {smallest.name}; "
            f"use cells of at most {depth / ADVISED_CELLS_PER_DEPTH:.3g}{unit} there"
        )


def _check_boundaries(
    report: Report, depths: list[_Depth], boundaries: list[_Boundary], offset: float, unit: str, *, is_secondary: bool
) -> None:
    largest = max(depths)
    nearest = min(boundaries, key=lambda boundary: boundary.distance * np.sqrt(boundary.conductivity))
    there = largest.at(nearest.conductivity)
    report.lines.append(
        f"{largest.name}: {there:.3g}{unit} at the {nearest.name} boundary, which is {nearest.distance:.3g}{unit} "
        f"from the ports, or {nearest.distance / there:.3g} such depths"
    )

    def needed_distance(depth: _Depth, boundary: _Boundary) -> float:
        if not depth.is_harmonic:
            return DEPTHS_TO_BOUNDARY * depth.at(boundary.conductivity)
        by_depth = (DEPTHS_FOR_SECONDARY if is_secondary else DEPTHS_TO_BOUNDARY) * depth.at(boundary.conductivity)
        by_offset = (OFFSETS_FOR_SECONDARY if is_secondary else OFFSETS_IN_THE_NEAR_ZONE) * offset
        return min(by_depth, by_offset) if offset else by_depth

    pairs = [(depth, boundary) for depth in sorted(depths, reverse=True) for boundary in boundaries]
    depth, boundary = max(pairs, key=lambda pair: needed_distance(*pair) / pair[1].distance)
    needed = needed_distance(depth, boundary)
    if boundary.distance < needed:
        report.warnings.append(
            f"the grid is too small for the {depth.name}; "
            f"pad it to at least {needed:.3g}{unit} beyond the ports towards {boundary.name}"
        )


def _check_room_for_air(report: Report, boundaries: list[_Boundary], offset: float, unit: str) -> None:
    needed = OFFSETS_THROUGH_AIR * offset
    if any(boundary.distance < needed for boundary in boundaries if boundary.name != "−z"):
        report.warnings.append(
            f"the grid is too small for air, in which fields decay slowly; "
            f"pad it to at least {needed:.3g}{unit} above and around the ports"
        )


def _depths(request: Request, mu: float, *, is_maxwell: bool) -> Iterator[_Depth]:
    for hertz in filter(None, request.points("frequencies")):
        yield _Depth((np.pi * hertz * mu) ** -0.5, f"skin depth at {hertz:.4g} Hz", is_maxwell)
    for shift in request.points("shifts"):
        decay = np.sqrt(complex(shift) * mu).real
        if decay > 0:
            text = f"{shift:.4g}".replace("j", "i") if shift.imag else f"{shift.real:.4g}"
            yield _Depth(1 / decay, f"skin depth at s = {text}")
    for time, delay in delays(request):
        yield _Depth(np.sqrt(2 * delay / mu), f"diffusion depth at t = {time:.4g}")


def _hardest_cell(operator: GridOperator, positions: np.ndarray, air: float) -> tuple[_Cell, float]:
    """The cell that resolves a skin depth worst, among the ports or in the ground below; and their flight height."""
    grid = operator.grid
    *horizontal_spans, (lowest_level, top_level) = (cell_span(grid, axis, x) for axis, x in enumerate(positions.T))
    levels = np.arange(0 if air else lowest_level, top_level)
    cells = np.ix_(*(sample_lines(*span) for span in horizontal_spans), levels)
    conductivity = sampled(operator, cells).max(axis=0)
    level = cells[-1]
    ground_level = np.where(conductivity > air, level, 0).max(axis=-1, keepdims=True)
    height = max(positions[:, -1].min() - grid.nodes[-1][ground_level.max() + 1], 0) if air else 0.0

    # A line of ports needs fine cells along itself and in depth, but not across.
    # And a field that comes from some height varies slowly along the ground.
    *horizontal, vertical = (widths[index] for widths, index in zip(grid.widths, cells, strict=True))
    width = np.maximum(vertical, np.minimum(horizontal[0], horizontal[-1]) - height)
    counts = (level >= lowest_level) | (level == ground_level)
    conductivity, width = np.broadcast_arrays(np.where(counts, conductivity, 0), width)
    worst = np.argmax(conductivity * width**2)
    return _Cell(float(conductivity.flat[worst]), float(width.flat[worst])), float(height)


def _boundaries(operator: GridOperator, positions: np.ndarray, air: float) -> list[_Boundary]:
    """One that lies all in air takes the least conductivity of the others."""
    grid = operator.grid
    distances = {}
    medians = {}
    for axis, (nodes, x) in enumerate(zip(grid.nodes, positions.T, strict=True)):
        for sign, plane, distance in [("−", 0, x.min() - nodes[0]), ("+", grid.shape[axis] - 1, nodes[-1] - x.max())]:
            lines = [sample_lines(0, count) for count in grid.shape]
            lines[axis] = np.array([plane])
            conductivity = sampled(operator, np.ix_(*lines))[0]
            name = sign + AXES[axis]
            distances[name] = float(distance)
            if (conductivity > air).any():
                medians[name] = float(np.median(conductivity[conductivity > air]))
    for_air = min(medians.values()) if medians else extremes(operator)[1]
    return [_Boundary(name, distance, medians.get(name, for_air)) for name, distance in distances.items()]
