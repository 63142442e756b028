"""Communicability, Katz entries and effective resistances, beside SciPy and NetworkX. Run it on one rank.

    python benchmarks/networks.py CA-GrQc.txt Email-Enron.txt

The first graph gets exp(W) and Katz between 6 seeded nodes of its largest component, and the second 10 resistances.
Reading is left out on both sides. NetworkX, if installed, inverts densely, so it is timed on the first graph alone.
"""

import argparse
import importlib.util

import numpy as np
import scipy.sparse as sp
from common import COMM, say
from scipy.sparse import csgraph, linalg

import blockquad as bq
from blockquad.bench.timing import interleaved, spread


def largest_part(graph):
    labels = csgraph.connected_components(graph.adjacency)[1]
    return np.flatnonzero(labels == np.bincount(labels).argmax())


def compare(title, ours, rivals, rounds):
    """The first rival's answer is the reference."""
    found, truth = ours(), next(iter(rivals.values()))()
    miss = np.abs(found.value[0] - truth)
    diagonal = (np.diag(miss) / np.diag(truth)).max()
    say(f"{title}: error / bound {(miss / found.entry_error[0]).max():.2f}; the diagonal is within {diagonal:.1e}")
    times = interleaved({"blockquad": ours, **rivals}, rounds, COMM)
    for name, seconds in times.items():
        say(f"  {name}: {spread(1e3 * seconds)} ms, ratio {spread(seconds / times['blockquad'])}")


def solved(matrix, right):
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return right.T @ linalg.splu(sp.csc_matrix(matrix), **options).solve(right)


def walks(graph, rounds):
    nodes = np.random.default_rng(0).choice(largest_part(graph), 6, replace=False)
    weights, ports = graph.adjacency, graph.ports([graph.labels[node] for node in nodes]).toarray()
    shift = 1.1 * linalg.eigsh(weights, 1, which="LA")[0][0]
    compare(
        "exp(W)",
        lambda: bq.reduce(-weights, ports, times=[1], lowest="auto", rtol=1e-4).exp([1]),
        {"expm_multiply": lambda: ports.T @ linalg.expm_multiply(weights, ports)},
        rounds,
    )
    compare(
        "Katz",
        lambda: bq.reduce(-weights, ports, shifts=[shift], lowest="auto", rtol=1e-4).resolvent([shift]),
        {"SuperLU": lambda: solved(shift * sp.identity(graph.nodes) - weights, ports)},
        rounds,
    )


def resistances(graph, rounds, *, with_networkx):
    part = largest_part(graph)
    ends = np.random.default_rng(0).choice(part, (10, 2), replace=False)
    laplacian, pairs = bq.laplacian(graph, normalised=False), graph.pairs(np.array(graph.labels)[ends].tolist())
    rivals = {"SuperLU": lambda: solved(laplacian[part[1:]][:, part[1:]], pairs.toarray()[part[1:]])}
    if with_networkx:
        import networkx

        network = networkx.from_scipy_sparse_array(graph.adjacency).subgraph(part.tolist()).copy()
        rivals["NetworkX, one pair"] = lambda: networkx.resistance_distance(network, *ends[0].tolist())
    compare(
        f"resistances, {graph.nodes:,} nodes",
        lambda: bq.reduce(laplacian, pairs, shifts=[0]).resolvent([0]),
        rivals,
        rounds,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("graphs", nargs=2)
    first, second = map(bq.read_graph, parser.parse_args().graphs)
    walks(first, 5)
    resistances(first, 1, with_networkx=importlib.util.find_spec("networkx") is not None)
    resistances(second, 1, with_networkx=False)
