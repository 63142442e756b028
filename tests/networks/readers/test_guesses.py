"""Tables that could mean two graphs, and the edge lists of NetworkX."""

import re

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from blockquad.errors import InputError
from blockquad.networks.readers.edges import read_graph
from saved_files import every_saving, mangled, read_or_refuse, written

EDGES = [(0, 1, 0.5), (0, 3, 2.0), (1, 2, 3.0), (1, 3, 1.5), (3, 4, 4.0)]
W = np.zeros((5, 5))
for source, target, weight in EDGES:
    W[source, target] = W[target, source] = weight


def read(folder, content, **options):
    return read_graph(written(folder, content), **options)


def lines(form, start=0):
    return "".join(form.format(*edge, n=n) + "\n" for n, edge in enumerate(EDGES, start))


def table(matrix, names=""):
    return "".join(
        ",".join([*names[at : at + 1], *(f"{value:g}" for value in row)]) + "\n" for at, row in enumerate(matrix)
    )


WEIGHTED = {
    "attributes": lines("{} {} {{'kind': 'a, b', 'weight': {}}}"),
    "NumPy 2": lines("{} {} {{'weight': np.float64({})}}"),
    "tabs": lines("city {}\tcity {}\t{{'weight': {}}}"),
    "commas": lines("{},{},{{'weight': {}, 'n': 1}}"),
    "nested": lines("{} {} {{'old': {{'weight': 9}}, 'note': \"it's 'weight': 8\", 'weight': '{}', 'at': (1, 2)}}"),
    "tuples": lines("({}, (0, 'a')) ({}, (0, 'a')) {{'weight': {}}}"),
    "tuples with plain weights": lines("(0, {}) (0, {}) {}"),
    "counter": lines("{n} {} {} {}"),
    "counter from 1": lines("{n},{},{},{}", 1),
    "counter and names": lines("{n} n{} n{} {}"),
    "id": "id,from_bus,to_bus,weight\n" + lines("{n},{},{},{}", 7),
    "id and unknown headings": "Nr,Start,Ziel,Menge\n" + lines("{n},{},{},{}", 1),
    "id last": "weight,to_bus,from_bus,id\n" + lines("{2},{1},{0},{n}"),
    "named branches": "line,bus1,bus2,b\n" + lines("L{n},B{},B{},{}"),
    "index saved twice": ",Unnamed: 0,a,b,c\n" + lines("{n},{n},{},{},{}"),
    "index and default headings": ",0,1,2\n" + lines("{n},{},{},{}"),
    "default headings above names": "0,1,2\n" + lines("n{},n{},{}"),
    "table": table(W),
    "upper triangle": table(np.triu(W)).replace(",", " "),
    "table with headings": "a,b,c,d,e\n" + table(W),
    "table with default headings": "0,1,2,3,4\n" + table(W),
    "table of pandas": ",0,1,2,3,4\n" + table(W, "01234"),
    "table in another order": ",e,d,c,b,a\n" + table(W[:, ::-1], "abcde"),
}
UNWEIGHTED = {
    "tuples": lines("(0, {}) (0, {}) {{}}"),
    "tuples alone": lines("(0, {}) (0, {})"),
    "other attributes": lines("{} {} {{'length': {}}}"),
    "counter": lines("{n} {} {}"),
    "counter and names": lines("{n},n{},n{}"),
    "counter from 1": lines("{n} {} {}", 1),
    "id": "id,a,b\n" + lines("{n},{},{}", 1),
    "index and default headings": ",0,1\n" + lines("{n},{},{}"),
}


@pytest.mark.parametrize("content", WEIGHTED.values(), ids=WEIGHTED)
def test_every_form_gives_the_graph(tmp_path, content):
    assert np.array_equal(read(tmp_path, content).adjacency.toarray(), W)
    assert np.array_equal(read(tmp_path, content, weighted=False).adjacency.toarray(), W > 0)


@pytest.mark.parametrize("content", UNWEIGHTED.values(), ids=UNWEIGHTED)
def test_every_form_without_weights_gives_the_graph(tmp_path, content):
    assert np.array_equal(read(tmp_path, content).adjacency.toarray(), W > 0)


@every_saving
def test_any_saving_gives_the_same_graph(tmp_path, save):
    for form in ("tuples", "counter", "table of pandas"):
        assert np.array_equal(read(tmp_path, save(WEIGHTED[form])).adjacency.toarray(), W)


def test_labels(tmp_path):
    assert read(tmp_path, UNWEIGHTED["tuples"]).labels[:2] == ("(0, 0)", "(0, 1)")
    assert read(tmp_path, table(W)).labels == tuple("01234")
    assert read(tmp_path, WEIGHTED["table in another order"]).labels == tuple("abcde")


def test_columns_overrule_every_guess(tmp_path):
    lengths = read(tmp_path, UNWEIGHTED["other attributes"], columns="1,2,length")
    assert np.array_equal(lengths.adjacency.toarray(), W)
    assert read(tmp_path, "0 1 1\n1 0 1\n1 1 0\n", columns="1,2").labels == ("0", "1")
    assert read(tmp_path, lines("{n} {} {} {}", 1), columns="1,2,3").nodes == 6
    with pytest.raises(InputError, match="no edge has the attribute 'cost'; they have 'length'"):
        read(tmp_path, UNWEIGHTED["other attributes"], columns="1,2,cost")


