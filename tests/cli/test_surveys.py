"""The keys and flags of a field survey give what their forms in Python give."""

import csv
import json

import numpy as np
import pytest

import blockquad as bq
from blockquad.cli.main import main
from blockquad.problem.file import read_problem

pytestmark = pytest.mark.filterwarnings("ignore::blockquad.errors.AccuracyWarning")

PROBLEM = """operator.kind = "maxwell3d"
grid = {cells = [12, 10, 10], step = 20, padding = 3, growth = 2}
resistivity = {background = 30, layer = {bottom = 0, value = 1e8}}
port = [{name = "Tx", kind = "magnetic", direction = "z", at = [[-30, 0], [10, 0]], height = 15, moment = 50}]
receiver = [{name = "Rx", kind = "magnetic", direction = "z", file = "line.csv", height = "radar"}]
evaluate = {frequencies = [1e3, 1e4], secondary = true}
"""
RAMP, GATES = bq.Waveform([-1e-3, -9e-4, -1e-5, 0], [0, 1, 1, 0], base_frequency=200), [[1e-5, 2e-5], [1e-4, 2e-4]]
FLAGS = ["--currents", "-1e-3:0,-9e-4:1,-1e-5:1,0:0", "--base-frequency", "200", "--gates", "1e-5:2e-5,1e-4:2e-4"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.csv").write_text("x,y,z,radar\n-22,0,999,15\n18,0,999,17\n")
    (tmp_path / "line.toml").write_text(PROBLEM)
    return tmp_path


def test_ppm_in_the_table_the_csv_file_and_python(folder, capsys):
    assert main(["run", "line.toml"]) == 0
    table, ppm = capsys.readouterr().out, bq.load("line.h5").ppm([1e3, 1e4])
    (folder / "line.csv").unlink()
    assert "in-phase/ppm" in table and f"{ppm.value[0, 2, 0].imag:.6g}" in table and "own current or moment" in table
    assert main(["eval", "line.h5", "--csv", "out.csv"]) == 0 and main(["plot", "line.h5", "-o", "out.png"]) == 0
    rows = {
        (row["frequency"], row["receiver"], row["source"]): row for row in csv.DictReader((folder / "out.csv").open())
    }
    pair = rows["1000.0", "Rx0", "Tx0"]
    assert (
        float(pair["ppm_im"])
        == ppm.value[0, 2, 0].imag
        == pytest.approx(float(pair["im"]) / (-50e-6 / (4 * np.pi * 512)))
    )
    assert rows["1000.0", "Tx0", "Tx0"]["ppm_re"] == ""
    capsys.readouterr()
    assert main(["eval", "line.h5", "--no-secondary"]) == 0 and "ppm" not in capsys.readouterr().out


@pytest.mark.slow
def test_waveforms_and_gates_as_flags_of_run_and_of_eval(folder, capsys):
    assert main(["run", "line.toml", *FLAGS, "--derivative", "--no-secondary"]) == 0
    assert "means over the gates" in capsys.readouterr().out
    expected = bq.load("line.h5").transient(GATES, RAMP, derivative=True).value.ravel()
    for flags in ([], FLAGS[-2:], [*FLAGS, "--derivative"]):
        assert main(["eval", "line.h5", "--json", *flags]) == 0
        entries = json.loads(capsys.readouterr().out)["entries"]
        assert [entry["value"] for entry in entries] == expected.tolist() and entries[-1]["open"] == 1e-4
    assert main(["plot", "line.h5", "-o", "out.png"]) == 0


def test_off_from_a_problem_that_had_no_times(folder):
    wire = "port=[{kind='electric', points=[[-40, 0], [0, 10]], height=0}]"
    bq.run("line.toml", overrides=[wire, "evaluate={frequencies=[1e3]}"], output="line.h5")
    late = bq.load("line.h5").transient([2e-4], "off")
    early = bq.run("line.toml", overrides=[wire, "evaluate={times=[2e-4], waveform='off'}"]).transient([2e-4], "off")
    assert (np.abs(late.value - early.value) <= late.entry_error + early.entry_error).all()
    (folder / "line.csv").write_text("x,y,radar\n-20,0,15\n18,0,17\n")
    with pytest.raises(bq.InputError, match="needs the static field.*they have changed"):
        bq.load("line.h5").transient([2e-4], "off")


def test_a_dataset(folder):
    pytest.importorskip("xarray")
    model = bq.run("line.toml")
    found, ppm = model.to_xarray(), model.ppm([1e4])
    one = found.sel(frequency=1e4, receiver="Rx1", source="Tx1")
    assert one.value == model.frequency_response([1e4]).value[0, 3, 1] and one.ppm_error == ppm.entry_error[0, 3, 1]
    assert (one.receiver_z, one.source_x, one.moment, one.units) == (pytest.approx(17), 10, 50, "A/m")
    gated = model.to_xarray(times=GATES, waveform=RAMP, derivative=True)
    assert gated.open.values.tolist() == [1e-5, 1e-4] and gated.units[0] == "A/m/s" and "ppm" not in gated
    assert bq.reduce(np.eye(2), [1, 1], shifts=[1]).to_xarray().value.dims == ("shift", "receiver", "source")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("port.0.current=5", "port.0.current: needs a wire or a loop"),
        ("port.0.at=[0, 0, 0]", r"must be \[x, y\]"),
        ("receiver.0.height=sonar", "has no column 'sonar'"),
        ("receiver.0.at=[0, 0]", "not both at and file"),
        ("evaluate.gates=[1e-3, 2e-3]", r"a list of \[open, close\]"),
        ("evaluate={times=[1], gates=[[1, 2]]}", "in place of times"),
        ("evaluate.waveform={times=[0, 1], current=[0, 1]}", "did you mean currents"),
        ("evaluate.waveform={times=[1, 0], currents=[0, 1]}", "evaluate.waveform: a waveform's times must ascend"),
        ("resistivity.inactive=[air]", "inactive must list the numbers"),
    ],
)
def test_refusals(folder, override, message):
    with pytest.raises(bq.InputError, match=message):
        read_problem("line.toml", [override])
