"""Find the units of a table of stations: in its headings, in a row below them, or in a remark."""

from __future__ import annotations

import re

from blockquad.em.survey import units
from blockquad.em.survey.station_layout import COMMENT, StationLayout
from blockquad.errors import InputError
from blockquad.readers.cells import Row, plain_heading
from blockquad.readers.table import excerpt, split_line

_ON_COORDINATES = re.compile(
    r"\b(units?|coord\w*|crs|epsg|projection|nad ?\d+|state ?plane|x|eastings?|elevations?)\b", re.IGNORECASE
)
"""A remark with one of these words and a unit gives the unit of the coordinates."""


def metres_per_unit(
    path: str, text: str, layout: StationLayout, rows: list[Row], unit_rows: list[Row], notes: list[str]
) -> list[float]:
    """For each coordinate. `rows` are those of the stations. Adds to the `notes`."""
    first_station = rows[0][0]
    above = list(enumerate(text.split("\n", first_station)[: first_station - 1], 1))
    stated = _stated_units(path, layout, unit_rows + _commented_units(above, layout), notes)
    if None in stated:
        notes += _units_elsewhere(path, layout, above, rows, stated)
    return _metres(path, layout, stated, notes)


def _commented_units(above: list[tuple[int, str]], layout: StationLayout) -> list[Row]:
    """The comments between the headings and the stations that are rows of units."""
    rows = [
        (number, split_line(line.lstrip(" #%/!"), layout.separator))
        for number, line in above[layout.first_line - 1 :]
        if COMMENT.match(line.encode())
    ]
    return [(number, fields) for number, fields in rows if units.are_units(fields)]


def _stated_units(path: str, layout: StationLayout, unit_rows: list[Row], notes: list[str]) -> list[units.Unit | None]:
    """Of each coordinate, from its heading or from a row of units. Adds to the `notes`."""
    if not layout.headings:
        return [None] * len(layout.axes)
    stated = [
        units.of_heading(f"{path}, line {layout.first_line - 1}", layout.headings[at], notes) for at in layout.axes
    ]
    for line, fields in unit_rows:
        where = f"{path}, line {line}"
        cells = _under_columns(where, fields, layout)
        for index, at in enumerate(layout.axes):
            unit = units.of_cell(where, cells.get(at, ""))
            earlier = stated[index]
            if unit and earlier and unit != earlier:
                raise InputError(
                    f"{where}: has {unit.name} for {excerpt(layout.headings[at])}, which is already in "
                    f"{earlier.name}; give it one unit"
                )
            stated[index] = earlier or unit
    return stated


def _under_columns(where: str, fields: list[str], layout: StationLayout) -> dict[int, str]:
    """A row of units by column. Between blanks, the columns that have no unit may have no field."""
    if layout.separator is not None:
        return dict(enumerate(fields))
    fields = re.findall(r"[(\[][^)\]]*[)\]]|\S+", " ".join(fields))
    if len(fields) == layout.width:
        return dict(enumerate(fields))
    if len({units.of_cell(where, field) for field in fields} - {None}) <= 1:
        return dict.fromkeys(layout.axes, next((field for field in fields if units.of_cell(where, field)), ""))
    if len(fields) == len(layout.axes) == layout.width - ("name" in layout.columns):
        return dict(zip(sorted(layout.axes), fields, strict=True))
    raise InputError(f"{where}: has {len(fields)} units for {layout.width} columns; write - under a column without one")


def _units_elsewhere(
    path: str, layout: StationLayout, above: list[tuple[int, str]], rows: list[Row], stated: list[units.Unit | None]
) -> list[str]:
    """Refuse a unit that a title or a column gives, since it may not be every coordinate's. A mention gets a note."""
    heading_line = layout.first_line - 1 if layout.headings else None
    remarks = [(number, clause) for number, line in above if number != heading_line for clause in line.split("; ")]
    for at, heading in enumerate(layout.headings):
        if re.fullmatch(r"(xy|xyz|z|coord\w*|elev\w*|length)?(units?|uom)", plain_heading(heading)):
            cells = {fields[at]: number for number, fields in reversed(rows) if at < len(fields)}
            remarks += [(number, f"unit {cell}") for cell, number in cells.items() if units.are_units([cell])]
    notes = []
    for number, remark in remarks:
        unit = units.mentioned(remark)
        if unit is None or unit in stated:
            continue
        if _ON_COORDINATES.search(remark):
            raise InputError(
                f"{path}, line {number}: speaks of {unit.name}, but not every coordinate's heading has a unit; "
                f"head each with its own, as in 'x ({unit.symbol})' or 'x (m)'"
            )
        notes.append(f"line {number} speaks of {unit.name}, but coordinates with no unit are taken in metres")
    return notes


def _metres(path: str, layout: StationLayout, stated: list[units.Unit | None], notes: list[str]) -> list[float]:
    """The length of each coordinate's unit. Only the metre goes without saying. Adds to the `notes`."""
    converted = [(at, unit) for at, unit in zip(layout.axes, stated, strict=True) if unit and unit != units.METRE]
    bare = [at for at, unit in zip(layout.axes, stated, strict=True) if unit is None]
    for at, unit in converted:
        heading = excerpt(layout.headings[at])
        if bare and at != layout.columns.get("z"):
            other = layout.headings[bare[0]]
            raise InputError(
                f"{path}: {heading} is in {unit.name}, but {excerpt(other)} has no unit; "
                f"head it '{other} ({unit.symbol})' or '{other} (m)'"
            )
        notes.append(f"converted {heading} from {unit.name} to metres")
    if converted and bare:
        notes.append(f"took {' and '.join(excerpt(layout.headings[at]) for at in bare)} to be in metres")
    return [(unit or units.METRE).metres for unit in stated]