@pytest.mark.parametrize(
    "content, nodes, edges, note",
    [
        ("0,1\n0,2\n1,2\n", 3, 3, "pandas' default headings"),
        ("1 2 5\n2 3 7\n3 4 5\n4 5 2\n", 5, 4, "took column 1 for nodes; .* --columns 2,3"),
        ("1 0 3\n2 0 1\n3 1 2\n4 1 3\n", 5, 4, "took column 1 for nodes"),
        ("id,parent,length\n1,0,3\n2,0,1\n3,1,2\n4,1,3\n", 5, 4, "took column 1 for nodes"),
        ("".join(f"{n + 1} {(5 * n + 3) % 12 + 9} {5 * n % 12 + 9}\n" for n in range(12)), 12, 12, "number the edges"),
        ("id,parent,weight\n1,0,3\n2,0,1\n3,1,2\n4,1,3\n", 5, 4, "weights from column 'weight'"),
        (lines("{n} {} {} {}"), 5, 5, "took column 1 to number the edges; .* --columns 1,2,3"),
        ("0 1 1\n1 0 1\n1 1 0\n", 3, 3, "3 × 3 adjacency table, whose nodes count from 0"),
        ("1 2 3\n2 3 1\n3 1 2\n", 3, 3, "read 3 lines of 3 numbers as edges"),
        ("0 5\n5 0\n", 2, 1, "read 2 lines of 2 numbers as edges"),
        ("0 0.5\n0.5 0\n", 2, 1, "2 × 2 adjacency table"),
        ("1 1 2\n2 1 1\n2 2 2\n3 3 1\n", 3, 1, "for a matrix, give --rows"),
        ("a b {'weight': 2}\nb c {}\n", 3, 2, "gave the weight 1 to 1 edge"),
        (UNWEIGHTED["other attributes"], 5, 5, "ignored the attribute 'length'; .* --columns 1,2,NAME"),
    ],
)
def test_a_guess_is_noted(tmp_path, content, nodes, edges, note):
    graph = read(tmp_path, content)
    assert (graph.nodes, graph.edges) == (nodes, edges)
    assert re.search(note, " ".join(graph.notes))


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n2 3\n",
        "0 1\n1 2\n",
        "# FromNodeId\tToNodeId\n0\t1\n1\t2\n",
        "% sym positive\n1 2 1 70\n2 3 2 71\n3 4 1 72\n4 5 3 73\n",
        "1 2 0.5\n2 3 1.5\n3 4 2\n4 5 1\n",
    ],
)
def test_an_ordinary_path_needs_no_guess(tmp_path, content):
    graph = read(tmp_path, content)
    assert graph.edges == graph.nodes - 1
    assert all(note.startswith(("took the weights", "ignored column")) for note in graph.notes)


REFUSALS = {
    "line 2: expected two nodes .* delimiter=": "a b {}\nNew York b {}\nb c {}\n",
    "line 2: the attributes .* are cut short": "a b {}\nb c {'weight': 2",
    "line 1: 'None' is not a number": "a b {'weight': None}\n",
    "line 2: -1.5 is no weight": table(W).replace("1.5", "-1.5"),
    "looks like an adjacency table, but is not 5 full rows": table(W[:4] > 0),
    "not 5 full rows of 5 numbers": "#DIV/0!" + table(W)[1:],
    "is not 4 full rows": table(W[:, :4]),
    "line 7: is a row of totals": WEIGHTED["id"] + "Total,5,13,11\n",
    "line 2: has 3 fields": WEIGHTED["counter"].replace(" 2.0", ""),
    "need a name each": "a,a,c,d,e\n" + table(W),
    "Abaqus's form, so give --rows": "1,1, 1,1, 2.0\n2,1, 1,1, 1.0\n2,1, 2,1, 2.0\n",
    "--columns 2,3 or --columns 1,2,3": "0 0 1\n1 2 2\n2 0 3\n3 1 3\n",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, REFUSALS[cause])


NODES = st.sampled_from([1, 20, "a", "b-c", (0, 1), (1, (2, 3)), ("x", 1.5)])
EXTRAS = st.dictionaries(st.sampled_from(["kind", "w", 3]), st.text("ab'\"{}(,: \\", max_size=6) | st.just([1, {2: 3}]))


@settings(max_examples=100)
@given(st.lists(st.tuples(NODES, NODES, st.none() | st.floats(0.1, 9), EXTRAS), min_size=1), st.sampled_from(" \t,;"))
def test_what_networkx_prints_comes_back(tmp_path, listed, delimiter):
    content, expected = "", {}
    for source, target, weight, extras in listed:
        content += delimiter.join(map(str, (source, target, extras | ({"weight": weight} if weight else {})))) + "\n"
        if source != target:
            for ends in ((str(source), str(target)), (str(target), str(source))):
                expected[ends] = max(weight or 1, expected.get(ends, 0))
    graph = read(tmp_path, content)
    assert {(graph.labels[i], graph.labels[j]): w for (i, j), w in graph.adjacency.todok().items()} == expected


@given(st.integers(4, 16), st.integers(0, 2**32), st.sampled_from([" ", ",", "\t"]))
def test_an_adjacency_table_comes_back(tmp_path, size, seed, delimiter):
    half = np.triu(np.random.default_rng(seed).integers(0, 3, (size, size)), 1)
    np.savetxt(tmp_path / "w", half + half.T, "%d" if seed % 2 else "%.18e", delimiter)
    assert np.array_equal(read_graph(str(tmp_path / "w")).adjacency.toarray(), half + half.T)


@settings(max_examples=500)
@given(mangled([content.encode() for content in (*WEIGHTED.values(), *UNWEIGHTED.values())]))
def test_mangled_input_raises_only_our_error(tmp_path, content):
    if graph := read_or_refuse(read_graph, written(tmp_path, content)):
        assert (graph.adjacency != graph.adjacency.T).nnz == 0 and (graph.adjacency.data > 0).all()
