"""Triplets `row column value` with no banner, as for MATLAB's spconvert and in Abaqus's COORDINATE form."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.readers.limits import check_size
from blockquad.readers.matrices.entries import assembled, is_one_triangle, mirrored
from blockquad.readers.matrices.meaning import is_index, triplet_columns
from blockquad.readers.matrices.number_table import NumberTable
from blockquad.readers.matrices.stored import MatrixFile, Purpose

_Shape = tuple[int, int]


def read_triplets(table: NumberTable, purpose: Purpose, operators_base: Callable[[], int | None]) -> MatrixFile:
    """`operators_base` gives the first index of the operator's triplets, and is asked only for a mass that is short."""
    table, shape = _declared_shape(table)
    rows, columns, values = _entries(table)
    base = first_index(table)
    if shape is None and purpose.role == "mass" and base and max(rows.max(), columns.max()) < (purpose.size or 0):
        if (known := operators_base()) is None:
            raise InputError(
                f"{table.layout.path}: lists neither the first nor the last of the operator's {purpose.size:,} rows if "
                "it counts from 0, and not the last if from 1; start it with the line 'rows columns entries'"
            )
        base = known
    rows = rows.astype(np.int64) - base
    columns = columns.astype(np.int64) - base
    if shape is None:
        shape = _needed_shape(int(rows.max()) + 1, int(columns.max()) + 1, purpose)
    if (at := first_nonzero((rows >= shape[0]) | (columns >= shape[1]))) is not None:
        entry = f"({rows[at] + base}, {columns[at] + base})"
        raise table.error(at, f"the entry {entry}, counted from {base}, is outside the {shape[0]} × {shape[1]} matrix")
    triangle = purpose.role != "ports" and shape[0] == shape[1] and is_one_triangle(rows, columns)
    check_size(table.layout.path, *shape, len(values), mirrored=triangle)
    notes = [*table.notes, f"read triplets (row, column, value) of a {shape[0]:,} × {shape[1]:,} matrix, from {base}"]
    listed = values != 0  # so that spconvert's last line is no repeat
    matrix = assembled(rows[listed], columns[listed], values[listed], shape, notes)
    if triangle:
        matrix = mirrored(matrix, 1, notes)
    matrix.eliminate_zeros()
    return MatrixFile(matrix, tuple(notes))


def first_index(table: NumberTable) -> int:
    """0 if any index is, else 1."""
    return int(all(side.all() for side in _entries(table)[:2]))


def _entries(table: NumberTable) -> list[np.ndarray]:
    parts = [table.values[:, at] for at in triplet_columns(table.layout.headings) or range(3)]
    for axis, indices in zip(("row", "column"), parts, strict=False):
        if (at := first_nonzero(~is_index(indices))) is not None:
            raise table.error(at, f"{indices[at]:g} is no {axis} index, which is a whole number from 0 or from 1")
    return parts


def _declared_shape(table: NumberTable) -> tuple[NumberTable, _Shape | None]:
    """A line of sizes is `rows columns entries`, `rows columns`, `order entries` or `order`."""
    rows, columns, values = _entries(table)
    if table.layout.sizes is not None:
        line, sizes = table.layout.sizes
        height = int(sizes[0])
        width = int(sizes[-1])
        shape = (height, height if width == len(values) and columns.max() <= height else width)
        check_size(f"{table.layout.path}, line {line}", *shape, len(values))
        return table.noted(f"took line {line} for the matrix's size"), shape
    listed = len(values) - 1
    if not listed or not is_index(values[0]) or not values[0] or table.layout.headings:
        return table, None
    if rows[0] < max(rows[1:].max(), 1) or columns[0] < max(columns[1:].max(), 1):
        return table, None
    plain = all(field.isdecimal() for field in table.layout.rows[0])
    again = bool(((rows[1:] == rows[0]) & (columns[1:] == columns[0])).any())
    rising = listed > 1 and any((np.diff(side[1:]) >= 0).all() and side[1] < side[-1] for side in (rows, columns))
    if values[0] == listed and (plain or again or rising):
        return table.without_first("the numbers of rows, columns and entries"), (int(rows[0]), int(columns[0]))
    if plain and (rising or again):
        raise table.error(
            0,
            f"seems to declare {values[0]:,.0f} entries, but {listed:,} follow, so the file may be cut short; "
            "if the line is an entry, put the line 'row column value' above it",
        )
    return table, None


def _needed_shape(height: int, width: int, purpose: Purpose) -> _Shape:
    if purpose.square:
        order = max(height, width, purpose.size or 0)
        return order, order
    if purpose.size is not None and width != purpose.size:  # else the ports may be stored as rows
        return max(height, purpose.size), width
    return height, width
