"""Adjacency, resistances and the other flags for matrices that users bring."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import blockquad as bq
from blockquad.cli.main import main
from launch import blockquad
from references import assert_bounded, transfer

EDGES = "a b 2\nb c 1\nc a 1\nc d:1 4\nx y 1\n"


@pytest.fixture(autouse=True)
def graph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.txt").write_text(EDGES)
    return bq.read_graph("g.txt")


def test_communicability_and_katz(graph):
    process = blockquad("run", "g.txt", "--adjacency", "--nodes", "a,c,x", "--times", "0,1", "--shifts", "6", ranks=2)
    assert process.returncode == 0 and "no eigenvalue below -4.4" in process.stdout
    model, weights, ports = bq.load("g.h5"), graph.adjacency.toarray(), graph.ports(["a", "c", "x"]).toarray()
    assert_bounded(model.exp([0, 1]), np.array([np.eye(3), ports.T @ scipy.linalg.expm(weights) @ ports]))
    assert_bounded(model.resolvent([6]), transfer(-weights, ports, [6]))
    assert main(["plot", "g.h5", "-o", "g.png"]) == main(["export", "g.h5", "-o", "g.npz"]) == 0
    assert main(["eval", "g.h5", "--shifts", "4"]) == 2


def test_effective_resistances(graph):
    process = blockquad("run", "g.txt", "--pairs", 'a:b, a:"d:1",y:x', "--shifts", "0", ranks=3)
    assert process.returncode == 0, process.stderr
    model, pairs = bq.load("g.h5"), graph.pairs([("a", "b"), ("a", "d:1"), ("y", "x")])
    assert model.names == ("a:b", "a:d:1", "y:x") and main(["plot", "g.h5", "-o", "g.png"]) == 0
    for found in (model, bq.reduce(bq.laplacian(graph, normalised=False), pairs, shifts=[0])):
        assert_bounded(found.resolvent([0]), np.array([[[0.4, 0.2, 0], [0.2, 0.85, 0], [0, 0, 1]]]))


def test_the_same_from_a_problem_file(tmp_path):
    text = 'operator = {kind = "graph", file = "g.txt"}\nport = [{pair = ["a", "b"]}]\nevaluate.shifts = 0'
    (tmp_path / "p.toml").write_text(text)
    assert bq.run("p.toml").resolvent([0]).value.item() == pytest.approx(0.4)
    model = bq.run("p.toml", overrides=["operator.adjacency=true", "port=[{node='x'}]", "evaluate={times=1}"])
    assert model.exp([1]).value.item() == pytest.approx(np.cosh(1))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--pairs", "a:x", "--shifts", "0"], "do not sum to zero"),
        (["--nodes", "a", "--shifts", "0"], "s = 0"),
        (["--pairs", "a,b", "--shifts", "0"], "A:B"),
        (["--pairs", "a:q", "--shifts", "0"], "no node 'q'"),
        (["--adjacency", "--nodes", "a", "--shifts", "1"], "(-inf, 4.4"),
        (["--nodes", "a", "--shifts", "1", "--lowest", "low"], "auto"),
    ],
)
def test_refusals(flags, cause, capsys):
    assert main(["run", "g.txt", *flags]) == 2 and cause in capsys.readouterr().err


def test_rows_name_their_ports_and_outputs_may_be_stored_by_rows(capsys):
    scipy.io.mmwrite("d.mtx", sp.diags([1.0, 9, 99]))
    scipy.io.mmwrite("c.mtx", np.array([[1.0, 0, 1], [0, 1, 0]]))
    assert main(["run", "d.mtx", "--rows", "2,0", "--receivers", "c.mtx", "--frequencies", "0"]) == 0
    printed, model = capsys.readouterr().out, bq.load("d.h5")
    assert "its rows are the ports" in printed and "not the structural one" in printed
    assert model.names == ("2", "0", "column 2", "3")
    assert_bounded(model.frequency_response([0]), np.array([[[1 / 99, 0], [0, 1], [1 / 99, 1], [0, 0]]]))
