"""The [grid], [conductivity] and [resistivity] tables of a problem file, and the ports on a grid."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blockquad.em.earth.ubc import read_mesh, read_model
from blockquad.grids.cells import Cells
from blockquad.grids.grid import AXES, Grid
from blockquad.grids.medium import Medium
from blockquad.grids.regions import Box, Layer
from blockquad.problem.toml_table import Table


@dataclass(frozen=True, eq=False)
class ModelFile(Cells):
    """A UBC model that is yet to be read, straight onto the ranks."""

    path: Path


def parse_grid(table: Table, dimension: int, folder: Path) -> Grid:
    table.allow("cells", "step", "padding", "growth", "centre", "widths", "origin", "file")
    form = table.one_of("cells", "widths", "file")
    if form == "file":
        path = locate(table.allow("file", context="beside file").text("file"), folder)
        with table.blamed("file"):
            grid = read_mesh(path)
    elif form == "cells":
        table.allow("cells", "step", "padding", "growth", "centre", context="beside cells")
        with table.blamed():
            grid = Grid.padded(**table.content)
    else:
        table.allow("widths", "origin", "padding", "growth", context="beside widths")
        widths = _widths(table)
        origin = table.get("origin", required=True)
        with table.blamed():
            grid = Grid.around(widths, origin, table.content.get("padding", 0), growth=table.get("growth"))
    if len(grid.shape) != dimension:
        raise table.error(f"has {len(grid.shape)} axes, but this kind of operator needs {dimension}", form)
    return grid


def _widths(table: Table) -> list[list[Any]]:
    axes = table.get("widths")
    if not isinstance(axes, list) or not all(isinstance(axis, list) for axis in axes):
        raise table.wrong("widths", 'a list for each axis, such as [["20*50"], ["20*50"], [100, 50, "10*25"]]')
    return [[width for entry in axis for width in _repeated(entry, table)] for axis in axes]


def _repeated(entry: Any, table: Table) -> list[Any]:
    if not isinstance(entry, str):
        return [entry]
    found = re.fullmatch(r"\s*(\d{1,6})\s*\*\s*((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)\s*", entry)
    if not found:
        raise table.error(f'{entry!r} must be a number, or a count and a width such as "20*50"', "widths")
    return int(found[1]) * [float(found[2])]


def parse_medium(top: Table, grid: Grid, folder: Path, *, with_cells: bool) -> Medium:
    quantity = top.one_of("conductivity", "resistivity")
    table = top.table(quantity).allow("background", "file", "layer", "box", "inactive", "blend")
    from_file = table.one_of("background", "file") == "file"
    background = _models(table, grid, folder, with_cells) if from_file else table.get("background")
    regions: list[Box | Layer] = []
    for layer in table.tables("layer"):
        layer.allow("value", "top", "bottom", "dip", "azimuth")
        value = layer.get("value", required=True)
        geometry = {key: layer.number(key) for key in layer.content if key != "value"}
        with layer.blamed():
            regions.append(Layer(value, **geometry))
    for box in table.tables("box"):
        value = box.allow("value", *AXES[: len(grid.shape)]).get("value", required=True)
        with box.blamed():
            regions.append(Box(value, **box.given(*AXES)))
    options: dict[str, Any] = {"inactive": _inactive(table), "blend": bool(table.flag("blend"))}
    with table.blamed():
        return Medium.on(grid, Medium(background, regions, resistivity=quantity == "resistivity", **options))


def _inactive(table: Table) -> list[Any]:
    """`NaN` in --set, like "nan" in quotes, arrives as text."""
    given = table.content.get("inactive", [])
    return [np.nan if str(one).lower() == "nan" else one for one in (given if isinstance(given, list) else [given])]


def _models(table: Table, grid: Grid, folder: Path, with_cells: bool) -> list[np.ndarray | ModelFile]:
    """One file, or two or three for anisotropy."""
    names = table.get("file")
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not 1 <= len(names) <= 3 or not all(isinstance(name, str) for name in names):
        raise table.wrong("file", "the name of a file, or a list of two (horizontal, vertical) or three (x, y, z)")
    if len(grid.shape) != 3:
        raise table.error("a UBC model needs a 3D grid; in 2D use background and boxes", "file")
    with table.blamed("file"):
        paths = [locate(name, folder) for name in names]
        return [read_model(path, grid) if with_cells else ModelFile(path) for path in paths]


def locate(name: str, folder: Path) -> Path:
    """Where a path in a problem file leads: from the file's folder, with `~` and Windows separators understood."""
    path = folder / os.path.expanduser(name.strip())
    return path if os.path.exists(path) else folder / os.path.expanduser(name.strip().replace("\\", "/"))
