"""Tell what a table of numbers means: a dense matrix, triplets, or the nodes and degrees of freedom of Abaqus."""

from __future__ import annotations

import re
from typing import Literal

import numpy as np

from blockquad.errors import InputError
from blockquad.readers.cells import plain_heading
from blockquad.readers.matrices.number_table import NumberTable
from blockquad.readers.matrices.stored import Purpose
from blockquad.readers.matrices.table_layout import TableLayout

Meaning = Literal["dense", "triplets", "abaqus"]

_ROW, _COLUMN = (re.compile(f"(?:{name})(?:s|ind|index|idx|id)?") for name in ("i|r|row", "j|c|col|column"))
_MOST_DOFS = 999
_MANY_ROWS = 20  # Among more, a few with bad indices are mistakes, and do not make the table dense.


def meaning_of(table: NumberTable, purpose: Purpose) -> tuple[Meaning, str | None]:
    """The meaning, and what else the table might have been if that took a guess."""
    values = table.values
    layout = table.layout
    height, width = values.shape
    if triplet_columns(layout.headings):
        return "triplets", None
    if table.names and sorted(table.names) == sorted(layout.headings):
        return "dense", None
    symmetric = height == width and is_symmetric(values)
    if width == 5 and purpose.role != "ports" and _is_abaqus(values):
        if symmetric:
            return "dense", "five entries in Abaqus's form"
        return "abaqus", "a dense 5 × 5 matrix" if height == 5 else None
    if width != 3 or not _mostly(is_index(values[:, :2]).all(axis=1)):
        return "dense", None
    if height == 1 and purpose.role in ("mass", "ports") and purpose.size in (None, 3):
        return "dense", "one triplet"
    start = values[:1000]
    repeats = len(np.unique(start[:, :2], axis=0)) < len(start)
    zeros = not start[:-1, 2].all()  # spconvert's last line may be a zero
    if height == 3 and not (layout.sizes and layout.sizes[1] not in (["3"], ["3", "3"])):
        return _three_by_three(table, symmetric, repeats or zeros)
    if purpose.square:
        return "triplets", None
    if height == purpose.size:
        unfit = repeats or zeros or values[:, :2].max() > height
        return ("dense", "triplets") if unfit else ("triplets", f"a dense {height:,} × 3 matrix")
    if purpose.size is None and repeats and (values[:, :2].max() <= 1 or np.count_nonzero(~start.any(axis=1)) > 1):
        return "dense", "triplets"
    return "triplets", None


def is_clearly_matrix(layout: TableLayout) -> bool:
    """Whether a table's first rows are those of a matrix, and unlike any edge list or adjacency table."""
    corner = layout.corner()
    if layout.width == 5 and is_clearly_abaqus(corner):
        return True
    if layout.width == 3:
        rows, columns, values = corner[:, triplet_columns(layout.headings) or [0, 1, 2]].T
        diagonal = set(rows[(rows == columns) & (values != 0)])
        covered = any(2 * len(diagonal) > len(set(side)) for side in (rows, columns))
        if covered and (values[rows != columns] < 0).any() and is_index(rows).all() and is_index(columns).all():
            return True
    square = len(corner) == layout.width if layout.whole else len(corner) < layout.width
    block = corner[:, : len(corner)]
    if not square or layout.width < 2 or not is_symmetric(block) or not block.diagonal().all():
        return False
    return layout.width > 3 or bool((block < 0).any())


def is_clearly_abaqus(values: np.ndarray) -> bool:
    """Whether most unknowns that start a row of five columns, or most of those that follow, have a diagonal entry."""
    if len(values) < 2 or not _is_abaqus(values):
        return False
    diagonal = {tuple(row[:2]) for row in values if (row[:2] == row[2:4]).all()}
    return any(2 * len(diagonal) > len(set(map(tuple, values[:, at : at + 2]))) for at in (0, 2))


def triplet_columns(headings: list[str]) -> list[int] | None:
    """The columns of the rows, the columns and the values, if the headings name the first two."""
    found = [at for name in (_ROW, _COLUMN) for at, text in enumerate(headings) if name.fullmatch(plain_heading(text))]
    return [*found, 3 - sum(found)] if len(headings) == 3 and len(found) == 2 else None


def is_index(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values < 2**53) & (values == np.floor(values))


def is_abaqus_entry(values: np.ndarray) -> np.ndarray:
    """For each row, whether it starts with two pairs of a node and a degree of freedom."""
    nodes = np.abs(values[:, 0:4:2])
    dofs = values[:, 1:4:2]
    return (is_index(nodes) & (nodes >= 1) & (nodes < 2**31) & is_index(dofs) & (dofs >= 1) & (dofs <= _MOST_DOFS)).all(
        1
    )


def is_symmetric(values: np.ndarray) -> bool:
    """To the six digits that a file may have."""
    return values.shape[0] == values.shape[1] and bool(np.isclose(values, values.T, rtol=1e-5, atol=0).all())


def _is_abaqus(values: np.ndarray) -> bool:
    return _mostly(is_abaqus_entry(values)) and bool((values[:, :2] == values[:, 2:4]).all(axis=1).any())


def _mostly(valid: np.ndarray) -> bool:
    return bool(valid.all() or (len(valid) > _MANY_ROWS and valid.mean() > 0.99 - 1 / len(valid)))


def _three_by_three(table: NumberTable, symmetric: bool, odd_as_triplets: bool) -> tuple[Meaning, str]:
    rows, columns, values = table.values.T
    full_diagonal = set(rows[(rows == columns) & (values != 0)]) == {*rows, *columns}
    if symmetric and full_diagonal and not odd_as_triplets:
        raise InputError(
            f"{table.layout.path}: may be a dense 3 × 3 matrix or three triplets; put the line 'row column value' "
            "above triplets, or save the matrix in Matrix Market's form"
        )
    declares = values[0] == 2 and (table.values[0, :2] >= table.values[1:, :2]).all() and values[1:].all()
    if symmetric or (odd_as_triplets and not declares):
        return "dense", "three triplets"
    return "triplets", "a dense 3 × 3 matrix"
