import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

from blockquad.errors import InputError
from blockquad.networks.readers import edges
from blockquad.networks.readers.edges import read_graph
from blockquad.readers import text
from saved_files import every_saving, mangled, read_or_refuse, written

NUMBERED = "1 2 1.5\n2 3 2\n3 10 0.25\n10 1 4\n"
WEIGHTS = {("1", "2"): 1.5, ("2", "3"): 2, ("3", "10"): 0.25, ("1", "10"): 4}
NAMED = 'source,target,weight\nAnn,José Díaz,1.5\n"Smith, J.",Ann,2\n=Cy,Ann,3\n'
FRIENDS = {("Ann", "José Díaz"): 1.5, ("Ann", "Smith, J."): 2, ("=Cy", "Ann"): 3}
CSV = NUMBERED.replace(" ", ",")
PAIRS = "1 2\n2 3\n3 10\n10 1\n"


def weights(graph):
    upper = sp.triu(graph.adjacency)
    return {(graph.labels[i], graph.labels[j]): w for i, j, w in zip(upper.row, upper.col, upper.data, strict=True)}


def read(folder, content, **options):
    return read_graph(written(folder, content), **options)


def each_line(form, lines=NUMBERED):
    return "".join(form.format(*line.split(), n=n) + "\n" for n, line in enumerate(lines.splitlines(), 1))


@every_saving
def test_any_saving_gives_the_same_graph(tmp_path, save):
    assert weights(read(tmp_path, save(NUMBERED))) == WEIGHTS
    assert weights(read(tmp_path, save(NAMED))) == FRIENDS


LAYOUTS = {
    "SNAP": "# Nodes: 4 Edges: 4\n# FromNodeId\tToNodeId\tWeight\n" + NUMBERED.replace(" ", "\t"),
    "KONECT with times": "% sym posweighted\n% 4 4 4\n" + each_line("{} {}\t{} 99999"),
    "commas": CSV,
    "commas and spaces": NUMBERED.replace(" ", ", "),
    "bars": NUMBERED.replace(" ", "|"),
    "semicolons": NUMBERED.replace(" ", ";").replace(".", ","),
    "spaces and decimal commas": each_line("{} {} {}")
    .replace("2\n", "2.0\n")
    .replace("4\n", "4.0\n")
    .replace(".", ","),
    "quotes": each_line('"{}","{}","{}"').replace(".", ","),
    "Excel's separator line": "sep=;\n" + NUMBERED.replace(" ", ";"),
    "empty cells around": ",,,,\n" + each_line(",{},{},{},"),
    "header": "Source Target Weight\n" + NUMBERED,
    "unknown header": "Stadt,Ziel,Menge\n" + CSV,
    "header with spaces": "First city\tSecond city\tTraffic\n" + NUMBERED.replace(" ", "\t"),
    "header in another order": "WEIGHT,TO,FROM\n" + each_line("{2},{1},{0}"),
    "header again": "from,to,weight\n" + CSV + "from,to,weight\n" + CSV,
    "title": "Links from one town to another in 2024\n" + NUMBERED,
    "short title": "Edge list\n" + NUMBERED,
    "title with a comma": "Roads, all of them\n" + CSV,
    "title and header": "Roads,,\nExported 2024-01-02,,\n,,\na,b,c\n" + CSV,
    "trailing comments": each_line("{} {} {}  # seen, twice"),
    "Gephi": "Source,Target,Type,Id,Label,Weight\n" + each_line("{},{},Undirected,{n},,{}"),
    "pandas": ",u,v,w\n" + each_line("{n},{},{},{}"),
    "pandas with tabs": "\tsource\ttarget\tweight\n" + each_line("{n}\t{}\t{}\t{}"),
    "quoted decimal commas": each_line('{} {} "{}"').replace(".", ","),
    "R": '"from" "to" "weight"\n' + each_line('"{n}" {} {} {}'),
    "NetworkX": each_line("{} {} {{'weight': {}}}"),
    "numpy.savetxt": "".join(
        "{:.18e} {:.18e} {:.18e}\n".format(*map(float, row.split())) for row in NUMBERED.splitlines()
    ),
    "Matrix Market": "%%MatrixMarket matrix coordinate real general\n10 10 4\n" + NUMBERED,
}


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout_gives_the_same_graph(tmp_path, content):
    assert weights(read(tmp_path, content)) == WEIGHTS
    assert weights(read(tmp_path, content, weighted=False)) == dict.fromkeys(WEIGHTS, 1)


