"""Line up a table of ports, receivers or masses with the operator, by the names of its nodes."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.names import integer_label
from blockquad.readers.cells import are_numbers, is_count, is_word, plain_heading
from blockquad.readers.decimals import parse_number
from blockquad.readers.matrices.meaning import is_index, triplet_columns
from blockquad.readers.matrices.number_table import NumberTable
from blockquad.readers.matrices.stored import MatrixFile, Purpose
from blockquad.readers.matrices.table_layout import TABLE_COMMENT
from blockquad.readers.table import excerpt, split_line
from blockquad.readers.text import numbered_lines, read_pieces
from blockquad.wording import counted

_NODE = re.compile(r"(node|bus|vertex|junction)(s|ids?|names?|labels?|no|nr|num|number|i|index)?|vertices")
_NAME = re.compile(r"names?|labels?")
_COUNTER = re.compile(r"|id|index|dof|unnamed\d+")
"""Headings above what may be names, or only the numbers of the lines."""
_PORT = re.compile(r"ports?|receivers?")
_SECOND_INDEX = re.compile(rf"j|col|column|dof|port|receiver|{_NODE.pattern}")
_VALUE = re.compile(r"v|val|values?|data|weight|current|load|mass")
_MOST_COMPARED = 20_000
"""A misspelt name is compared with so many labels."""


def heads_names(fields: list[str], purpose: Purpose) -> bool:
    """Whether a line holds headings, of which the first says that its column has names."""
    if not is_word(fields[0]) or _lists_entries(fields):
        return False
    if are_numbers(fields[1:]) and fields[0] in purpose.labels:  # a row for a node called "bus"
        return False
    heading = plain_heading(fields[0])
    if _PORT.fullmatch(heading):
        return are_numbers(fields[1:]) and len(fields) > 2
    return bool(heading) and any(pattern.fullmatch(heading) for pattern in (_NODE, _NAME, _COUNTER))


def are_automatic(names: Sequence[str]) -> bool:
    """Whether they only count, as 0, 1, 2 in pandas, or as V1, V2 in R."""
    return is_count([re.sub(r"^(V|X|Var|Column)(?=\d)", "", name) for name in names])


def with_node_column(table: NumberTable, purpose: Purpose) -> NumberTable:
    """With its rows named by a later column of numbers, if that is the one headed `node`."""
    layout = table.layout
    if _lists_entries(layout.headings):
        _check_entries(table, purpose)
        return table
    found = [at for at, heading in enumerate(layout.headings) if _NODE.fullmatch(plain_heading(heading))]
    has_names = bool(table.names) and not is_count(table.names)
    if len(found) != 1 or layout.width < 2 or has_names or layout.headings[found[0]] in purpose.labels:
        return table
    [at] = found
    if (row := first_nonzero(~is_index(table.values[:, at]))) is not None:
        raise table.error(row, f"{table.values[row, at]:g} is no node's number; put the nodes' names in column 1")
    headings = layout.headings[:at] + layout.headings[at + 1 :]
    return replace(
        table,
        layout=replace(layout, headings=headings, width=layout.width - 1, index_heading=layout.headings[at]),
        values=np.delete(table.values, at, axis=1),
        names=[str(int(number)) for number in table.values[:, at]],
    ).noted(f"took the column {excerpt(layout.headings[at])} for the names of the rows")


def read_by_name(table: NumberTable, purpose: Purpose) -> MatrixFile | None:
    """With a row for each of the operator's. None if the table names no nodes, so that its order counts."""
    layout = table.layout
    if purpose.size is None or not (table.names or layout.headings):
        return None
    if triplet_columns(layout.headings) or _lists_entries(layout.headings):
        return None
    rows = {_plain(label): row for row, label in enumerate(purpose.labels)}
    if _has_nodes_across(table, purpose, rows):
        names = layout.headings
        values = table.values.T

        def error(_: int, complaint: str) -> InputError:
            return InputError(f"{layout.path}, in the headings: {complaint}")

        file = _placed(values, names, error, purpose, rows, is_square=_is_whole_mass(table, purpose))
        return replace(file, notes=(*table.notes, "its columns are the nodes", *file.notes))
    if not table.names or _only_counts(table, purpose, rows) or _has_ports_down(table, purpose, rows):
        return None
    values = table.in_order()
    is_square = _is_whole_mass(table, purpose)
    if is_square and layout.headings and sorted(layout.headings) != sorted(table.names):
        heads_nodes = any(_row(heading, rows) is not None for heading in layout.headings)
        if heads_nodes and not are_automatic(layout.headings):
            raise InputError(f"{layout.path}: the columns of a mass need the same names as its rows")
    file = _placed(values, table.names, table.error, purpose, rows, is_square=is_square)
    reordered = ("put the columns in the order of the rows' names",) if values is not table.values else ()
    skipped = _check_skipped_lines(table, rows) if len(table.names) < purpose.size else []
    return replace(file, notes=(*table.notes, *reordered, *file.notes, *skipped), doubts=(*file.doubts, *skipped))


