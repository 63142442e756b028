"""Read a graph from an edge list in SNAP, KONECT or CSV form, or from any matrix file."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from itertools import count

import numpy as np

from blockquad.errors import InputError
from blockquad.formats.decimals import NumberReader, parse_number
from blockquad.formats.detect import file_format, split_spec
from blockquad.formats.edge_layout import Layout, find_layout
from blockquad.formats.limits import check_size
from blockquad.formats.matrices import read_matrix
from blockquad.formats.table import COMMENT, Column, Rows, excerpt, split_rows
from blockquad.formats.text import first_lines, read_utf8
from blockquad.operators.graph import Graph, counted, whole

_IGNORE_WEIGHTS = "to ignore the weights, set weighted = false"
_NETWORKX_DATA = re.compile(rb" \{(?:'weight': ([^,{}\n]+))?\}$", re.MULTILINE)
_BIPARTITE = re.compile(rb"\s*% *bip\b")
_DECLARED_EDGES = re.compile(
    rb"^# Nodes: \d+ Edges: (\d{1,18})|\A% *(?:sym|asym|bip)\b.*\n% *(\d{1,18}) ", re.MULTILINE
)


def read_graph(spec: str, *, weighted: bool = True, columns: Sequence[str | int] | str | None = None) -> Graph:
    """Read an undirected graph. An edge listed several times, either way round, counts once, at its largest weight.

    `columns` gives the source, target and optional weight columns of an edge list, by heading or by number from 1.
    The nodes of a matrix are labelled from 1.
    """
    path, name = split_spec(spec)
    found = file_format(path, name)
    if found == "problem":
        raise InputError(f"{path}: is a problem file, not an edge list or a matrix")
    if found == "text":
        return _read_edge_list(path, weighted, columns.split(",") if isinstance(columns, str) else columns)
    if columns is not None:
        raise InputError(f"{spec}: is a matrix, and only an edge list has columns to choose; leave out 'columns'")
    return _read_adjacency(spec, weighted)


def _read_adjacency(spec: str, weighted: bool) -> Graph:
    file = read_matrix(spec)
    size, width = file.matrix.shape
    if size != width:
        raise InputError(f"{spec}: the matrix is {size} × {width}, not square as a graph's adjacency matrix must be")
    check_size(spec, size, size, file.matrix.nnz + 2 * size)  # a label costs as much as two entries
    file.matrix.eliminate_zeros()
    entries = file.matrix.tocoo()
    for at in np.flatnonzero(~_is_weight(entries.data) & (entries.row != entries.col) & weighted)[:1]:
        raise InputError(
            f"{spec}: the edge from node {entries.row[at] + 1} to {entries.col[at] + 1} has the weight "
            f"{entries.data[at]:g}, but a weight must be finite and not negative; {_IGNORE_WEIGHTS}"
        )
    weights = entries.data if weighted else None
    return Graph.from_edges(entries.row, entries.col, weights, list(map(str, range(1, size + 1))), file.notes)


def _read_edge_list(path: str, weighted: bool, columns: Sequence[str | int] | None) -> Graph:
    text, guessed = read_utf8(path)
    if _NETWORKX_DATA.search(first_lines(text)):
        text = _NETWORKX_DATA.sub(lambda data: b" " + data[1] if data[1] else b"", text)
    start = first_lines(text)
    layout = find_layout(path, start, weighted=weighted, columns=columns)
    notes = list(layout.notes)
    if layout.header is not None and (again := f"\n{layout.header}\n".encode()) in text:
        text = text.replace(again, b"\n\n")  # files that were joined repeat their header
    nodes, numbers, weights = (
        _Nodes(),
        NumberReader(f"; name the weights' column in 'columns' or, {_IGNORE_WEIGHTS}"),
        [],
    )
    for rows in split_rows(path, text, separator=layout.separator, line=layout.first_line, comment=layout.comment):
        _check_widths(rows, layout)
        nodes.add(rows.column(layout.source), rows.column(layout.target))
        if layout.weight is not None:
            weights.append(_read_weights(rows.column(layout.weight), numbers))
    if nodes.named and layout.comment is COMMENT and (tagged := len(re.findall(rb"\n#\w", text))):
        notes.append(f"skipped {counted(tagged, 'line')} starting with # as comments; quote a label that starts so")
    del text
    numbers.finish()
    if not nodes.edges:
        raise InputError(f"{path}: holds no edges")
    ends, labels = nodes.numbered()
    declared = _DECLARED_EDGES.search(start[:4096])
    if declared and (expected := int(declared[1] or declared[2])) > nodes.edges:
        notes.append(f"the header declares {expected:,} edges, but {nodes.edges:,} are listed: is the file cut short?")
    if nodes.named:
        notes += _doubts(layout, ends, labels)
    if guessed and not all(map(str.isascii, labels)):
        notes.append(
            "the file is not Unicode, so its labels were read as Windows-1252; if they look wrong, save as UTF-8"
        )
    if _BIPARTITE.match(start):
        ends, labels = _two_sides(ends, labels)
        notes.append(
            "the graph is bipartite: the first column's nodes are called L1, L2, ..., the second's R1, R2, ..."
        )
    return Graph.from_edges(ends[0], ends[1], np.concatenate(weights) if weights else None, labels, notes)


def _check_widths(rows: Rows, layout: Layout) -> None:
    """A field too many is often a name with a separator in it, which would shift the columns."""
    needed = max(layout.source, layout.target, layout.weight or 0) + 1
    rows.require(needed, None, f"at least {needed}: two nodes{'' if layout.weight is None else ' and a weight'}")
    if rows.counts.max() > layout.width:
        plain = layout.weight is None and layout.width > 2 and rows.column(layout.target).integers() is not None
        if not plain:
            rows.require(
                0,
                layout.width,
                f"{layout.width} like the header or the other rows; quote a field that holds a separator",
            )


def _read_weights(column: Column, numbers: NumberReader) -> np.ndarray:
    weights = numbers.read(column)
    for row in np.flatnonzero(~_is_weight(weights))[:1]:
        raise column.error(row, f"is no weight, which must be finite and not negative; {_IGNORE_WEIGHTS}")
    return weights


def _is_weight(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values >= 0)


class _Nodes:
    """Collects the ends of the edges: as integers while all labels are plain ones, and by name from then on."""

    def __init__(self) -> None:
        self.edges = 0
        self._blocks: list[np.ndarray] = []  # each 2 × edges
        self._names: defaultdict[bytes, int] | None = None

    @property
    def named(self) -> bool:
        return self._names is not None

    def add(self, *columns: Column) -> None:
        self.edges += len(columns[0].lines)
        if self._names is None:
            sources, targets = (column.integers() for column in columns)
            if sources is not None and targets is not None:
                block = np.stack((sources, targets))
                self._blocks.append(block.astype(np.int32) if block.max() < 2**31 else block)
                return
            self._names = defaultdict(count().__next__)
            self._blocks = [self._named([b"%d" % end for end in block.ravel().tolist()]) for block in self._blocks]
        for column in columns:
            for row in np.flatnonzero(column.starts == column.ends)[:1]:
                raise column.error(row, "is an empty node label; every edge needs two nodes")
        self._blocks.append(self._named(columns[0].fields() + columns[1].fields()))

    def numbered(self) -> tuple[np.ndarray, list[str]]:
        """The rows of the edges' ends (2 × edges), and the labels, in ascending order."""
        if self._names is not None:
            names = [unicodedata.normalize("NFC", name.decode().strip()) for name in self._names]
            if all(whole(name).isdecimal() for name in names):
                names = list(map(whole, names))
            labels = sorted(set(names))
            if all(map(str.isdecimal, labels)):
                labels.sort(key=len)
            row_of = dict(zip(labels, count()))
            return self._looked_up(np.array([row_of[name] for name in names], np.int32)), labels
        largest = max(int(block.max()) for block in self._blocks)
        if largest > 8 * self.edges:  # too sparse for a table
            values, rows = np.unique(np.concatenate(self._blocks, axis=1).ravel(), return_inverse=True)
            return rows.astype(np.int32).reshape(2, -1), list(map(str, values.tolist()))
        present = np.zeros(largest + 1, bool)
        for block in self._blocks:
            present[block.astype(np.intp)] = True
        labels = list(map(str, np.flatnonzero(present).tolist()))
        return self._looked_up(np.cumsum(present, dtype=np.int32) - 1), labels

    def _looked_up(self, rows: np.ndarray) -> np.ndarray:
        blocks, self._blocks = self._blocks, []
        for block in blocks:
            block[:] = rows.take(block)
        return np.concatenate(blocks, axis=1)

    def _named(self, fields: list[bytes]) -> np.ndarray:
        assert self._names is not None
        return np.fromiter(map(self._names.__getitem__, fields), np.int32, len(fields)).reshape(2, -1)


