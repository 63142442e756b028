import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.sparse import csgraph

from blockquad.errors import InputError
from blockquad.networks.graph import Graph, laplacian

NODES = st.integers(0, 7)
EDGES = st.lists(st.tuples(NODES, NODES, st.just(0.0) | st.floats(1e-6, 1e6)), min_size=1, max_size=30)


def graph_of(edges, weighted=True):
    sources, targets, weights = map(np.array, zip(*edges, strict=True))
    return Graph.from_edges(sources, targets, weights if weighted else None, list("abcdefgh"))


@given(EDGES, st.booleans())
def test_each_edge_counts_once_at_its_largest_weight(edges, weighted):
    expected = np.zeros((8, 8))
    for source, target, weight in edges:
        if source != target:
            expected[source, target] = expected[target, source] = max(
                expected[source, target], weight if weighted else 1
            )
    graph = graph_of(edges, weighted)
    assert np.array_equal(graph.adjacency.toarray(), expected)
    assert graph.edges == np.count_nonzero(expected) // 2


@given(EDGES, st.booleans())
def test_the_laplacian_is_scipys_and_exactly_symmetric(edges, normalised):
    graph = graph_of(edges)
    ours = laplacian(graph, normalised=normalised).toarray()
    np.testing.assert_allclose(ours, csgraph.laplacian(graph.adjacency.toarray(), normed=normalised), rtol=1e-14)
    assert np.array_equal(ours, ours.T)
    assert not ours[graph.adjacency.getnnz(axis=1) == 0].any()


def test_weights_that_overflow_are_refused():
    with pytest.raises(InputError, match="node 'b' overflow"):
        laplacian(graph_of([(0, 1, 1e308), (1, 2, 1e308)]))


def test_labels_give_rows_or_a_hint():
    graph = Graph.from_edges(np.array([0]), np.array([1]), None, ["007", "12", "José", "Valjean"])
    assert graph.rows(["Jose\u0301", " 12", "007", "12.0"]).tolist() == [2, 1, 0, 1]
    for label, hint in {"7": "mean '007'", "valjean": "mean 'Valjean'", "Valjan": "mean 'Valjean'", "9": "run"}.items():
        with pytest.raises(InputError, match=f"no node '{label}'.*{hint}"):
            graph.rows([label])
