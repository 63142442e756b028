"""A slice through the sensitivities of a result."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, SymLogNorm

from blockquad.em.sensitivity.maps import Maps
from blockquad.errors import InputError
from blockquad.grids.grid import AXES, Grid, cell_volumes
from blockquad.plots.canvas import literal
from blockquad.quadrature.points import spelled

DECADES = 3


def cut_of(maps: Maps, section: str | None) -> tuple[int, int] | None:
    """The axis across the slice and the cell along it; by default upright, through the datum's most sensitive cells."""
    grid = maps.grid
    if len(grid.shape) == 2:
        return None
    if section is None:
        return 1, int(np.argmax(np.abs(maps.datum[len(maps.datum) // 2]).sum(axis=(0, 2)) / grid.widths[1]))
    if not (found := re.fullmatch(r"\s*([xyz])\s*=\s*([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)\s*", str(section).lower())):
        raise InputError(f'a section is an axis and a coordinate, such as "z=-100", not {section!r}')
    axis = AXES.index(found[1])
    at = float(found[2])
    if not grid.nodes[axis][0] <= at <= grid.nodes[axis][-1]:
        raise InputError(f"the section {section} is outside the grid")
    return axis, max(int(np.searchsorted(grid.nodes[axis], at)) - 1, 0)


def draw(figure: Any, maps: Maps, cut: tuple[int, int] | None) -> None:
    """Fill an empty figure with the datum at the middle point, by volume, and with the coverage."""
    grid = maps.grid
    point = len(maps.points) // 2
    datum = maps.datum[point] / cell_volumes(grid)
    names = " ← ".join(map(literal, maps.entry))
    titles = [
        f"{part * np.iscomplexobj(datum)} {names}, {maps.noun} {spelled(maps.points[point], digits=3)}"
        for part in maps.parts
    ]
    *panels, last = figure.subplots(1, len(titles) + 1)
    for axes, title, cells in zip(panels, titles, (datum.real, datum.imag), strict=False):
        edges, values = _sliced(grid, cells, cut, axes)
        top = np.abs(values).max() or 1.0
        mesh = axes.pcolormesh(*edges, values, cmap="RdBu_r", norm=SymLogNorm(top / 10**DECADES, vmin=-top, vmax=top))
        figure.colorbar(
            mesh, ax=axes, location="bottom", label="change by ln σ, per volume", ticks=[-top, 0, top], format="%.1e"
        )
        axes.set_title(title.strip())
    edges, values = _sliced(grid, maps.coverage, cut, last)
    top = values.max() or 1.0
    mesh = last.pcolormesh(*edges, np.ma.masked_equal(values, 0), cmap="cividis", norm=LogNorm(top / 10**DECADES, top))
    figure.colorbar(mesh, ax=last, location="bottom", label="relative change of the couplings, per volume")
    last.set_title("Coverage" + ("" if cut is None else f" at {AXES[cut[0]]} = {grid.centres[cut[0]][cut[1]]:.10g}"))


def _sliced(
    grid: Grid, cells: np.ndarray, cut: tuple[int, int] | None, axes: Any
) -> tuple[list[np.ndarray], np.ndarray]:
    """The core and one more cell at each end. It labels the axes."""
    plane = [axis for axis in range(len(grid.shape)) if cut is None or axis != cut[0]]
    spans = [slice(max(grid.core[axis].start - 1, 0), grid.core[axis].stop + 1) for axis in plane]
    axes.set(xlabel=AXES[plane[0]], ylabel=AXES[plane[1]])
    edges = [grid.nodes[axis][span.start : span.stop + 1] for axis, span in zip(plane, spans, strict=True)]
    return edges, (cells if cut is None else cells.take(cut[1], cut[0]))[tuple(spans)].T