@pytest.mark.parametrize(
    "content",
    [
        PAIRS,
        "My graph\n" + PAIRS,
        "from,to,timestamp\n" + CSV,
        "a,b,kind\n" + each_line("{},{},friend"),
        each_line("{} {} {{}}"),
        "1\t2\n2 3\n3\t10\n10\t1\n",
    ],
)
def test_without_weights_each_edge_weighs_one(tmp_path, content):
    assert weights(read(tmp_path, content)) == dict.fromkeys(WEIGHTS, 1)


def test_directions_repeats_loops_and_gaps(tmp_path):
    graph = read(tmp_path, "5 900\n900 5\n5 900\n7 7\n900 40\n")
    assert graph.labels == ("5", "7", "40", "900")
    assert weights(graph) == {("5", "900"): 1, ("40", "900"): 1}
    assert graph.notes == ("dropped 1 self-loop", "merged 2 repeated or reversed edges", "kept 1 isolated node")


@pytest.mark.parametrize(
    "content, labels",
    [
        ("007 7\n7 -1\n", {"007", "7", "-1"}),
        ("1234567890123456789 1234567890123456788\n", {"1234567890123456789", "1234567890123456788"}),
        ("1.1 1.10\n1.10 2.1\n", {"1.1", "1.10", "2.1"}),
        ("New York\tLos Angeles\nBoston\tNew York\n", {"New York", "Los Angeles", "Boston"}),
        ("Smith, J.;Lee, K.\nLee, K.;Wu, L.\n", {"Smith, J.", "Lee, K.", "Wu, L."}),
        ('"New York" Boston\nBoston NA\n', {"New York", "Boston", "NA"}),
        ("# Tags\n#mpi,#hpc\n#hpc,C#\n", {"#mpi", "#hpc", "C#"}),
        ("Jos\u00e9,Ann\nJose\u0301,Bob\n", {"José", "Ann", "Bob"}),
        ("root 1\n1 2\n2 3\n", {"root", "1", "2", "3"}),
        ("% bip unweighted\n1 1\n1 2\n", {"L1", "R1", "R2"}),
    ],
)
def test_labels_are_kept_as_spelled(tmp_path, content, labels):
    assert set(read(tmp_path, content).labels) == labels


@pytest.mark.parametrize("columns", [("WHO", "whom", "calls"), (4, 2, 1), ["4", "2", "calls"], "who,whom,calls"])
def test_columns_are_chosen_by_name_or_by_number_from_one(tmp_path, columns):
    content = "calls,whom,minutes,who\n" + each_line("{2},{1},7,{0}")
    assert weights(read(tmp_path, content, columns=columns)) == WEIGHTS


def test_two_columns_mean_no_weights_and_their_names_mark_the_header(tmp_path):
    assert weights(read(tmp_path, "boss,clerk,pay\nAnn,Bob,3\n", columns=["boss", "clerk"])) == {("Ann", "Bob"): 1}
    with pytest.raises(InputError, match="no column 'wieght'"):
        read(tmp_path, NAMED, columns=["source", "target", "wieght"])
    with pytest.raises(InputError, match="no column 0.* from 1 to 3"):
        read(tmp_path, NAMED, columns=[0, 1])


@pytest.mark.parametrize(
    "content, note",
    [
        ("1 2 3\n2 1 5\n", "largest weight of 1 edge"),
        ("1 2 0\n2 3 5\n", "dropped 1 edge of weight 0"),
        ("boss,clerk\nAnn,Bob\nBob,Cy\n", "read line 1 as an edge between 'boss' and 'clerk'"),
        ("Ann,Bob\nBob,ANN\n", "'ANN' and 'Ann' are two nodes"),
        (PAIRS + "Total 4\n", "numbers, except for 'Total'"),
        ("a,b\n#c,a\n", "skipped 1 line starting with #"),
        ("# Nodes: 4 Edges: 9\n" + PAIRS, "declares 9 edges, but 4"),
        ("from,to,timestamp\n" + CSV, "ignored column 'timestamp'"),
        (NAMED.encode("cp1252"), "Windows-1252"),
    ],
)
def test_what_was_assumed_is_noted(tmp_path, content, note):
    assert note in " ".join(read(tmp_path, content).notes)


