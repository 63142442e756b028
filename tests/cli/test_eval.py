import csv
import dataclasses
import json

import numpy as np
import pytest

import blockquad as bq
from blockquad.cli.main import main
from launch import ROOT, blockquad
from references import laplacian_2d, maxwell_case, units


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reduced = bq.reduce(laplacian_2d(8), units(64, [0, 9]), receivers=units(64, [30]), shifts=[0.5])
    reduced = dataclasses.replace(reduced, names=("=SUM(A1)", 'a,"b"', "-7"))
    reduced.save("m.h5")
    return reduced


def rows_of(*arguments):
    assert main(["eval", "m.h5", *arguments, "--csv", "out.csv"]) == 0
    with open("out.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_csv_has_every_digit_and_names_that_stay_text(model):
    rows, response = rows_of("--shifts", "0.02,0.3i,-1-2i"), model.resolvent([0.02, 0.3j, -1 - 2j])
    assert list(rows[0]) == ["shift", "receiver", "source", "re", "im", "error"]
    assert [row["shift"] for row in rows[::6]] == ["0.02", "0.3i", "-1-2i"]
    assert [row["receiver"] for row in rows[:6:2]] == ["'=SUM(A1)", 'a,"b"', "-7"]
    assert [complex(float(row["re"]), float(row["im"])) for row in rows] == response.value.ravel().tolist()
    assert [float(row["error"]) for row in rows] == response.entry_error.ravel().tolist()


def test_times_and_ranges(model):
    rows = rows_of("--times", "0.1:10:3")
    assert list(rows[0]) == ["time", "receiver", "source", "value", "error"]
    np.testing.assert_allclose([float(row["value"]) for row in rows], model.exp([0.1, 1, 10]).value.ravel(), atol=1e-13)


def test_a_maxwell_model_gives_fields_in_si(model):
    maxwell = bq.reduce(*maxwell_case(), times=[2.0], steps=20)
    maxwell.save("m.h5")
    rows = rows_of("--frequencies", "0.1")
    assert list(rows[0])[0] == "frequency" and [row["source"] for row in rows[:3]] == ["0", "1", "2"]
    assert [float(row["im"]) for row in rows] == maxwell.frequency_response([0.1]).value.imag.ravel().tolist()
    rows = rows_of("--times", "2", "--waveform", "off")
    assert [float(row["value"]) for row in rows] == maxwell.transient([2], waveform="off").value.ravel().tolist()


@pytest.mark.slow
def test_switch_off_after_a_run_without_times(model):
    problem = ROOT / "tests" / "storage" / "samples" / "version1.toml"
    assert blockquad("run", problem, "-o", "times.h5", "--set", "solver.steps=9").returncode == 0
    assert blockquad("run", problem, "-o", "m.h5", "--set", "solver.steps=9", "--shifts", "1").returncode == 0
    early, late = (blockquad("eval", file, "--times", "2", "--waveform", "off") for file in ("times.h5", "m.h5"))
    assert "after the switch-off" in early.stdout and late.stdout == early.stdout


def test_json_is_strict_and_says_why_an_error_is_inf(model, capsys):
    assert main(["eval", "m.h5", "--shifts", "1e-30,1", "--json"]) == 0
    content = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert content["points"][0]["error"] == "inf" and "too near" in content["points"][0]["reason"]
    assert content["entries"][6]["re"] == model.resolvent([1]).value[0, 0, 0]


def test_the_table_rounds_its_bounds_up(model, capsys):
    assert main(["eval", "m.h5"]) == 0
    printed = [float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()[1:6]]
    bounds = model.resolvent([0.5]).entry_error[0][np.tril_indices(3, m=2)]
    assert (bounds <= printed).all() and (printed <= 1.1 * bounds).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["none.h5"], "No such file"),
        (["m.h5", "--times", "-1"], "positive"),
        (["m.h5", "--shifts", "1:-1:5"], "same sign"),
        (["m.h5", "--times", "1", "--waveform", "on"], "Maxwell"),
        (["m.h5", "--times", "1", "--shifts", "1", "--csv", "x.csv"], "one kind"),
        (["m.h5", "--csv", "m.h5"], "overwrite"),
        (["m.h5", "--csv", "no/x.csv"], "does not exist"),
    ],
)
def test_bad_input(model, capsys, arguments, cause):
    assert main(["eval", *arguments]) == 2
    assert cause in capsys.readouterr().err
