"""Read the whole of a table of numbers, whatever they mean."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.readers import limits
from blockquad.readers.cells import is_default_header, refuse_totals
from blockquad.readers.decimals import NumberReader
from blockquad.readers.matrices.table_layout import TABLE_COMMENT, TableLayout
from blockquad.readers.table import Column, Rows, split_rows
from blockquad.readers.text import read_pieces
from blockquad.wording import counted

_NARROW = 8  # columns; up to here each is read by itself, which is faster for indices


@dataclass(frozen=True)
class NumberTable:
    """Row i of the two-dimensional `values` stands on line `lines[i]`, and is called `names[i]` if there are names."""

    layout: TableLayout
    values: np.ndarray
    lines: np.ndarray
    names: list[str]
    notes: tuple[str, ...]

    def error(self, row: int, complaint: str) -> InputError:
        return InputError(f"{self.layout.path}, line {self.lines[row]}: {complaint}")

    def without_first(self, meaning: str) -> NumberTable:
        layout = replace(self.layout, rows=self.layout.rows[1:])
        note = f"took line {self.lines[0]} for {meaning}"
        return NumberTable(layout, self.values[1:], self.lines[1:], self.names[1:], (*self.notes, note))

    def noted(self, note: str) -> NumberTable:
        return replace(self, notes=(*self.notes, note))

    def in_order(self) -> np.ndarray:
        """The values, with the columns in the order of the rows if both have the same names."""
        headings = self.layout.headings
        if headings == self.names or sorted(set(headings)) != sorted(self.names) or len(headings) != len(self.names):
            return self.values
        place = {heading: at for at, heading in enumerate(headings)}
        return self.values[:, [place[name] for name in self.names]]


def read_table(layout: TableLayout, rows_wanted: int | None = None) -> NumberTable:
    """All rows must be equally long. `rows_wanted` helps to tell headings that are numbers from a first row."""
    path = layout.path
    narrow = layout.width <= _NARROW
    numbers = NumberReader()
    memory = limits.memory_bytes()
    values = array("d")
    lines = array("q")
    names = list[bytes]()
    blocks = split_rows(
        path,
        read_pieces(path),
        separator=layout.separator,
        first_line=layout.first_line,
        comment=TABLE_COMMENT,
        wide=not narrow,
    )
    for block, starts, margin in (_by_columns if narrow else _by_rows)(blocks, layout, numbers):
        values.frombytes(block.tobytes())
        lines.frombytes(starts.astype(np.int64).tobytes())
        limits.check_numbers(path, len(values) + len(lines), memory)
        for column in margin[: len(margin) - layout.indexed]:
            if (row := first_nonzero(column.starts < column.ends)) is not None:
                raise column.error(row, "stands in a column that is empty in the first rows")
        names += margin[-1].fields() if layout.indexed else []
    numbers.finish()
    if not values:
        raise InputError(f"{path}: holds no numbers")
    if names:
        refuse_totals(path, lines[-1], names[-1].decode())
    matrix = np.asarray(values).reshape(len(lines), -1)
    table = NumberTable(layout, matrix, np.asarray(lines), [name.decode() for name in names], layout.notes)
    return _without_numbered_header(table, rows_wanted)


_Block = tuple[np.ndarray, np.ndarray, list[Column]]  # numbers, the line of each new row, and the columns before them


def _by_columns(blocks: Iterator[Rows], layout: TableLayout, numbers: NumberReader) -> Iterator[_Block]:
    first = layout.first_column
    width = layout.first_column + layout.width
    for rows in blocks:
        rows.require(width, width, f"{width} like the other rows")
        block = np.column_stack([numbers.read(rows.column(at)) for at in range(first, width)])
        yield block, rows.lines, [rows.column(at) for at in range(first)]


def _by_rows(blocks: Iterator[Rows], layout: TableLayout, numbers: NumberReader) -> Iterator[_Block]:
    """A long line goes on from one block into the next."""
    line = held = width = 0  # the last line, its fields so far, and those of the first line

    def check(number: int, count: int) -> int:
        if count <= layout.first_column or (width and count != width):
            expected = f"{width or layout.first_column + layout.width:,}"
            raise InputError(
                f"{layout.path}, line {number}: has {counted(count, 'field')}; expected {expected} like the other rows"
            )
        return count

    for rows in blocks:
        places = []
        starts = []
        for number, count in zip(rows.lines.tolist(), rows.counts.tolist(), strict=True):
            if number != line:
                width = check(line, held) if line else 0
                line = number
                held = 0
                starts.append(number)
            places.append(np.arange(held, held + count))
            held += count
        fields = rows.all_fields()
        place = np.concatenate(places)
        chosen = fields.where(place >= layout.first_column)
        block = numbers.read(chosen) if len(chosen.lines) else np.empty(0)
        yield block, np.array(starts), [fields.where(place == at) for at in range(layout.first_column)]
    if line:
        check(line, held)


def _without_numbered_header(table: NumberTable, rows_wanted: int | None) -> NumberTable:
    """pandas heads its columns 0, 1, 2, ..., and some programs put its length above a vector."""
    layout = table.layout
    (height, width) = table.values.shape
    below = table.values[1:]
    if height < 2 or layout.headings or layout.sizes or layout.indexed or height == rows_wanted:
        return table
    top = layout.rows[0]
    one_more = height - 1 == rows_wanted
    if width == 1:
        if one_more and top in (["0"], [str(rows_wanted)]):
            return table.without_first("a heading, or the vector's length")
        return table
    if not is_default_header(top) or layout.separator is None:
        return table
    square = height - 1 == width and (width != 3 or np.array_equal(below, below.T))
    if one_more or square or (height != width and all("." in "".join(row[-1:]) for row in layout.rows[1:])):
        return table.without_first("pandas' default headings")
    return table.noted(f"read line {table.lines[0]} as numbers; if it holds pandas' default headings, delete it")
