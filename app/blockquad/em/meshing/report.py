"""Whether a grid is fine enough and large enough for what is asked.

The error bounds cover the solver and not the grid, so these rules of thumb are the only check that a run has on it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ground import air_level
from blockquad.em.survey.waveform import Waveform
from blockquad.grids.grid import AXES, Grid
from blockquad.grids.operator import GridOperator, extremes, sampled
from blockquad.grids.ports import middle
from blockquad.krylov.settings import Settings
from blockquad.krylov.task import Task

FEWEST_CELLS, ADVISED_CELLS = 2.5, 3
"""In a skin depth."""
DEPTHS_TO_BOUNDARY, DEPTHS_FOR_SECONDARY = 2, 4
"""The in-phase part of a secondary field comes from far away."""
OFFSETS_THROUGH_AIR, OFFSETS_IN_THE_NEAR_ZONE, OFFSETS_FOR_SECONDARY = 3, 4, 30
"""How far a boundary must be, in the survey's longest offsets. A secondary field misses the first power of that."""
MOST_LINES = 40
"""Along each axis, of the cells that are looked at."""


@dataclass(frozen=True)
class Report:
    lines: list[str]
    warnings: list[str]


@dataclass(frozen=True, order=True)
class _Depth:
    """Over what distance a point's field decays where σ = 1."""

    size: float
    name: str
    is_harmonic: bool = False


def grid_report(task: Task) -> Report:
    """The skin or diffusion depths against the cells and the padding. Collective."""
    operator = task.operator
    if not isinstance(operator, GridOperator):
        return Report([], [])
    grid, maxwell = operator.grid, isinstance(operator, Maxwell3D)
    unit = " m" if maxwell and operator.mu != 1 else ""
    low, high = extremes(operator)
    narrowest, widest = min(h.min() for h in grid.widths), max(h.max() for h in grid.widths)
    lines = [
        f"grid: {' × '.join(map(str, grid.shape))} cells, {narrowest:.4g} to {widest:.4g}{unit} wide",
        f"conductivity: {low:.4g} to {high:.4g}{unit and ' S/m'}",
    ]
    if not (depths := list(_depths(task, operator.mu))) or None in task.everyone:
        return Report(lines, [])
    points, warnings = np.array([point for port in task.everyone for point in port.points]), []
    air = air_level(operator) if maxwell else 0.0

    (sigma, width, clearance), name = _hardest_cell(operator, points, air), min(depths).name
    depth = min(depths).size / np.sqrt(sigma)
    lines.append(f"{name}: {depth:.3g}{unit} near the ports, or {depth / width:.3g} cells of {width:.4g}{unit}")
    if depth < FEWEST_CELLS * width:
        warnings.append(
            f"the grid is too coarse for the {name}; use cells of at most {depth / ADVISED_CELLS:.3g}{unit} there"
        )

    sides, offset = _sides(operator, points, air), longest_offset(task) + 2 * clearance
    side, (distance, sigma) = min(sides.items(), key=lambda item: item[1][0] * np.sqrt(item[1][1]))
    depth = max(depths).size / np.sqrt(sigma)
    lines.append(
        f"{max(depths).name}: {depth:.3g}{unit} at the {side} boundary, which is {distance:.3g}{unit} from the ports, "
        f"or {distance / depth:.3g} such depths"
    )
    # Well within a skin depth, a field falls off with the offset whatever the frequency.
    near = (OFFSETS_FOR_SECONDARY if task.settings.secondary else OFFSETS_IN_THE_NEAR_ZONE) * offset or np.inf
    harmonic = DEPTHS_FOR_SECONDARY if task.settings.secondary else DEPTHS_TO_BOUNDARY

    def reach(one: _Depth, sigma: float) -> float:
        depth = one.size / np.sqrt(sigma)
        return min(harmonic * depth, near) if one.is_harmonic else DEPTHS_TO_BOUNDARY * depth

    needed, side, name = max(
        (
            (reach(one, sigma), side, one.name)
            for one in sorted(depths, reverse=True)
            for side, (_, sigma) in sides.items()
        ),
        key=lambda need: need[0] / sides[need[1]][0],
    )
    if sides[side][0] < needed:
        warnings.append(
            f"the grid is too small for the {name}; "
            f"pad it to at least {needed:.3g}{unit} beyond the ports towards {side}"
        )
    if air and min(distance for side, (distance, _) in sides.items() if side != "−z") < OFFSETS_THROUGH_AIR * offset:
        warnings.append(
            f"the grid is too small for air, in which fields decay slowly; "
            f"pad it to at least {OFFSETS_THROUGH_AIR * offset:.3g}{unit} above and around the ports"
        )
    return Report(lines, warnings)


