"""Tables of ports, receivers and masses whose rows carry the names of nodes."""

import numpy as np
import pytest

import blockquad as bq
from blockquad.readers.matrices.read import read_ports
from launch import blockquad

TOWNS = ["Aue", "Bonn", "Celle", "Düren"]
PORTS = [[0, 5], [2.5, 0], [0, -5], [-2.5, 0]]
"""In the order of the towns."""


def read(tmp_path, text, labels=TOWNS, size=4):
    (path := tmp_path / "ports.csv").write_text(text)
    return read_ports(str(path), size, labels)


@pytest.mark.parametrize(
    "text",
    [
        "node,p,q\nDüren,-2.5,0\nAue,0,5\nCelle,0,-5\nBonn,2.5,0",
        ",p,q\nDüren,-2.5,0\nAue,0,5\nCelle,0,-5\nBonn,2.5,0",
        "Düren -2.5 0\nAue 0 5\nCelle 0 -5\nBonn 2.5 0",
        "Bus;p;q\nDu\N{COMBINING DIAERESIS}ren;-2,5;0\nAue;0;5\nCelle;0;-5\nBonn;2,5;0",
        '"p" "q"\n"Düren" -2.5 0\n"Aue" 0 5\n"Celle" 0 -5\n"Bonn" 2.5 0',
        "port,Düren,Aue,Celle,Bonn\np,-2.5,0,0,2.5\nq,0,5,-5,0",
        "Düren,Aue,Celle,Bonn\n-2.5,0,0,2.5\n0,5,-5,0",
    ],
)
def test_the_names_place_the_rows(tmp_path, text):
    file = read(tmp_path, text)
    assert file.matrix.toarray().tolist() == PORTS and not file.doubts


@pytest.mark.parametrize(
    "text",
    [
        "node,p,q\n40,-2.5,0\n7,0,5\n31,0,-5\n12,2.5,0",
        "p,q,bus\n-2.5,0,40\n0,5,7\n0,-5,31\n2.5,0,12",
        "node,p,q\n40.0,-2.5,0\n7.0,0,5\n31.0,0,-5\n12.0,2.5,0",
    ],
)
def test_names_may_be_numbers(tmp_path, text):
    assert read(tmp_path, text, ["7", "12", "31", "40"]).matrix.toarray().tolist() == PORTS


@pytest.mark.parametrize("labels", [TOWNS, ["7", "12", "31", "40"], ["1", "2", "3", "4"], []])
@pytest.mark.parametrize(
    "text",
    [
        "0 5\n2.5 0\n0 -5\n-2.5 0",
        "p,q\n0,5\n2.5,0\n0,-5\n-2.5,0",
        ",p,q\n0,0,5\n1,2.5,0\n2,0,-5\n3,-2.5,0",
        ",0,1\n0,0,5\n1,2.5,0\n2,0,-5\n3,-2.5,0",
        '"","V1","V2"\n"1",0,5\n"2",2.5,0\n"3",0,-5\n"4",-2.5,0',
        "row,column,value\n1,2,5\n2,1,2.5\n3,2,-5\n4,1,-2.5",
    ],
)
def test_a_table_without_names_is_read_in_its_order(tmp_path, text, labels):
    file = read(tmp_path, text, labels)
    assert file.matrix.toarray().tolist() == PORTS and not file.doubts


def test_nodes_that_are_not_listed_get_zero(tmp_path):
    file = read(tmp_path, "node,amps\nDüren,-1\nBonn,1")
    assert file.matrix.toarray().ravel().tolist() == [0, 1, 0, -1] and "took 0 at the other 2" in file.notes[-1]


def test_a_row_behind_a_comment_mark_is_a_doubt(tmp_path):
    assert "line 2 looks like a node's row" in read(tmp_path, "node,p\n**Aue**,1\nBonn,-1\nCelle,2").doubts[0]


@pytest.mark.parametrize(("labels", "doubts"), [(["1", "2", "3", "4"], 0), (TOWNS, 1)])
def test_nodes_that_are_only_counted_keep_their_order(tmp_path, labels, doubts):
    file = read(tmp_path, "node,p,q\n0,0,5\n1,2.5,0\n2,0,-5\n3,-2.5,0", labels)
    assert file.matrix.toarray().tolist() == PORTS and len(file.doubts) == doubts