def _doubts(layout: Layout, ends: np.ndarray, labels: list[str]) -> list[str]:
    """Notes on labels that may not be what their author meant."""
    notes = []
    plain: dict[str, str] = {}
    for label in labels:
        if (
            twin := plain.setdefault(unicodedata.normalize("NFKC", label).casefold().strip(".").lstrip("0"), label)
        ) != label:
            notes.append(f"labels are kept as spelled, so {excerpt(twin)} and {excerpt(label)} are two nodes")
            break
    odd = [label for label in labels if not label.lstrip("-").isdecimal()]
    if 0 < len(odd) <= 3 and len(labels) > 2 * len(odd):
        notes.append(f"the labels are numbers, except for {', '.join(map(excerpt, odd))}")
    words = [row for row in ends[:, 0] if parse_number(labels[row]) is None]
    if words and layout.header is None and all(np.count_nonzero(ends == row) == 1 for row in words):
        first = " and ".join(excerpt(labels[row]) for row in ends[:, 0])
        notes.append(f"read line {layout.first_line} as an edge between {first}; if it is a header, give 'columns'")
    return notes


def _two_sides(ends: np.ndarray, labels: list[str]) -> tuple[np.ndarray, list[str]]:
    """KONECT numbers each side of a bipartite graph from 1."""
    (left, sources), (right, targets) = (np.unique(side, return_inverse=True) for side in ends)
    names = [f"L{labels[row]}" for row in left] + [f"R{labels[row]}" for row in right]
    return np.stack((sources, targets + len(left))), names
