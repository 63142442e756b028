"""The [[port]] and [[receiver]] entries of a problem on a grid."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blockquad.em.survey.ports import ElectricDipole, Loop, MagneticDipole, Wire
from blockquad.em.survey.stations import read_stations
from blockquad.grids.grid import finite
from blockquad.grids.ports import Point, Port
from blockquad.problem.grid import locate
from blockquad.problem.toml_table import Table

LONGEST_LINE = 100_000
_PLACES = ("at", "to", "count", "file", "columns", "name")


class _Station(NamedTuple):
    at: Any
    name: str | None
    height: float | None = None


def parse_grid_ports(table: Table, dimension: int, folder: Path, notes: list[str]) -> list[Port]:
    """The ports of one entry. Any notes on its file are added to `notes`."""
    if dimension == 2:
        stations = _stations(table.allow(*_PLACES, context="for diffusion2d"), folder, notes, is_flat=True)
        with table.blamed("at"):
            return [Point(at, name=name) for at, name, _ in stations]
    table.allow(*_PLACES, "kind", "direction", "triaxial", "points", "height", "current", "moment")
    magnetic = table.choice("kind", ["magnetic", "electric"], required=True) == "magnetic"
    if table.one_of("at", "points", "file") == "points":
        name = table.allow("points", "kind", "name", "height", "current", context="beside points").text("name")
        height = table.number("height")
        current = table.number("current")
        with table.blamed():
            return [(Loop if magnetic else Wire)(table.get("points"), name=name, height=height, current=current)]
    if "current" in table:
        unit = "A·m²" if magnetic else "A·m"
        raise table.error(f"needs a wire or a loop, given by points; a dipole takes a moment, in {unit}", "current")
    dipole = MagneticDipole if magnetic else ElectricDipole
    triaxial = table.flag("triaxial")
    moment = table.number("moment")
    direction = table.content.get("direction", "z") if triaxial else table.get("direction", required=True)
    stations = _stations(table, folder, notes, is_flat=False)
    ports: list[Port] = []
    with table.blamed():
        for at, name, height in stations:
            options: dict[str, Any] = {"name": name, "height": height, "moment": moment}
            ports += dipole.triaxial(at, direction, **options) if triaxial else [dipole(at, direction, **options)]
    return ports


def _stations(table: Table, folder: Path, notes: list[str], *, is_flat: bool) -> list[_Station]:
    """One position, or several that are numbered from 0: a list, a line from `at` to `to`, or the rows of a file."""
    name = table.text("name")
    if table.one_of("at", "file") == "file":
        return _from_file(table, name, folder, notes, is_flat)
    if "columns" in table:
        raise table.error("applies only beside file", "columns")
    at = table.get("at")
    height = table.number("height")
    if table.given("to", "count"):
        at = _line(table)
    elif not (isinstance(at, list) and at and isinstance(at[0], list)):
        return [_Station(at, name, height)]
    return [_Station(position, name and f"{name}{index}", height) for index, position in enumerate(at)]


def _line(table: Table) -> list[Any]:
    to = table.get("to", required=True)
    count = table.integer("count", least=2, required=True)
    if count > LONGEST_LINE:
        raise table.wrong("count", f"at most {LONGEST_LINE:,}")
    with table.blamed():
        start = finite(table.get("at"), "at")
        end = finite(to, "to")
    if start.shape != end.shape:
        raise table.wrong("to", "a position with as many coordinates as at")
    return np.linspace(start, end, count).tolist()


def _from_file(table: Table, prefix: str | None, folder: Path, notes: list[str], is_flat: bool) -> list[_Station]:
    """A `height` may be the heading of a column."""
    for key in table.given("to", "count"):
        raise table.error("applies only beside at", key)
    path = locate(table.text("file"), folder)
    chosen = table.table("columns").allow("x", "y", "z", "name")
    headings: dict[str, Any] = {role: chosen.text(role) for role in chosen.content}
    height = table.text("height") if isinstance(table.get("height"), str) else table.number("height")
    if is_flat or height is not None:
        headings["z"] = height if isinstance(height, str) else False
    with table.blamed("file"):
        stations = read_stations(path, **headings)
    notes += [f"{os.path.basename(path)}: {note}" for note in stations.notes]
    if height is None and not is_flat and stations.positions.shape[1] == 2:
        raise table.error(
            f"{path} has no column z or elevation. Name it, as in columns = {{z = 'GPS'}}; or lay the stations on the "
            "ground with height = 0, or above it by a column, as in height = 'radar'",
            "file",
        )
    found = []
    for index, (at, own) in enumerate(zip(stations.positions.tolist(), stations.names, strict=True)):
        name = (prefix or "") + own if own else prefix and f"{prefix}{index}"
        found.append(_Station(at[:2], name, at[2]) if isinstance(height, str) else _Station(at, name, height))
    return found
