"""Work out from the start of a table of numbers how it is laid out: separator, titles, headings and row names."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from blockquad.readers import limits
from blockquad.readers.cells import (
    SAMPLE_ROWS,
    TITLE_ROWS,
    Row,
    are_numbers,
    cells,
    is_count,
    is_default_header,
    is_fraction,
    is_word,
    plain_heading,
    usual_width,
)
from blockquad.readers.decimals import parse_number
from blockquad.readers.table import COMMENT, declared_separator, excerpt, split_line
from blockquad.readers.text import numbered_lines, read_pieces

TABLE_COMMENT = re.compile(rb"^(?!#(?:N/A|NAME\?|[A-Z/0]+!))(?:%s|\*\*.*)" % COMMENT.pattern, re.MULTILINE)
"""With those of Abaqus, but not a spreadsheet's errors, such as #DIV/0!."""

_SAMPLE_BYTES = 1 << 17
_SEPARATORS = ("\t", ";", "|", None, ",")  # the first that fits best is taken
_INDEX = re.compile(r"|id|index|node|dof|unnamed\d+")


@dataclass(frozen=True)
class TableLayout:
    """Columns count from 0, and lines from 1."""

    path: str
    separator: str | None
    first_line: int
    first_column: int
    """Of the numbers. Before it stand empty columns, and then the names of the rows if it is `indexed`."""
    indexed: bool
    headings: list[str]
    """Of the columns of numbers, or none."""
    sizes: Row | None
    """A short line of whole numbers above the table."""
    rows: list[list[str]]
    """The numbers of the first rows, as they are spelled."""
    width: int
    whole: bool
    """Whether these are all the rows."""
    notes: tuple[str, ...]
    index_heading: str = ""
    """What stands above the names of the rows."""

    def corner(self) -> np.ndarray:
        """The first rows and columns, with NaN for what is missing or no number."""
        width = min(self.width, SAMPLE_ROWS)
        return np.array([[parse_number(field) for field in (row + [""] * width)[:width]] for row in self.rows], float)


def find_table(path: str, heads_names: Callable[[list[str]], bool] = lambda _: False) -> TableLayout | None:
    """None unless most of the first lines hold numbers.

    `heads_names` says of a line that it holds headings, the first of them above names, even if those are numbers.
    """
    lines, whole = _sample(path)
    separator = declared_separator(lines[0][1]) if lines else None
    if separator:
        lines = lines[1:]
    else:
        judged = [line[:2000] for _, line in lines[len(lines) > 2 :][-20:]]  # the first may hold the sizes
        separator = max(_SEPARATORS, key=lambda mark: sum(_fit(line, mark) for line in judged))
    rows = [(number, fields) for number, line in lines if (fields := split_line(line, separator))]
    body = [row for row in rows if _holds_numbers(row[1])]
    if not body or 2 * len(body) < len(rows) - TITLE_ROWS:
        return None
    margin = min(next(at for at, field in enumerate(fields) if field) for _, fields in body)
    rows, body = ([(number, fields[margin:] or fields) for number, fields in part] for part in (rows, body))
    later = body[len(body) > 1 :]
    width = usual_width(later)
    named = width > 1 and 2 * sum(map(is_word, cells(later, 0))) > len(later)

    indexed = named
    headings = list[str]()
    sizes = None
    notes = []
    skipped = 0
    index_heading = ""
    for number, fields in rows[: min(len(rows) - 1, TITLE_ROWS)]:
        first_is_quoted = dict(lines)[rows[skipped + 1][0]].startswith('"1"')  # as R writes the names of rows
        is_declared = len(fields) == width > 1 and not headings and heads_names(fields)
        if is_declared or _heads_an_index(fields, width, cells(rows[skipped + 1 :], 0), named or first_is_quoted):
            indexed = True
            headings = fields[1 - width :]
            index_heading = fields[0] if len(fields) == width else ""
        elif len(fields) == width and all(map(is_word, fields)) and not fields[0].startswith("#"):
            indexed = named
            headings = fields[named:]
            index_heading = fields[0] if named else ""
        elif _is_title(fields, width):
            indexed = named
            headings = []
        elif (
            not (sizes or headings)
            and width != len(fields) <= 2
            and all(re.fullmatch("[0-9]{1,30}", size) for size in fields)
        ):
            sizes = (number, fields)
            skipped = skipped + 1
            continue
        else:
            break
        notes.append(f"skipped line {number} as a title or header: {excerpt(' '.join(fields))}")
        skipped += 1
    if indexed:
        notes.append("took the first column for the names of the rows")
    numbers = [fields[indexed:] for _, fields in rows[skipped:]]
    start = (rows[skipped][0], margin + indexed)
    return TableLayout(
        path, separator, *start, indexed, headings, sizes, numbers, width - indexed, whole, tuple(notes), index_heading
    )


def _sample(path: str) -> tuple[list[tuple[int, str]], bool]:
    """The first lines that hold something, with their numbers, and whether they are all."""
    lines: list[tuple[int, str]] = []
    size = 0
    with closing(read_pieces(path)) as pieces:
        for number, line in numbered_lines(pieces):
            start = line[: limits.MAX_RECORD_BYTES]
            if TABLE_COMMENT.match(start) or not start.strip(b' \t,;"'):
                continue
            if len(lines) == SAMPLE_ROWS or (size > _SAMPLE_BYTES and len(lines) > 3):
                return lines, False
            lines.append((number, start.decode(errors="ignore").replace("\N{NO-BREAK SPACE}", " ")))
            size += len(start)
    return lines, True


def _fit(line: str, separator: str | None) -> float:
    """1 if the separator parts the line into numbers; a little less if the line is a single number."""
    fields = [field for field in split_line(line, separator) if field][:20]
    if not _holds_numbers(fields) or any(field[0] == "," or field[-1] in ",;" for field in fields):
        return 0
    if len(fields) == 1:
        return 0.9 if separator is None else 0.8
    return not are_numbers(fields[0].split()[1:]) or is_word(fields[0].split()[0])


def _holds_numbers(fields: list[str]) -> bool:
    """Whether the row starts with numbers, perhaps after a name."""
    filled = [field for field in fields[:SAMPLE_ROWS] if field]
    return are_numbers(filled[1:] or filled)


def _heads_an_index(fields: list[str], width: int, below: list[str], named: bool) -> bool:
    """Whether these are the headings of all but the first column, whose cells are `below` and name the rows."""
    if width < 2 or len(fields) not in (width, width - 1):
        return False
    corner = fields[0] if len(fields) == width else None
    headings = fields[1 - width :]
    if corner and not is_word(corner):
        return False
    # The first row of a symmetric matrix is its first column too, but seldom looks like names.
    like_names = len(set(headings)) == len(headings) and not any(
        is_fraction(name) or name[:1] == "-" for name in headings
    )
    if width > 2 and below and like_names and (headings[: len(below)] == below or sorted(headings) == sorted(below)):
        return True
    default = is_default_header(headings)
    if corner is None:
        return (named and all(map(is_word, headings))) or (default and is_count(below, [0]))
    if not corner and named:
        return True
    indexes = not corner or (_INDEX.fullmatch(plain_heading(corner)) is not None and is_count(below))
    return indexes and (default or all(map(is_word, headings)))


def _is_title(fields: list[str], width: int) -> bool:
    """A row of full width with a number or two mistyped is none."""
    filled = [field for field in fields[:SAMPLE_ROWS] if field]
    if fields[0].startswith("#"):  # a spreadsheet's error
        return False
    words = sum(map(is_word, filled))
    return 2 * words > len(filled) or (len(fields) != width and bool(filled) and is_word(filled[0]))
