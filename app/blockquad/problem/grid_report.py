"""What `run --dry-run` says of a grid: whether it is fine enough and large enough for what is asked.

The error bounds cover the solver and not the grid, so these rules of thumb are the only check that a run has on it.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from blockquad.operators.grids.grid import AXES, Grid
from blockquad.operators.grids.medium import Medium
from blockquad.problem.file import Problem

CELLS_PER_DEPTH = 3
DEPTHS_TO_BOUNDARY = 2
SPANS_THROUGH_AIR = 3
AIR = 1e-5
"""A cell is air if its conductivity is below this share of the greatest, and below as many S/m."""


def grid_report(problem: Problem) -> list[str]:
    """Lines on the skin or diffusion depths against the cells and the padding. Warnings start with "warning: "."""
    grid, medium = problem.grid, problem.medium
    if grid is None or medium is None:
        return []
    maxwell = problem.kind == "maxwell3d"
    unit = " m" if maxwell and problem.mu != 1 else ""
    low, high = medium.extremes(grid)
    narrowest, widest = min(h.min() for h in grid.widths), max(h.max() for h in grid.widths)
    lines = [
        f"grid: {' × '.join(map(str, grid.shape))} cells, {narrowest:.4g} to {widest:.4g}{unit} wide",
        f"conductivity: {low:.4g} to {high:.4g}{unit and ' S/m'}",
    ]
    depths = _unit_depths(problem, problem.mu if maxwell else 1.0)
    if not depths:
        return lines
    points = np.array([point for port in problem.ports + problem.receivers for point in port.points])
    warnings = []

    shortest, name = min(depths)
    sigma, width = _hardest_cell(grid, medium, points)
    depth = shortest / np.sqrt(sigma)
    lines.append(f"{name}: {depth:.3g}{unit} near the ports, or {depth / width:.3g} cells of {width:.4g}{unit}")
    if depth < CELLS_PER_DEPTH * width:
        warnings.append(
            f"the grid is too coarse for the {name}; use cells of at most {depth / CELLS_PER_DEPTH:.3g}{unit} there"
        )

    longest, name = max(depths)
    air = AIR * min(high, 1.0) if maxwell else 0.0
    sides = _sides(grid, medium, points, air)
    side, (distance, sigma) = min(sides.items(), key=lambda item: item[1][0] * np.sqrt(item[1][1]))
    depth = longest / np.sqrt(sigma)
    lines.append(
        f"{name}: {depth:.3g}{unit} at the {side} boundary, which is {distance:.3g}{unit} from the ports, "
        f"or {distance / depth:.3g} such depths"
    )
    if distance < DEPTHS_TO_BOUNDARY * depth:
        warnings.append(
            f"the grid is too small for the {name}; "
            f"pad it to at least {DEPTHS_TO_BOUNDARY * depth:.3g}{unit} beyond the ports towards {side}"
        )
    reach = SPANS_THROUGH_AIR * np.ptp(points, axis=0).max()
    if low < air and min(distance for side, (distance, _) in sides.items() if side != "−z") < reach:
        warnings.append(
            f"the grid is too small for air, in which fields decay slowly; "
            f"pad it to at least {reach:.3g}{unit} above and around the ports"
        )
    return lines + [f"warning: {warning}" for warning in warnings]


def _unit_depths(problem: Problem, mu: float) -> list[tuple[float, str]]:
    """Over what distance the field of each shift, frequency and time decays where σ = 1, and what to call that."""
    shifts = [(2j * np.pi * hertz, f"{hertz:.4g} Hz") for hertz in problem.settings.points("frequencies")]
    shifts += [
        (s, f"s = {s:.4g}".replace("j", "i") if s.imag else f"s = {s.real:.4g}")
        for s in problem.settings.points("shifts")
    ]
    depths = [(1 / rate, f"skin depth at {name}") for s, name in shifts if (rate := np.sqrt(complex(s) * mu).real) > 0]
    return depths + [
        (np.sqrt(2 * time / mu), f"diffusion depth at t = {time:.4g}")
        for time in problem.settings.points("times")
        if time
    ]


def _cell(grid: Grid, axis: int, coordinate: float) -> int:
    return int(np.clip(np.searchsorted(grid.nodes[axis], coordinate) - 1, 0, grid.shape[axis] - 1))


def _hardest_cell(grid: Grid, medium: Medium, points: np.ndarray) -> tuple[float, float]:
    """σ and the greatest width of the cell that resolves a skin depth worst, among and next to the ports."""
    spans = [
        np.arange(max(_cell(grid, axis, x.min()) - 1, 0), min(_cell(grid, axis, x.max()) + 2, grid.shape[axis]))
        for axis, x in enumerate(points.T)
    ]
    candidates = []
    for plane in spans[0]:
        cells = np.ix_(np.array([plane]), *spans[1:])
        sigma = reduce(np.maximum, (medium.at(grid, axis, cells) for axis in range(len(cells))))
        width = reduce(np.maximum, (widths[index] for widths, index in zip(grid.widths, cells, strict=True)))
        sigma, width = np.broadcast_arrays(sigma, width)
        worst = np.argmax(sigma * width**2)
        candidates.append((float(sigma.flat[worst]), float(width.flat[worst])))
    return max(candidates, key=lambda cell: cell[0] * cell[1] ** 2)


def _sides(grid: Grid, medium: Medium, points: np.ndarray, air: float) -> dict[str, tuple[float, float]]:
    """Each boundary's distance from the ports and its median σ, apart from air. One in air takes that of the others."""
    distances, grounds = {}, {}
    for axis, (name, nodes, x) in enumerate(zip(AXES, grid.nodes, points.T, strict=False)):
        ends = [("−", 0, x.min() - nodes[0]), ("+", grid.shape[axis] - 1, nodes[-1] - x.max())]
        for sign, index, distance in ends:
            cells = np.ix_(*(np.array([index]) if a == axis else np.arange(n) for a, n in enumerate(grid.shape)))
            sigma, *_ = np.broadcast_arrays(medium.at(grid, 0, cells), *cells)
            distances[sign + name], grounds[sign + name] = float(distance), sigma[sigma >= air]
    medians = {side: float(np.median(sigma)) for side, sigma in grounds.items() if sigma.size}
    fallback = min(medians.values(), default=None) or medium.extremes(grid)[1]
    return {side: (distance, medians.get(side, fallback)) for side, distance in distances.items()}