def doubts_on(table: NumberTable, purpose: Purpose) -> list[str]:
    """On names that may not mean what they were taken for."""
    doubts = []
    if (heading := _repeated(table.layout.headings)) and not _lists_entries(table.layout.headings):
        doubts.append(f"several columns have the name {excerpt(heading)}, and all were read; give each its own")
    if (name := _repeated(table.names)) and not triplet_columns(table.layout.headings) and purpose.labels:
        doubts.append(f"several rows have the name {excerpt(name)}, and all were read; give each its own")
    height, width = table.values.shape
    first = table.values[:, 0]
    is_unnamed = not table.names or (is_count(table.names) and _is_counter(table))
    has_row_for_each_node = height == len(purpose.labels) > 2 and not triplet_columns(table.layout.headings)
    if is_unnamed and has_row_for_each_node and width > 1 and is_index(first).all():
        numbers = {str(int(number)) for number in first}
        if numbers == set(purpose.labels):
            doubts.append("its first column has the nodes' labels, but was read as numbers; for names, head it 'node'")
    return doubts


def _lists_entries(headings: list[str]) -> bool:
    """Whether the headings are like `node, port, value`, with a line for each entry."""
    plain = [plain_heading(heading) for heading in headings]
    if len(plain) not in (3, 5) or not (_NODE.fullmatch(plain[0]) or plain[0] in ("dof", "index", "id")):
        return False
    return bool(_SECOND_INDEX.fullmatch(plain[1]) and _VALUE.fullmatch(plain[-1]))


def _check_entries(table: NumberTable, purpose: Purpose) -> None:
    """Triplets give the numbers of rows, which are not those of nodes unless the labels count up."""
    first, second, *_ = map(plain_heading, table.layout.headings)
    if table.layout.width == 3 and _NODE.fullmatch(first):
        are_nodes_rows = second != "dof" and (not purpose.labels or is_count(purpose.labels))
        if not are_nodes_rows:
            raise InputError(
                f"{table.layout.path}: lists entries by node, but triplets go by row; head them 'row, column, value' "
                "and give rows, or give each node one line, with its name first"
            )


def _check_skipped_lines(table: NumberTable, rows: dict[str, int]) -> list[str]:
    """A node that is not listed gets 0, so its line must not be lost as a title or a comment. Returns doubts."""
    layout = table.layout
    lines_read = set(table.lines.tolist())
    listed = {_row(name, rows) for name in table.names}
    doubts = []
    for number, line in numbered_lines(read_pieces(layout.path)):
        if number in lines_read:
            continue
        fields = split_line(line.decode(errors="ignore"), layout.separator)[max(layout.first_column - 1, 0) :]
        if len(fields) != 1 + layout.width:
            continue
        name, *values = fields
        row = _row(name, rows)
        if TABLE_COMMENT.match(line):
            if are_numbers(values):
                doubts.append(f"line {number} looks like a node's row, but was skipped as a comment")
        elif row is not None and row not in listed and not _NODE.fullmatch(plain_heading(name)):
            raise InputError(
                f"{layout.path}, line {number}: the node {excerpt(name)} has {excerpt(' '.join(values))} in place of "
                "numbers; correct that, or if these are headings, call the first one 'node'"
            )
    return doubts[:1]


def _is_whole_mass(table: NumberTable, purpose: Purpose) -> bool:
    """Whether it is a mass matrix, and not only its diagonal."""
    return purpose.role == "mass" and min(table.values.shape) > 1


def _is_counter(table: NumberTable) -> bool:
    return _COUNTER.fullmatch(plain_heading(table.layout.index_heading)) is not None


def _only_counts(table: NumberTable, purpose: Purpose, rows: dict[str, int]) -> bool:
    """Whether the rows' names merely number them, as pandas and R do."""
    if not is_count(table.names):
        return False
    is_complete = len(table.names) == purpose.size
    if not _is_counter(table):
        return not rows and not is_complete and table.layout.width == purpose.size
    are_labels = is_complete and all(_row(name, rows) is not None for name in table.names)
    return not are_labels or is_count(purpose.labels)


def _has_ports_down(table: NumberTable, purpose: Purpose, rows: dict[str, int]) -> bool:
    """Whether each row is a whole port, under a name of its own."""
    height, width = table.values.shape
    if height == purpose.size or width != purpose.size or _NODE.fullmatch(plain_heading(table.layout.index_heading)):
        return False
    is_declared = _PORT.fullmatch(plain_heading(table.layout.index_heading)) is not None
    return is_declared or all(_row(name, rows) is None for name in table.names)


