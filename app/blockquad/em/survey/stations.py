"""A table of stations: their positions, and perhaps their names."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from blockquad.em.survey import units
from blockquad.em.survey.station_layout import COMMENT, StationLayout
from blockquad.em.survey.station_units import metres_per_unit
from blockquad.errors import InputError, warn
from blockquad.masks import first_nonzero
from blockquad.readers.cells import Row, are_numbers, is_count, plain_heading, refuse_totals
from blockquad.readers.decimals import NumberReader, parse_number
from blockquad.readers.table import Column, declared_separator, excerpt, split_line, split_rows
from blockquad.readers.text import read_text
from blockquad.wording import counted

HEADINGS = {
    "x": r"(utm)?(x|e|east|easting)(utm|coord|coordinate)?",
    "y": r"(utm)?(y|n|north|northing)(utm|coord|coordinate)?",
    "z": r"z|zcoord|zcoordinate|elev|elevation|rl",
    "name": r"((station|stn|site|point|receiver|rx|source|tx)(name|id|no|number)?|name|label|id)",
}
LINES_ABOVE = 60
"""The headings are looked for in so many lines."""
_SEPARATORS = ("\t", ";", "|", ",", None)
_FLIGHT_LINE = re.compile(r"(line|tie) +[\w.]+", re.IGNORECASE)
"""As Geosoft's XYZ files have between their rows."""
_USUAL_ENDING = re.compile(r"\s*(?:[(\[]([^)\]]*)[)\]]|[\s_/.-](?:in )?(m|masl|km|ft|feet|deg))\s*$", re.IGNORECASE)


@dataclass(frozen=True)
class Stations:
    """The rows of a station table, before they become sources or receivers."""

    positions: np.ndarray
    """k×3, or k×2 without z, in m."""
    names: tuple[str | None, ...]
    notes: tuple[str, ...]


def read_stations(
    path: str | Path,
    *,
    x: str | None = None,
    y: str | None = None,
    z: str | bool | None = None,
    name: str | None = None,
) -> Stations:
    """Read a table with the headings x, y and perhaps z and name, or easting, northing, elevation and station.

    A table with no headings is x y z, or name x y z. A unit in a heading, such as `Easting (ftUS)`, or in a row below
    the headings is converted to metres, and an unknown one is refused. Stations that share a name get a warning.

    Parameters
    ----------
    path : str or Path
    x, y, z, name : str, optional
        Other headings for these columns. `z=False` leaves z out.

    Returns
    -------
    Stations
        With `positions`, of shape (k, 3) or (k, 2) in m; their `names`; and `notes` on what was converted or assumed.

    Examples
    --------
    >>> import pathlib, blockquad as bq
    >>> _ = pathlib.Path("line.csv").write_text('''Station,Easting (km),Northing (km)
    ... A1,0.5,2''')
    >>> stations = bq.read_stations("line.csv")
    >>> print(stations.names, stations.positions)
    ('A1',) [[ 500. 2000.]]
    """
    text = read_text(path)
    chosen = {"x": x, "y": y, "z": z, "name": name}
    layout = _layout(str(path), text, {role: given for role, given in chosen.items() if given is not None})
    axes = layout.axes
    rows, unit_rows = _rows(str(path), text, layout, max(axes))
    numbers = NumberReader()
    lines = [line for line, _ in rows]
    columns = []
    for axis in axes:
        column = Column.of(str(path), [fields[axis].encode() for _, fields in rows], lines)
        columns.append(numbers.read(column))
        if (row := first_nonzero(~np.isfinite(columns[-1]))) is not None:
            raise column.error(row, "is no coordinate")
    numbers.finish()
    at = layout.columns.get("name")
    names = tuple((fields[at] or None) if at is not None and at < len(fields) else None for _, fields in rows)
    notes = [] if layout.headings else [f"has no headings, so its columns are taken as {', '.join(layout.columns)}"]
    metres = metres_per_unit(str(path), text, layout, rows, unit_rows, notes)
    for doubt in _shared_names(layout, names, lines):
        warn(f"{path}: {doubt}")
        notes.append(doubt)
    return Stations(np.column_stack(columns) * metres, names, (*notes, *_hidden(text, layout, axes)))