REFUSALS = {
    "only comments": "# nothing\n",
    "no edges below its header": "source,target\n",
    "line 1 is '1'": "1\n2\n",
    "line 5: has 1 field": PAIRS + "4\n",
    "line 5: has 2 fields.* a weight": NUMBERED + "4 5\n",
    "line 3: has 3 fields.* quote": "Ann Bob\nBob Cy\nNew York Ann\nCy Ann\n",
    "line 2: has 4 fields": "from,to,weight\n1,2,1,5\n2,3,2,5\n",
    "line 5: '-1' is no weight.* weighted = false": NUMBERED + "4 5 -1\n",
    "line 5: 'nan' is no weight": NUMBERED + "4 5 nan\n",
    "line 2: 'n/a' is not a number": "a,b,c\n4,5,n/a\n" + CSV,
    "line 1: 'NA' is not a number": "Ann,Bob,NA\nCy,Di,2\nDi,Ed,3\n",
    "line 5: '' is an empty node label": NAMED + ",Bob,1\n",
    "holds 1.5, which looks like a weight": each_line("{2},{0},{1}"),
    "any of the columns 'c', 'd'": "a,b,c,d\n" + each_line("{},{},{},7"),
    "from node 2 to 1 has the weight -1": "%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 -1\n",
    "2 × 3, not square": "%%MatrixMarket matrix coordinate pattern general\n2 3 1\n2 1\n",
    "is a problem file": '[operator]\nkind = "graph"\n',
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, REFUSALS[cause])


def test_more_edges_than_fit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(edges, "memory_bytes", lambda: 128_000)
    with pytest.raises(InputError, match="over 1,000 edges"):
        read(tmp_path, PAIRS * 251)


def test_a_matrix_keeps_its_empty_rows_as_nodes_counted_from_one(tmp_path):
    np.save(tmp_path / "a.npy", [[-5, 0, 2], [0, 0, 0], [3, 0, 0]])
    graph = read_graph(str(tmp_path / "a.npy"))
    assert graph.labels == ("1", "2", "3") and weights(graph) == {("1", "3"): 3}


LABELS = st.sampled_from(["0", "1", "2", "5", "40", "3000000000", "123456789012345678", "x", "07"])


@settings(max_examples=150)
@given(st.lists(st.tuples(LABELS, LABELS, st.integers(0, 3)), min_size=1, max_size=30), st.sampled_from(" ,\t"))
def test_the_graph_is_that_of_a_plain_loop_however_the_file_is_cut(tmp_path, monkeypatch, listed, separator):
    monkeypatch.setattr(text, "PIECE_BYTES", 48)
    expected = {}
    for source, target, weight in listed:
        if source != target and weight:
            expected[frozenset((source, target))] = max(weight, expected.get(frozenset((source, target)), 0))
    graph = read(tmp_path, "".join(separator.join(map(str, edge)) + "\n" for edge in listed))
    assert {frozenset(edge): weight for edge, weight in weights(graph).items()} == expected
    assert sorted(graph.labels) == sorted({label for edge in listed for label in edge[:2]})


@settings(max_examples=600)
@given(
    mangled([content.encode() for content in (NAMED, PAIRS, *LAYOUTS.values())]),
    st.sampled_from([None, None, (2, 1), ("source", "target", 3)]),
)
def test_mangled_input_raises_only_our_error(tmp_path, content, columns):
    if graph := read_or_refuse(lambda path: read_graph(path, columns=columns), written(tmp_path, content)):
        assert (graph.adjacency != graph.adjacency.T).nnz == 0 and (graph.adjacency.data > 0).all()
        assert len(set(graph.labels)) == graph.adjacency.shape[0]
