"""The conductivity of a grid problem, with its ports."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from blockquad.em.survey.ports import Dipole, Loop
from blockquad.grids.air import GREATEST_AIR_CONDUCTIVITY
from blockquad.grids.grid import AXES, Grid
from blockquad.grids.medium import Medium
from blockquad.grids.ports import middle
from blockquad.plots.canvas import SKY, VERMILION, literal
from blockquad.problem.file import Problem

MOST_NAMES = 6
LONG_LINE = 12
WIDEST_RANGE = 1e6
"""Conductivities further than this below the highest, as that of air, are white, and leave the colours to the rest."""


def draw(figure: Any, problem: Problem, names: Sequence[str]) -> None:
    """Fill an empty figure or subfigure. In 3D, three sections through a port, with all ports projected."""
    grid = problem.grid
    medium = problem.medium
    assert grid is not None and medium is not None
    shown = _shown(grid, problem.ports + problem.receivers)
    centre = _centre(problem, shown)
    planes = [(0, 1)] if len(grid.shape) == 2 else [(0, 2), (1, 2), (0, 1)]
    sections = [_section(grid, medium, shown, plane, centre, 0) for plane in planes]
    values = np.concatenate([section.ravel() for section in sections])
    low = values[values >= values.max() / WIDEST_RANGE].min()
    high = values.max()
    scale = LogNorm(low / 1.5, high * 1.5) if high > 5 * low else LogNorm(low / 3, high * 3)
    length, unit = (" (m)", " (S/m)") if problem.kind == "maxwell3d" and problem.mu != 1 else ("", "")
    panels = figure.subplots(1, len(planes), squeeze=False)[0]
    for axes, plane, section in zip(panels, planes, sections, strict=True):
        edges = [grid.nodes[axis][shown[axis][0] : shown[axis][-1] + 2] for axis in plane]
        mesh = axes.pcolormesh(*edges, np.ma.masked_less(section.T, low), norm=scale, cmap="cividis", rasterized=True)
        _ports(axes, problem, names, plane)
        axes.set(xlabel=AXES[plane[0]] + length, ylabel=AXES[plane[1]] + length)
        if 1 / 3 < np.ptp(edges[0]) / np.ptp(edges[1]) < 3:
            axes.set_aspect("equal")
        across = 3 - sum(plane)
        axes.set_title("Medium and ports" if len(planes) == 1 else f"Medium at {AXES[across]} = {centre[across]:.4g}")
    panels[0].legend(loc="lower left")
    isotropic = all(
        np.array_equal(section, _section(grid, medium, shown, plane, centre, axis))
        for plane, section in zip(planes, sections, strict=True)
        for axis in range(1, len(grid.shape))
    )
    label = "conductivity" + ("" if isotropic else " along x") + unit
    label += f"; white is below {low:.2g}" if values.min() < low else ""
    figure.colorbar(mesh, cax=panels[-1].inset_axes([1.04, 0, 0.04, 1]), label=label)


def _centre(problem: Problem, shown: list[np.ndarray]) -> np.ndarray:
    """The first port or, of a long line, the middle one. From the air, the middle of the ground that is shown."""
    grid = problem.grid
    medium = problem.medium
    assert grid is not None and medium is not None
    centre = middle(problem.ports[len(problem.ports) // 2 if len(problem.ports) > LONG_LINE else 0])
    if len(grid.shape) == 3:
        is_earth = _section(grid, medium, shown, (0, 2), centre, 0).max(axis=0) > GREATEST_AIR_CONDUCTIVITY
        if is_earth.any() and centre[2] > grid.nodes[2][shown[2][is_earth].max() + 1] + grid.widths[2].min():
            centre[2] = np.median(grid.centres[2][shown[2][is_earth]])
    return centre


def _shown(grid: Grid, ports: Sequence[Any]) -> list[np.ndarray]:
    """Along each axis, the cells of the core and any up to a port, and one more at each end."""
    points = np.concatenate([port.points for port in ports])
    shown = []
    for axis, (core, count) in enumerate(zip(grid.core, grid.shape, strict=True)):
        cells = np.searchsorted(grid.nodes[axis], points[:, axis]) - 1
        first = min(core.start, cells.min()) - 1
        last = max(core.stop - 1, cells.max()) + 1
        shown.append(np.arange(max(first, 0), min(last + 1, count)))
    return shown


def _section(
    grid: Grid, medium: Medium, shown: list[np.ndarray], plane: tuple[int, int], centre: np.ndarray, component: int
) -> np.ndarray:
    """On a boundary between cells the lower one is cut: for a port on the surface, that is the ground."""
    cells = [
        indices if axis in plane else np.array([max(np.searchsorted(grid.nodes[axis], centre[axis]) - 1, 0)])
        for axis, indices in enumerate(shown)
    ]
    values = np.broadcast_to(medium.at(grid, component, np.ix_(*cells)), [len(indices) for indices in cells])
    return values.reshape([len(cells[axis]) for axis in plane])


def _ports(axes: Axes, problem: Problem, names: Sequence[str], plane: tuple[int, int]) -> None:
    for ports, is_active in ((problem.receivers, False), (problem.ports, True)):
        label, marker, colour = ("ports", "o", VERMILION) if is_active else ("passive receivers", "v", SKY)
        paths = [np.array(port.points)[:, plane] for port in ports]
        for port, path in zip(ports, paths, strict=True):
            if len(path) > 1:
                axes.plot(*(np.vstack([path, path[:1]]) if isinstance(port, Loop) else path).T, color=colour)
        if arrows := [[port.at, port.direction] for port in ports if isinstance(port, Dipole) and is_active]:
            at, direction = np.array(arrows)[:, :, plane].transpose(1, 2, 0)
            axes.quiver(*at, *direction, color=colour, scale=5, scale_units="inches", width=0.008, minlength=0)
        if ports:
            middles = np.array([path.mean(axis=0) for path in paths])
            axes.plot(*middles.T, marker, color=colour, markeredgecolor="white", markeredgewidth=0.6, label=label)
    places = defaultdict(list)
    for port, name in zip(problem.ports, names, strict=False):
        places[tuple(np.mean(port.points, axis=0)[list(plane)])].append(literal(name))
    for place, here in places.items() if len(problem.ports) <= MOST_NAMES else ():
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        text: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": 7, "bbox": box}
        axes.annotate(", ".join(here), place, xytext=(0, -6), textcoords="offset points", **text)