def _rows(path: str, text: str, layout: StationLayout, last: int) -> tuple[list[Row], list[Row]]:
    """Those of the stations, and any rows of units above them."""
    rows: list[Row] = []
    unit_rows: list[Row] = []
    for block in split_rows(
        path, [text.encode()], separator=layout.separator, first_line=layout.first_line, comment=COMMENT
    ):
        for index, line in enumerate(block.lines.tolist()):
            fields = [field.replace("\N{NO-BREAK SPACE}", " ") for field in block.row(index)]
            if fields == layout.headings or _FLIGHT_LINE.fullmatch(" ".join(fields)):
                continue
            if not rows and all(parse_number(field) is None for field in fields):
                unit_rows.append((line, fields))
                continue
            if any(fields == earlier for _, earlier in unit_rows):
                continue
            refuse_totals(path, line, next(filter(None, fields)))
            # Between blanks a missing field would move the others.
            if not (last + 1 if layout.separator else layout.width) <= len(fields) <= layout.width:
                hint = ""
                if len(fields) > layout.width:
                    hint = "; quote a field that holds the separator, such as a decimal comma"
                shown = excerpt((layout.separator or " ").join(fields))
                raise InputError(f"{path}, line {line}: {shown} has {len(fields)} of the {layout.width} columns{hint}")
            rows.append((line, fields))
    if not rows:
        raise InputError(f"{path}: has no stations below its headings")
    return rows, unit_rows


def _shared_names(layout: StationLayout, names: tuple[str | None, ...], lines: list[int]) -> list[str]:
    """Remarks on stations that share a name, and on columns that share the names' heading."""
    doubts = []
    if shared := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
        first, second, *_ = (line for line, name in zip(lines, names, strict=True) if name == shared[0])
        more = f", and {len(shared) - 1:,} more names are repeated" if len(shared) > 1 else ""
        doubts.append(f"lines {first} and {second} have the same name {excerpt(shared[0])}{more}; give each its own")
    if layout.headings and "name" in layout.columns:
        heading = layout.headings[layout.columns["name"]]
        if layout.headings.count(heading) > 1:
            doubts.append(f"several columns have the heading {excerpt(heading)}; the names are those of the first")
    return doubts


def _hidden(text: str, layout: StationLayout, axes: list[int]) -> list[str]:
    """A note if comments look like stations, whose names may merely start with #."""
    lines = [line for line in text.split("\n")[layout.first_line - 1 :] if line.lstrip(' \t"')[:1] in tuple("#%/!")]
    rows = (split_line(line.lstrip(" \t#%/!"), layout.separator) for line in lines)
    count = sum(len(fields) > max(axes) and are_numbers([fields[axis] for axis in axes]) for fields in rows)
    return [f"skipped {counted(count, 'station')} on lines that start as comments"] if count else []


def _layout(path: str, text: str, chosen: dict[str, str | bool]) -> StationLayout:
    filled = ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"'))
    lines = [(number, line[:10_000].replace("\N{NO-BREAK SPACE}", " ")) for number, line in islice(filled, LINES_ABOVE)]
    if not lines:
        raise InputError(f"{path}: is empty")
    declared = declared_separator(lines[0][1])
    separators: list[str | None] = [declared] if declared else list(_SEPARATORS)
    lines = lines[bool(declared) :]
    # A title may well mention x and y, so the headings are the last such line above the numbers.
    found = None
    for number, line in lines:
        if (
            found
            and any(_is_station(split_line(line, mark)) for mark in separators)
            and not COMMENT.match(line.encode())
        ):
            break
        for separator in separators:
            headings = split_line(re.sub(r"^\s*[#%/!]+ *(?![,;|\t])", "", _joined_units(line, separator)), separator)
            if all(_matches(headings, axis, chosen) for axis in "xy"):
                found = number, separator, headings
                break
    if found is None:
        return _without_headings(path, lines, separators, chosen)
    number, separator, headings = found
    return StationLayout(
        separator, number + 1, _roles(f"{path}, line {number}", headings, chosen), headings, len(headings)
    )


