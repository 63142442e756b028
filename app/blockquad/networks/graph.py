"""Undirected graphs with labelled nodes, and their Laplacians. NumPy and SciPy only."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.names import integer_label
from blockquad.wording import counted


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph on n nodes, with positive weights and no self-loops."""

    adjacency: sp.csr_matrix
    """n × n, symmetric, float64."""
    labels: tuple[str, ...] = field(repr=False)
    """Of each row's node."""
    notes: tuple[str, ...] = ()
    """What was merged, dropped or assumed in making the graph."""

    @classmethod
    def from_edges(
        cls,
        sources: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray | None,
        labels: Sequence[str],
        notes: Sequence[str] = (),
    ) -> Graph:
        """Join the rows `sources[k]` and `targets[k]`, with weights that are not negative, or 1.

        An edge listed several times, in either direction, counts once, with its largest weight.
        """
        notes = list(notes)
        size = len(labels)
        kept = sources != targets
        if loops := len(kept) - np.count_nonzero(kept):
            notes.append(f"dropped {counted(loops, 'self-loop')}")
        if weights is not None and (zeros := np.count_nonzero(kept & (weights == 0))):
            notes.append(f"dropped {counted(zeros, 'edge')} of weight 0")
            kept &= weights != 0
        if weights is None:
            directed = sp.csr_matrix((kept, (sources, targets)), shape=(size, size))
            adjacency = directed + directed.T  # A sum stores no zeros.
            differing = 0
            adjacency.data = np.ones(adjacency.nnz)
        else:
            upper, differing = _heaviest(
                np.minimum(sources, targets), np.maximum(sources, targets), weights, kept, size
            )
            adjacency = upper + upper.T
        if merged := np.count_nonzero(kept) - adjacency.nnz // 2:
            notes.append(f"merged {counted(merged, 'repeated or reversed edge')}")
        if differing:
            notes.append(f"kept the largest weight of {counted(differing, 'edge')} listed with differing weights")
        if isolated := np.count_nonzero(np.diff(adjacency.indptr) == 0):
            notes.append(f"kept {counted(isolated, 'isolated node')}")
        return cls(adjacency, tuple(labels), tuple(notes))

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.labels)

    @property
    def edges(self) -> int:
        """The number of edges."""
        return self.adjacency.nnz // 2

    def rows(self, labels: Sequence[str]) -> np.ndarray:
        """The row of each label, as int64."""
        return np.array([self._row(str(label).strip()) for label in labels], dtype=np.int64)

    def ports(self, labels: Sequence[str]) -> sp.coo_matrix:
        """B with the unit vector of each of these nodes."""
        count = len(labels)
        return sp.coo_matrix((np.ones(count), (self.rows(labels), np.arange(count))), shape=(self.nodes, count))

    def pairs(self, pairs: Sequence[tuple[str, str]]) -> sp.coo_matrix:
        """B with e_a − e_b for each pair of nodes. On the combinatorial Laplacian, s = 0 gives their resistances."""
        for pair in pairs:
            if isinstance(pair, str) or len(pair) != 2:
                raise InputError(f"a pair is the labels of two nodes, not {pair!r}")
        return (self.ports([a for a, _ in pairs]) - self.ports([b for _, b in pairs])).tocoo()

    @cached_property
    def _rows(self) -> dict[str, int]:
        return dict(zip(self.labels, range(self.nodes), strict=True))

    def _row(self, label: str) -> int:
        spellings = (label, unicodedata.normalize("NFC", label), integer_label(label))
        for spelling in spellings:
            if spelling in self._rows:
                return self._rows[spelling]
        hint = f"its {self.nodes:,} labels run from {self.labels[0]!r} to {self.labels[-1]!r}"
        if near := self._similar(label):
            hint = f"did you mean {' or '.join(map(repr, near))}? ({hint})"
        raise InputError(f"the graph has no node {label!r}; {hint}")

    def _similar(self, label: str) -> list[str]:
        plain = label.casefold().lstrip("0")
        same = [known for known in self.labels if known.casefold().lstrip("0") == plain]
        if same or label.isdigit():
            return same[:3]
        alike = [known for known in self.labels if known[:1].casefold() == plain[:1]]
        return difflib.get_close_matches(label, alike[:20_000])


def laplacian(graph: Graph, *, normalised: bool = True) -> sp.csr_matrix:
    """Build a graph's Laplacian, from its weights W and its degrees D. An isolated node has a zero row.

    Parameters
    ----------
    graph : Graph
        From `read_graph`.
    normalised : bool, default True
        I − D^(−1/2)·W·D^(−1/2) if true, and else D − W.

    Returns
    -------
    scipy.sparse.csr_matrix, shape (n, n)

    Examples
    --------
    >>> import pathlib, blockquad as bq
    >>> _ = pathlib.Path("path.txt").write_text('''a b
    ... b c''')
    >>> print(bq.laplacian(bq.read_graph("path.txt"), normalised=False).toarray()[1])
    [-1.  2. -1.]
    """
    weights = graph.adjacency
    degrees = weights @ np.ones(graph.nodes)
    if not np.isfinite(degrees).all():
        raise InputError(f"the weights at node {graph.labels[np.isfinite(degrees).argmin()]!r} overflow; scale them")
    if normalised:
        roots = np.sqrt(degrees)
        values = np.repeat(roots, np.diff(weights.indptr))
        values *= roots[weights.indices]  # before the weight joins in, so that the result is symmetric to the last bit
        np.divide(weights.data, values, out=values)
        weights = sp.csr_matrix((values, weights.indices, weights.indptr), shape=weights.shape)
        degrees = (degrees > 0).astype(np.float64)
    return sp.diags(degrees, format="csr") - weights


def _heaviest(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, kept: np.ndarray, size: int
) -> tuple[sp.csr_matrix, int]:
    """The matrix of the largest kept weight at each position, and the number of positions with differing weights."""
    # Transposing a matrix with one entry a row is a counting sort, which keeps repeats apart.
    steps = np.arange(len(rows) + 1, dtype=np.int32 if len(rows) < 2**31 - 1 else np.int64)
    by_row = sp.csr_matrix((np.asarray(weights, np.float64), rows, steps), shape=(len(rows), size)).tocsc()
    if not kept.all():
        by_row.data[~kept[by_row.indices]] = 0
    listed = sp.csr_matrix((by_row.data, columns[by_row.indices], by_row.indptr), shape=(size, size))
    listed.eliminate_zeros()
    listed.sort_indices()
    if listed.has_canonical_format:
        return listed, 0
    is_first = np.ones(listed.nnz + 1, bool)
    is_first[1:-1] = listed.indices[1:] != listed.indices[:-1]
    is_first[listed.indptr] = True
    firsts = np.flatnonzero(is_first[:-1])
    largest = np.maximum.reduceat(listed.data, firsts)
    differing = np.count_nonzero(largest != np.minimum.reduceat(listed.data, firsts))
    starts = np.searchsorted(firsts, listed.indptr)
    return sp.csr_matrix((largest, listed.indices[firsts], starts), shape=(size, size)), int(differing)