def _has_nodes_across(table: NumberTable, purpose: Purpose, rows: dict[str, int]) -> bool:
    """Whether the headings name the nodes. Columns of ports may also be called after their nodes."""
    height, width = table.values.shape
    known = [_row(heading, rows) is not None for heading in table.layout.headings]
    if not any(known) or are_automatic(table.layout.headings) and not all(known):
        return False
    index_heading = plain_heading(table.layout.index_heading)
    if _PORT.fullmatch(index_heading):
        return True
    if not table.names or (_is_counter(table) and is_count(table.names)):
        if _is_whole_mass(table, purpose):
            return not table.names
        return height != purpose.size and (width == purpose.size or not are_automatic(table.layout.headings))
    return not _NODE.fullmatch(index_heading) and all(_row(name, rows) is None for name in table.names)


def _placed(
    values: np.ndarray,
    names: list[str],
    error: Callable[[int, str], InputError],
    purpose: Purpose,
    rows: dict[str, int],
    *,
    is_square: bool,
) -> MatrixFile:
    """Row i of `values` in the operator's row that is called `names[i]`, and likewise the columns if `is_square`."""
    size = purpose.size
    assert size is not None
    if is_square and values.shape[0] != values.shape[1]:
        raise error(0, f"has {values.shape[1]} columns of numbers; a mass has one, its diagonal, or one for each row")
    has_labels = bool(rows) and not (is_count(purpose.labels) and all(map(is_word, names)))
    doubts: tuple[str, ...] = ()
    is_count_of_rows = len(names) == size and is_count(names)
    if has_labels and is_count_of_rows and any(_row(name, rows) is None for name in names):
        places = np.arange(size)
        note = "the rows' numbers are not the operator's names for its nodes, so the rows were taken in their order"
        doubts = () if is_count(purpose.labels) else (note,)
    elif has_labels:
        places = _matched(names, error, purpose, rows)
        note = f"matched {counted(len(names), 'name')} to the operator's nodes"
        if len(names) < size:
            note += f", and took 0 at the other {size - len(names):,}"
    else:
        _check_order(names, error, size)
        places = np.arange(size)
        note = "the operator has no names to match those of the rows, so the rows were taken in their order"
        doubts = () if is_count(names) else (note,)
    entries = sp.coo_matrix(values)
    columns = places[entries.col] if is_square else entries.col
    shape = (size, size if is_square else values.shape[1])
    return MatrixFile(sp.csr_matrix((entries.data, (places[entries.row], columns)), shape=shape), (note,), doubts)


def _matched(
    names: list[str], error: Callable[[int, str], InputError], purpose: Purpose, rows: dict[str, int]
) -> np.ndarray:
    """The operator's row for each name."""
    if len(rows) < len(purpose.labels):
        twice = excerpt(_repeated(list(map(_plain, purpose.labels))) or "")
        raise error(0, f"its names cannot be matched, as the operator has the name {twice} twice; give each its own")
    places: dict[int, None] = {}
    for at, name in enumerate(names):
        row = _row(name, rows)
        if row is None:
            labels = purpose.labels
            close = difflib.get_close_matches(name, labels[:_MOST_COMPARED], n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"use its names, from {labels[0]!r} to {labels[-1]!r}"
            raise error(at, f"the operator has no node with the name {excerpt(name)}; {hint}")
        if row in places:
            raise error(at, f"the name {excerpt(name)} is there twice; list each node once")
        places[row] = None
    return np.array(list(places))


def _check_order(names: list[str], error: Callable[[int, str], InputError], size: int) -> None:
    """Without labels to match, the table must list every row once, and any numbers must ascend."""
    cause = "the operator has no names to match those of the rows"
    remedy = "list all its rows in their order, or use triplets 'row column value'"
    if len(names) != size:
        raise error(0, f"{cause}, and has {size:,} rows, not {len(names):,}; {remedy}")
    if name := _repeated(names):
        second = names.index(name, names.index(name) + 1)
        raise error(second, f"the name {excerpt(name)} is there twice; give each row its own, or leave the names out")
    if not are_numbers(names):
        return
    is_descending = np.diff(np.array([parse_number(name) for name in names])) < 0
    if (at := first_nonzero(is_descending)) is not None:
        raise error(at + 1, f"{cause}, and {names[at + 1]} follows {names[at]}; {remedy}")


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _row(name: str, rows: dict[str, int]) -> int | None:
    return rows.get(_plain(name), rows.get(integer_label(name)))


def _repeated(names: list[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if name and count > 1), None)
