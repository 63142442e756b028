"""Read a graph from an edge list in SNAP, KONECT, NetworkX or CSV form, an adjacency table or a matrix file."""

from __future__ import annotations

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.networks.graph import Graph
from blockquad.networks.readers.adjacency_table import read_adjacency_table
from blockquad.networks.readers.edge_ends import EdgeEnds
from blockquad.networks.readers.edge_layout import KONECT, Layout, comment_pattern, find_layout
from blockquad.networks.readers.networkx_lines import NetworkxEdges, is_networkx
from blockquad.readers.cells import refuse_totals
from blockquad.readers.decimals import NumberReader, parse_number
from blockquad.readers.limits import check_edges, check_size, memory_bytes
from blockquad.readers.matrices.detect import file_format, split_spec
from blockquad.readers.matrices.read import read_matrix
from blockquad.readers.table import COMMENT, Column, Rows, excerpt, split_rows
from blockquad.readers.text import read_pieces, read_start
from blockquad.wording import counted

_IGNORE_WEIGHTS = "to ignore the weights, set weighted = false"
_BIPARTITE = re.compile(rb"\s*% *bip\b")
_DECLARED_EDGES = re.compile(
    rb"^# Nodes: \d+ Edges: (\d{1,18})|\A% *(?:sym|asym|bip)\b.*\n% *(\d{1,18}) ", re.MULTILINE
)


def read_graph(spec: str, *, weighted: bool = True, columns: Sequence[str | int] | str | None = None) -> Graph:
    """Read an undirected graph from an edge list, an adjacency table or a matrix file.

    An edge that is listed several times, either way round, counts once, with its largest weight. The nodes of a matrix
    file are labelled from 1, and those of an adjacency table by its headings or from 0.

    Parameters
    ----------
    spec : str
        A path, or `file.mat:NAME` or `file.npz:NAME`.
    weighted : bool, default True
        False gives every edge the weight 1.
    columns : sequence of str or int, optional
        The source, target and optional weight columns of an edge list, by heading or by number from 1.

    Returns
    -------
    Graph
        With its `adjacency` of shape (n, n), its `labels`, and `notes` on what was merged or dropped. Its
        `ports(labels)` and `pairs(pairs)` give B, and `rows(labels)` the nodes' rows.

    Examples
    --------
    >>> import pathlib, blockquad as bq
    >>> _ = pathlib.Path("path.txt").write_text('''a b
    ... b c''')
    >>> graph = bq.read_graph("path.txt")
    >>> graph.labels, graph.edges
    (('a', 'b', 'c'), 2)
    """
    path, name = split_spec(spec)
    found = file_format(path, name)
    if found == "problem":
        raise InputError(f"{path}: is a problem file, not an edge list or a matrix")
    if found == "text":
        return _read_text(path, weighted, columns.split(",") if isinstance(columns, str) else columns)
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
    if (at := first_nonzero(~_is_weight(entries.data) & (entries.row != entries.col) & weighted)) is not None:
        raise InputError(
            f"{spec}: the edge from node {entries.row[at] + 1} to {entries.col[at] + 1} has the weight "
            f"{entries.data[at]:g}, but a weight must be finite and not negative; {_IGNORE_WEIGHTS}"
        )
    weights = entries.data if weighted else None
    return Graph.from_edges(entries.row, entries.col, weights, list(map(str, range(1, size + 1))), file.notes)


def _read_text(path: str, weighted: bool, columns: Sequence[str | int] | None) -> Graph:
    start = read_start(path)
    notes = list[str]()
    seen = Counter[str]()
    comment = comment_pattern(start)
    layout = None
    if is_networkx(start, comment):
        networkx = NetworkxEdges(path, weighted=weighted, columns=columns)
        ends, weights = _collect(path, networkx.blocks(_tidy_pieces(path, None, comment, seen), comment))
        notes = networkx.notes()
        weights = weights if networkx.weighted else None
    else:
        may_be_table = columns is None and not KONECT.match(start) and not _DECLARED_EDGES.search(start[:4096])
        if may_be_table and (graph := read_adjacency_table(path, weighted, notes)):
            return graph
        layout = find_layout(path, start, weighted=weighted, columns=columns)
        ends, weights = _collect(path, _blocks(path, layout, seen))
        notes += layout.notes

    sources, targets, labels = ends.numbered()
    declared = _DECLARED_EDGES.search(start[:4096])
    if declared and (expected := int(declared[1] or declared[2])) > len(ends):
        notes.append(f"the header declares {expected:,} edges, but {len(ends):,} are listed: is the file cut short?")
    if ends.named:
        notes += _label_notes(labels, seen) + (_first_row_notes(layout, sources, targets, labels) if layout else [])
    elif weights is not None and layout and not declared and np.count_nonzero(sources == targets) == len(labels):
        notes.append("read as a graph, though it has a diagonal like a matrix's triplets; for a matrix, give --rows")
    if _BIPARTITE.match(start):
        sources, targets, labels = _two_sides(sources, targets, labels)
        notes.append("the graph is bipartite: the first column's nodes are called L1, L2, ... and the second's R1, ...")
    return Graph.from_edges(sources, targets, weights, labels, notes)