def _depths(task: Task, mu: float) -> Iterator[_Depth]:
    settings = task.settings
    for hertz in filter(None, settings.points("frequencies")):
        yield _Depth((np.pi * hertz * mu) ** -0.5, f"skin depth at {hertz:.4g} Hz", task.medium is not None)
    for s in settings.points("shifts"):
        if (rate := np.sqrt(complex(s) * mu).real) > 0:
            yield _Depth(
                1 / rate, "skin depth at " + (f"s = {s:.4g}".replace("j", "i") if s.imag else f"s = {s.real:.4g}")
            )
    for time, delay in delays(settings):
        yield _Depth(np.sqrt(2 * delay / mu), f"diffusion depth at t = {time:.4g}")


def delays(settings: Settings) -> list[tuple[float, float]]:
    """Each time after the current's last change, and how long after that it is.

    While the current still changes, the primary field outweighs what the finest cells would add.
    """
    last = 0.0
    if isinstance(settings.waveform, Waveform):
        last = max(np.array(settings.waveform.times)[1:][np.diff(settings.waveform.currents) != 0], default=0.0)
    return [(time, time - last) for time in settings.points("times") if time > last]


def longest_offset(task: Task) -> float:
    """Between a source and a port or receiver that hears it, with half the size of each."""
    centres = np.array([middle(port) for port in task.everyone])
    sizes = np.array([np.ptp(port.points, axis=0).max() / 2 for port in task.everyone])
    pairs: list[Any] = [group.entries() for group in task.groups] or [
        (slice(None), at) for at in range(task.ports.count)
    ]
    return max(np.max(np.linalg.norm(centres[a] - centres[b], axis=1) + sizes[a] + sizes[b]) for a, b in pairs)


def sample_lines(first: int, end: int) -> np.ndarray:
    return np.unique(np.linspace(first, end - 1, MOST_LINES).round().astype(int))


def cell_span(grid: Grid, axis: int, x: np.ndarray) -> tuple[int, int]:
    """The cells among these coordinates, and those that they touch."""
    nodes, slack = grid.nodes[axis], 1e-6 * grid.widths[axis].min()
    first, last = np.searchsorted(nodes, [x.min() - slack, x.max() + slack]) - 1
    return max(first, 0), min(last + 1, grid.shape[axis])


def _hardest_cell(operator: GridOperator, points: np.ndarray, air: float) -> tuple[float, float, float]:
    """σ and the width of the cell that resolves a skin depth worst, among the ports or in the ground below them.

    Last is the ports' height above that ground. A field that comes from so far varies slowly along it.
    """
    grid = operator.grid
    *level, (bottom, top) = (cell_span(grid, axis, x) for axis, x in enumerate(points.T))
    cells = np.ix_(*(sample_lines(*span) for span in level), np.arange(0 if air else bottom, top))
    sigma, vertical = sampled(operator, cells).max(axis=0), cells[-1]
    ground = np.where(sigma > air, vertical, 0).max(axis=-1, keepdims=True)
    clearance = max(points[:, -1].min() - grid.nodes[-1][ground.max() + 1], 0) if air else 0.0
    # A line of ports needs fine cells along itself and in depth, but not across.
    *across, heights = (widths[index] for widths, index in zip(grid.widths, cells, strict=True))
    width = np.maximum(heights, np.minimum(across[0], across[-1]) - clearance)
    sigma, width = np.broadcast_arrays(np.where((vertical >= bottom) | (vertical == ground), sigma, 0), width)
    worst = np.argmax(sigma * width**2)
    return float(sigma.flat[worst]), float(width.flat[worst]), float(clearance)


def _sides(operator: GridOperator, points: np.ndarray, air: float) -> dict[str, tuple[float, float]]:
    """Each boundary's distance from the ports and its median σ, apart from air. One in air takes that of the others."""
    grid, distances, grounds = operator.grid, {}, {}
    for axis, (name, nodes, x) in enumerate(zip(AXES, grid.nodes, points.T, strict=False)):
        for sign, index, distance in [("−", 0, x.min() - nodes[0]), ("+", grid.shape[axis] - 1, nodes[-1] - x.max())]:
            cells = np.ix_(
                *(np.array([index]) if a == axis else sample_lines(0, count) for a, count in enumerate(grid.shape))
            )
            sigma = sampled(operator, cells)[0]
            distances[sign + name], grounds[sign + name] = float(distance), sigma[sigma > air]
    medians = {side: float(np.median(sigma)) for side, sigma in grounds.items() if sigma.size}
    fallback = min(medians.values(), default=None) or extremes(operator)[1]
    return {side: (distance, medians.get(side, fallback)) for side, distance in distances.items()}