def test_names_that_cannot_be_checked_are_a_doubt(tmp_path):
    file = read(tmp_path, "node,p\nd,1\nc,2\nb,3\na,4", labels=[])
    assert file.matrix.toarray().ravel().tolist() == [1, 2, 3, 4] and "in their order" in file.doubts[0]


@pytest.mark.parametrize(
    ("text", "labels", "message"),
    [
        ("node,p\nAue,1\nBon,-1", TOWNS, "line 3.*no node with the name 'Bon'; did you mean 'Bonn'"),
        ("node,p\nAue,1\nBonn,-1\nAue,2\nCelle,0", TOWNS, "line 4.*'Aue' is there twice"),
        ("port,Aue,Bonn,Aue\np,1,2,3\nq,4,5,6", TOWNS, "headings.*'Aue' is there twice"),
        ("node,p\na,1\nb,2\na,3\nc,4", [], "line 4.*'a' is there twice"),
        ("node,p,q\nAue,#REF!,0\nBonn,-1,0\nCelle,0,1", TOWNS, "line 2: the node 'Aue' has '#REF! 0' in place"),
        ("node,p\nAue,one\nBonn,-1\nCelle,0", TOWNS, "line 2: the node 'Aue' has 'one' in place"),
        ("node,p\na,1\nb,2", [], "has 4 rows, not 2"),
        ("node,p\n1,1\n3,2\n2,3\n4,4", [], "line 4.*2 follows 3"),
        ("node,port,value\n7,1,1\n12,1,-1", ["7", "12", "31", "40"], "triplets go by row"),
    ],
)
def test_refusals(tmp_path, text, labels, message):
    with pytest.raises(bq.InputError, match=message):
        read(tmp_path, text, labels)


def test_ports_receivers_and_mass_follow_a_matrix_with_names(tmp_path):
    files = {
        "k.csv": ",u,v,w\nu,4,-1,0\nv,-1,3,-1\nw,0,-1,2",
        "m.csv": "node,mass\nw,3\nu,1\nv,2",
        "b.csv": "node,load\nw,1\nu,0.5",
        "c.csv": "node,gauge\nv,1\nw,0\nu,0",
        "p.toml": 'operator = {kind = "matrix", file = "k.csv", mass = "m.csv"}\nevaluate.shifts = 2\n'
        'port = [{file = "b.csv"}]\nreceiver = [{file = "c.csv"}]',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    field = np.linalg.solve([[4, -1, 0], [-1, 3, -1], [0, -1, 2]] + 2 * np.diag([1, 2, 3]), [0.5, 0, 1])
    value = bq.run(tmp_path / "p.toml").resolvent([2]).value[0, :, 0]
    np.testing.assert_allclose(value, [field @ [0.5, 0, 1], field[1]], rtol=1e-6)


@pytest.mark.slow
def test_a_current_enters_a_network_at_its_named_nodes_on_two_ranks(tmp_path):
    (tmp_path / "roads.txt").write_text("Aue Bonn 8\nBonn Celle 5\nCelle Düren 2\n")
    flags = ["run", "roads.txt", "--ports", "in.csv", "--shifts", "0", "--set", 'operator.laplacian="combinatorial"']
    (tmp_path / "in.csv").write_text("node,amps\nDüren,-1\nBonn,1\nAue,0\nCelle,0\n")
    process = blockquad(*flags, "-o", "r.h5", ranks=2, cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    assert bq.load(tmp_path / "r.h5").resolvent([0]).value[0, 0, 0] == pytest.approx(1 / 5 + 1 / 2)

    (tmp_path / "in.csv").write_text("node,amps\nBonn,-1\nBonn,1\n")
    process = blockquad(*flags, "-o", "twice.h5", ranks=2, cwd=tmp_path)
    assert process.returncode == 2 and "is there twice" in process.stderr and "Traceback" not in process.stderr


@pytest.mark.parametrize(
    "text",
    [
        "p,q,node\n-2.5,0,Düren\n0,5,Aue\n0,-5,Celle\n2.5,0,Bonn",
        "node,p,remark\nDüren,-2.5,checked\nBonn,2.5,checked",
        "node,p,q\nDüren,(2.5),0\nAue,0,(5)",
    ],
)
def test_text_after_the_first_column_is_refused_with_a_remedy_for_ports(tmp_path, text):
    with pytest.raises(bq.InputError, match="put the nodes' names in the first column") as refusal:
        read(tmp_path, text)
    assert "edge list" not in str(refusal.value)