def _collect(path: str, blocks: Iterator[list[Column]]) -> tuple[EdgeEnds, np.ndarray | None]:
    """The ends and the weights, from columns of sources, targets and perhaps weights."""
    ends = EdgeEnds()
    weights = array("d")
    memory = memory_bytes()
    numbers = NumberReader(f"; name the weights' column in 'columns' or, {_IGNORE_WEIGHTS}")
    for sources, targets, *more in blocks:
        ends.add(sources, targets)
        check_edges(path, len(ends), memory)
        if more:
            weights.frombytes(_read_weights(more[0], numbers).tobytes())
    numbers.finish()
    if not len(ends):
        raise InputError(f"{path}: holds no edges")
    return ends, np.asarray(weights) if weights else None


def _blocks(path: str, layout: Layout, seen: Counter[str]) -> Iterator[list[Column]]:
    pieces = _tidy_pieces(path, layout.header, layout.comment, seen)
    for rows in split_rows(
        path, pieces, separator=layout.separator, first_line=layout.first_line, comment=layout.comment
    ):
        _check_widths(rows, layout)
        if min(layout.source, layout.target) > 0:
            refuse_totals(path, rows.lines[-1], rows.row(-1)[0])
        yield [rows.column(at) for at in (layout.source, layout.target, layout.weight) if at is not None]


def _tidy_pieces(path: str, header: str | None, comment: re.Pattern[bytes], seen: Counter[str]) -> Iterator[bytes]:
    """The text, less the headers that joined files repeat. Counts in `seen` what may deserve a note."""
    for piece in read_pieces(path, on_guess=lambda: seen.update(["guesses"])):
        if header is not None and header[:1].encode() in piece:
            piece = (b"\n" + piece).replace(f"\n{header}\n".encode(), b"\n\n")[1:]
        if comment is COMMENT and b"#" in piece:
            seen["hashtags"] += len(re.findall(rb"(?m)^#\w", piece))
        yield piece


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
    if (row := first_nonzero(~_is_weight(weights))) is not None:
        raise column.error(row, f"is no weight, which must be finite and not negative; {_IGNORE_WEIGHTS}")
    return weights


def _is_weight(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values >= 0)


def _label_notes(labels: list[str], seen: Counter[str]) -> list[str]:
    """On labels that may not be what their author meant."""
    notes = []
    if seen["guesses"] and not all(map(str.isascii, labels)):
        notes.append("the file is not Unicode, so labels were read as Windows-1252; if they look wrong, save as UTF-8")
    if seen["hashtags"]:
        notes.append(f"skipped {counted(seen['hashtags'], 'line')} starting with #; quote a label that starts so")
    first_spelling: dict[str, str] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().strip(".").lstrip("0")
        if (twin := first_spelling.setdefault(plain, label)) != label:
            notes.append(f"labels are kept as spelled, so {excerpt(twin)} and {excerpt(label)} are two nodes")
            break
    odd = [label for label in labels if not label.lstrip("-").isdecimal()]
    if 0 < len(odd) <= 3 and len(labels) > 2 * len(odd):
        notes.append(f"the labels are numbers, except for {', '.join(map(excerpt, odd))}")
    return notes


def _first_row_notes(layout: Layout, sources: np.ndarray, targets: np.ndarray, labels: list[str]) -> list[str]:
    """Unknown headings above names look like one more edge, between nodes that no other edge has."""
    first = (sources[0], targets[0])
    words = [row for row in first if parse_number(labels[row]) is None]
    if layout.header is not None or not words or any(row in sources[1:] or row in targets[1:] for row in words):
        return []
    between = " and ".join(excerpt(labels[row]) for row in first)
    return [f"read line {layout.first_line} as an edge between {between}; if it is a header, name its 'columns'"]


def _two_sides(sources: np.ndarray, targets: np.ndarray, labels: list[str]) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """KONECT numbers each side of a bipartite graph from 1."""
    (left, sources), (right, targets) = (np.unique(side, return_inverse=True) for side in (sources, targets))
    return sources, targets + len(left), [f"L{labels[row]}" for row in left] + [f"R{labels[row]}" for row in right]
