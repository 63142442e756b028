"""Read a matrix from text that has no header to say what it is."""

from __future__ import annotations

import re
from functools import partial

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.readers.limits import check_records, check_size
from blockquad.readers.matrices import named_rows
from blockquad.readers.matrices.abaqus import read_abaqus
from blockquad.readers.matrices.detect import file_format, split_spec
from blockquad.readers.matrices.meaning import Meaning, is_symmetric, meaning_of, triplet_columns
from blockquad.readers.matrices.number_table import NumberTable, read_table
from blockquad.readers.matrices.stored import MatrixFile, Purpose
from blockquad.readers.matrices.table_layout import TableLayout, find_table
from blockquad.readers.matrices.triplets import first_index, read_triplets
from blockquad.readers.text import read_start

_AS_GRAPH = "to read an edge list, give --nodes"
_AS_NAMED_ROWS = "put the nodes' names in the first column, and only plain numbers such as -1.5 in the others"


def read_plain(path: str, purpose: Purpose) -> MatrixFile:
    """Read a dense table, a vector, triplets, or either of Abaqus's exports."""
    follows_operator = purpose.role in ("mass", "ports")
    layout = (
        find_table(path, partial(named_rows.heads_names, purpose=purpose)) if follows_operator else find_table(path)
    )
    if layout is None:
        check_records(path, read_start(path), 1)
        remedy = _AS_NAMED_ROWS if follows_operator else _AS_GRAPH
        raise InputError(
            f"{path}: holds no matrix: it has no Matrix Market banner or Harwell-Boeing header, and its lines are not "
            f"rows of real numbers, in which only the first column may hold text; {remedy}"
        )
    table = read_table(layout, purpose.size)
    if not follows_operator:
        return _read_by_position(table, purpose)
    table = named_rows.with_node_column(table, purpose)
    file = named_rows.read_by_name(table, purpose) or _read_by_position(table, purpose)
    doubts = (*file.doubts, *named_rows.doubts_on(table, purpose))
    return MatrixFile(file.matrix, tuple(dict.fromkeys(file.notes + doubts)), doubts)


def read_labels(path: str) -> list[str]:
    """The names of the rows of an operator's dense table, or else of its columns. Other text has none."""
    layout = find_table(path)
    if layout is None or not (layout.indexed or layout.headings) or triplet_columns(layout.headings):
        return []
    if len(layout.rows) > layout.width:
        return []
    table = read_table(layout)
    if meaning_of(table, Purpose("operator"))[0] != "dense":
        return []
    return table.names or ([] if named_rows.are_automatic(layout.headings) else layout.headings)


def _read_by_position(table: NumberTable, purpose: Purpose) -> MatrixFile:
    meaning, other = meaning_of(table, purpose)
    file = _read_dense(table, purpose) if meaning == "dense" else _read_entries(table, meaning, purpose)
    if other is None:
        return file
    return MatrixFile(file.matrix, (*file.notes, f"it could also be {other}; if so, save it in Matrix Market's form"))


def _read_entries(table: NumberTable, meaning: Meaning, purpose: Purpose) -> MatrixFile:
    """A mass lists only the unknowns that have one, so its numbering is that of the operator's file."""
    operator = _operator_layout(purpose)
    stiffness = _read_operator(operator, "abaqus") if operator is not None and operator.width == 5 else None
    if purpose.operator is not None and (meaning == "abaqus") != (stiffness is not None):
        by_node = table.layout.path if stiffness is None else purpose.operator
        by_row = purpose.operator if stiffness is None else table.layout.path
        raise InputError(
            f"{by_node} names its unknowns by node and dof, and {by_row} by number, so the mass cannot be lined up "
            "with the operator; export both in one form"
        )
    if meaning == "abaqus":
        return read_abaqus(table, stiffness)

    def operators_base() -> int | None:
        triplets = _read_operator(operator, "triplets") if operator is not None and operator.width == 3 else None
        return None if triplets is None else first_index(triplets)

    return read_triplets(table, purpose, operators_base)


def _operator_layout(purpose: Purpose) -> TableLayout | None:
    if purpose.operator is None:
        return None
    path, name = split_spec(purpose.operator)
    return find_table(path) if file_format(path, name) == "text" else None


def _read_operator(layout: TableLayout, meaning: Meaning) -> NumberTable | None:
    table = read_table(layout)
    return table if meaning_of(table, Purpose("operator"))[0] == meaning else None


def _read_dense(table: NumberTable, purpose: Purpose) -> MatrixFile:
    layout = table.layout
    values = table.in_order()
    notes = list(table.notes)
    height, width = values.shape
    if layout.sizes is not None:
        line, sizes = layout.sizes
        if tuple(map(int, sizes)) not in ((height, width), (height,), (height * width,)):
            raise InputError(
                f"{layout.path}, line {line}: has only {' '.join(sizes)}, which is neither a full row nor the size of "
                f"the {height:,} × {width:,} table below it"
            )
        notes.append(f"took line {line} for the matrix's size")
    if purpose.square and height != width and not (purpose.role == "mass" and min(height, width) == 1):
        hint = "write any decimal commas as points" if _may_hold_decimals(table) else _AS_GRAPH
        raise InputError(
            f"{layout.path}: is a table of {height:,} × {width:,} numbers: not square, as an operator or a mass must "
            f"be, and not triplets 'row column value' with whole indices; {hint}"
        )
    if _may_hold_decimals(table):
        if not is_symmetric(values) and not np.isin(values, (-1, 0, 1)).all():
            raise table.error(0, "its comma may part two columns or mark decimals; write the numbers with points")
        notes.append("took the commas to part two columns, and not to mark decimals")
    if values is not table.values:
        notes.append("put the columns in the order of the rows' names")
    if 1 == height < width:
        values = values.T
    check_size(layout.path, height, width, np.count_nonzero(values))
    shown = f"a vector of {values.size:,}" if values.shape[1] == 1 else f"a dense table of {height:,} × {width:,}"
    return MatrixFile(sp.csr_matrix(values), (*notes, f"read {shown} numbers"))


def _may_hold_decimals(table: NumberTable) -> bool:
    """Whether each line, such as `1,5`, may as well be one number."""
    layout = table.layout
    if layout.separator != "," or layout.width != 2 or layout.headings or layout.first_column:
        return False
    return all(re.fullmatch(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?", ",".join(row)) for row in layout.rows)
