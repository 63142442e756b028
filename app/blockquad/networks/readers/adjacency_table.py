"""Tell a dense adjacency table from an edge list that has as many lines as columns."""

from __future__ import annotations

import unicodedata

import numpy as np

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.networks.graph import Graph
from blockquad.networks.readers.edge_layout import node_columns
from blockquad.readers.cells import is_default_header
from blockquad.readers.limits import check_size
from blockquad.readers.matrices.meaning import is_clearly_abaqus, is_index, is_symmetric
from blockquad.readers.matrices.number_table import NumberTable, read_table
from blockquad.readers.matrices.table_layout import TableLayout, find_table

_WIDEST_EDGE_LIST = 10  # columns; a wider square of numbers is an adjacency table, whatever they are
_AS_EDGES = "if it is an edge list, name its --columns"


def read_adjacency_table(path: str, weighted: bool, notes: list[str]) -> Graph | None:
    """None if the file is an edge list; if that is a guess, adds to the `notes`."""
    layout = find_table(path)
    if layout is None or layout.width < 2 or (len(node_columns(layout.headings)) == 2 and not layout.indexed):
        return None
    if _may_be_square(layout):
        table = read_table(layout, layout.width)
        if table.values.shape[0] == table.values.shape[1] and _is_adjacency(table, notes):
            return _graph(table, weighted)
    _refuse_other_matrices(layout)
    return None


def _may_be_square(layout: TableLayout) -> bool:
    """Whether the first rows fit a square of numbers. A fault in a wide one is left for its reader to name."""
    height = len(layout.rows)
    if height - is_default_header(layout.rows[0]) > layout.width or (layout.whole and height < layout.width):
        return False
    gaps = np.isnan(layout.corner())
    if layout.width > _WIDEST_EDGE_LIST:
        return not gaps.all(axis=0).any()
    even = all(len(row) == layout.width for row in layout.rows)
    return (even and not gaps.any()) or (bool(layout.headings) and layout.indexed and layout.width > 3)


def _is_adjacency(table: NumberTable, notes: list[str]) -> bool:
    values = table.values
    size = len(table.values)
    layout = table.layout
    if table.names:
        same = sorted(table.names) == sorted(layout.headings)
        if same and not (is_default_header(table.names) and size <= 3):
            return True
        if not same and size <= 3:
            return False
    hollow = not values.diagonal().any()
    symmetric = is_symmetric(values)
    binary = bool(np.isin(values, (0, 1)).all())
    fractions = not is_index(np.abs(values[:, :2])).all()
    if size == 2:
        dense = hollow and symmetric and (fractions or bool(table.names))
        possible = hollow
    elif size == 3:
        dense = (hollow and symmetric and all(values.any(axis=1))) or (fractions and (hollow or symmetric))
        possible = hollow or symmetric or binary
    else:
        dense = hollow or symmetric or binary or size > _WIDEST_EDGE_LIST
        possible = True
    if possible and not dense:
        notes.append(
            f"read {size} lines of {size} numbers as edges; if they are an adjacency table, save it as a matrix file"
        )
    return dense


def _graph(table: NumberTable, weighted: bool) -> Graph:
    values = table.in_order()
    path = table.layout.path
    size = len(values)
    check_size(path, size, size, np.count_nonzero(values))
    given = [unicodedata.normalize("NFC", name) for name in table.names or table.layout.headings]
    labels = given or list(map(str, range(size)))
    if len(set(labels)) != size or not all(labels):
        raise InputError(f"{path}: the {size} nodes of an adjacency table need a name each, and no two the same")
    sources, targets = np.nonzero(values)
    weights = values[sources, targets]
    unusable = ~(np.isfinite(weights) & (weights > 0)) if weighted else np.isnan(weights)
    if (at := first_nonzero(unusable & (sources != targets))) is not None:
        raise table.error(
            sources[at],
            f"{weights[at]:g} is no weight, which must be finite and not negative; to read a matrix, give --rows",
        )
    note = f"read a {size:,} × {size:,} adjacency table{'' if given else ', whose nodes count from 0'}; {_AS_EDGES}"
    return Graph.from_edges(sources, targets, weights if weighted else None, labels, (*table.notes, note))


def _refuse_other_matrices(layout: TableLayout) -> None:
    if layout.width < 4 or len(layout.rows) < 3:
        return
    corner = layout.corner()
    if layout.width == 5 and is_clearly_abaqus(corner):
        raise InputError(f"{layout.path}: is a matrix in Abaqus's form, so give --rows; {_AS_EDGES}")
    mostly_empty = 2 * np.count_nonzero(~corner[:, :2].any(axis=1)) > len(corner)
    bare = not layout.headings and not layout.indexed
    block = corner[: corner.shape[1], : len(corner)]
    known = np.isfinite(block) & np.isfinite(block.T)
    block = np.where(known, block, 0)
    mirrored = known.mean() > 0.75 and block.any() and is_symmetric(block) and not block.diagonal().any()
    if mirrored or (bare and (mostly_empty or np.isin(corner[:, :2], (0, 1)).all())):
        raise InputError(
            f"{layout.path}: looks like an adjacency table, but is not {layout.width:,} full rows of "
            f"{layout.width:,} numbers; {_AS_EDGES}"
        )
