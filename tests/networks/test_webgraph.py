import zlib

import numpy as np
import pytest
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from blockquad.errors import InputError
from blockquad.networks.graph import laplacian
from blockquad.networks.webgraph import webgraph
from blockquad.problem.file import read_problem


def checksum(graph):
    return zlib.crc32(graph.adjacency.indices.astype("<i4").tobytes())


@pytest.mark.parametrize("nodes, edges", [(2, 1), (5, 4), (40, 390), (1000, 999), (3000, 33_000)])
def test_it_is_connected_and_has_exactly_the_size_asked_for(nodes, edges):
    graph = webgraph(nodes=nodes, edges=edges)
    assert (graph.nodes, graph.edges, graph.labels[-1]) == (nodes, edges, str(nodes))
    assert csgraph.connected_components(graph.adjacency)[0] == 1
    assert len(graph.notes) == 1 and "stand-in" in graph.notes[0]


def test_it_has_hubs_and_communities():
    graph = webgraph(nodes=4000, edges=44_000)
    degrees = graph.adjacency.getnnz(axis=1)
    assert degrees.max() > 20 * np.median(degrees)
    # Without communities, the second eigenvalue would be near 1 − 2/√22 = 0.57.
    assert eigsh(laplacian(graph), 6, sigma=-0.01, return_eigenvectors=False).max() < 0.02


def test_the_seed_alone_decides():
    """The checksum guards the promise that every NumPy version and machine makes the same graph."""
    assert checksum(webgraph(nodes=3000, edges=33_000)) == 3282341651
    assert checksum(webgraph(nodes=3000, edges=33_000, seed=1)) != 3282341651


@pytest.mark.parametrize("options", [{"nodes": 10}, {"edges": 10}, {"edges": 10**12}, {"seed": -1}, {"nodes": 1e5}])
def test_an_impossible_graph_is_refused(options):
    with pytest.raises(InputError, match="stand-in"):
        webgraph(**options)


def test_the_shipped_problems_have_the_papers_nodes_and_shift():
    stand_in, real = read_problem("webgraph"), read_problem("web-berkstan")
    for problem in (stand_in, real):
        assert [port.node for port in problem.ports] == [
            "207168",
            "100562",
            "63274",
        ] and problem.options.request.shifts == (1e-4,)
    assert stand_in.synthetic is not None and "snap.stanford.edu" in real.obtain