def _joined_units(line: str, separator: str | None) -> str:
    """Between blanks, a bracket and all its words belong to the heading before it."""
    if separator:
        return line
    return re.sub(r"\s*([(\[][^()\[\]]*[)\]])", lambda bracket: "_".join(bracket[1].split()), line)


def _is_station(fields: list[str]) -> bool:
    return sum(parse_number(field) is not None for field in fields) >= 2


def _matches(headings: list[str], role: str, chosen: dict[str, str | bool]) -> list[int]:
    """The columns that may have this role. A heading with a rarer unit counts only if no other fits."""
    pattern = re.escape(plain_heading(str(chosen[role]))) if role in chosen else HEADINGS[role]

    def fits(heading: str) -> bool:
        return re.fullmatch(pattern, plain_heading(heading)) is not None

    usual = [
        at for at, one in enumerate(headings) if fits(_USUAL_ENDING.sub("", one)) or (role in chosen and fits(one))
    ]
    if usual or role == "name":
        return usual
    return [at for at, one in enumerate(headings) if fits(units.without_unit(one))]


def _roles(where: str, headings: list[str], chosen: dict[str, str | bool]) -> dict[str, int]:
    columns = {}
    for role in (role for role in HEADINGS if chosen.get(role) is not False):
        found = _matches(headings, role, chosen)
        found = [at for at in found if role == "name" and plain_heading(headings[at]) == "name"] or found
        if len(found) > 1 and role != "name":
            both = " and ".join(excerpt(headings[at]) for at in found)
            raise InputError(
                f"{where}: {both} may each be {role}; choose one, as in columns = {{{role} = {headings[found[0]]!r}}}"
            )
        if role in chosen and not found:
            raise InputError(f"{where}: has no column {chosen[role]!r}; it has {excerpt(', '.join(headings))}")
        if found:
            columns[role] = found[0]
    return columns


def _without_headings(
    path: str, lines: list[tuple[int, str]], separators: list[str | None], chosen: dict[str, str | bool]
) -> StationLayout:
    advice = "; head its columns x, y, z and perhaps name, or give their headings in `columns`"
    lines = [(number, line) for number, line in lines if not COMMENT.match(line.encode())]
    if any(re.search(r"(?i)\b(lat|latitude)\b", line) for _, line in lines[:10]):
        raise InputError(f"{path}: has latitudes; project the stations to metres, such as UTM, and head them x and y")
    if any(given is not False for given in chosen.values()):
        raise InputError(f"{path}: has no line with the headings {chosen.get('x', 'x')!r} and {chosen.get('y', 'y')!r}")
    # With blanks between the fields, commas are decimal marks.
    for separator in sorted(separators, key=lambda mark: mark == ","):
        rows = [(number, split_line(line, separator)) for number, line in lines]
        body = [(number, fields) for number, fields in rows if _is_station(fields)]
        if not body or any(field.endswith(",") for _, fields in body for field in fields):
            continue
        width = len(body[0][1])
        if any(len(fields) == width for number, fields in rows if number < body[0][0]):
            break  # These are headings that we do not know.
        is_named = not are_numbers([fields[0] for _, fields in body])
        if width - is_named not in (2, 3) or (len(body) > 2 and is_count([fields[0] for _, fields in body])):
            break
        axes = list("xyz"[: 2 if chosen.get("z") is False else width - is_named])
        roles = ["name", *axes] if is_named else axes
        return StationLayout(separator, body[0][0], {role: at for at, role in enumerate(roles)}, [], width)
    raise InputError(f"{path}: cannot tell which of its columns are x and y{advice}")
