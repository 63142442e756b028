import json
import os
import pty
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse.csgraph

import blockquad as bq
from launch import COMMAND, DATA, ENVIRONMENT, blockquad, launcher, needs_data, slow
from references import assert_bounded, laplacian_2d, solved, transfer, units

SMALL = ["diffusion2d", "--set", "grid.cells=[120,80]", "--shifts", "0.05,0.1i"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("grid.mtx", laplacian_2d(8))


def succeeds(*arguments, **options):
    process = blockquad("run", *arguments, **options)
    assert process.returncode == 0, process.stderr
    return process


def is_refused(arguments, cause, ranks):
    process = blockquad("run", *arguments, ranks=ranks, timeout=60)
    assert process.returncode == 2, process.stderr
    assert process.stderr.count("blockquad: error:") == 1 and "Traceback" not in process.stderr
    assert cause in process.stderr


@pytest.mark.parametrize(("flags", "size", "shift"), [(SMALL[1:], 9_401, 0.05), slow([], 89_401, 1e-3)])
def test_the_shipped_diffusion_problem(flags, size, shift):
    output = succeeds("diffusion2d", *flags, ranks=2).stdout
    model = bq.load("diffusion2d.h5")
    assert model.info["n"] == size and model.converged and model.info["kernel"] == "stencil"
    assert model.info["problem"] == blockquad("problems", "diffusion2d").stdout
    assert output.count(f"n = {size:,}") == 1 and "relative bound" in output and "\r" not in output
    assert f"{model.resolvent([shift]).value[0, 1, 0]:.9e}" in output


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_matrix_with_a_mass_and_ports_from_files(ranks):
    mass, ports = (abs(laplacian_2d(8)) + scipy.sparse.identity(64)) / 6, np.cos(np.arange(128.0)).reshape(64, 2)
    scipy.io.savemat("my model.mat", {"A": -laplacian_2d(8), "E": mass, "B": ports})
    files = ["my model.mat:A", "--mass", "my model.mat:E", "--ports", "my model.mat:B", "--negate"]
    succeeds(*files, "--rows", "5", "--shifts", "-1+2i,0.3", "--pole", "0.7", "--fields", "x.h5", ranks=ranks)
    model, ports = bq.load("my model.h5"), np.hstack([units(64, [5]), ports])
    assert model.info["pole"] == 0.7 and model.info["shifts"] == [-1 + 2j, 0.3]
    assert_bounded(model.resolvent([-1 + 2j, 0.3]), transfer(laplacian_2d(8), ports, [-1 + 2j, 0.3], mass=mass))
    with h5py.File("x.h5") as file:
        np.testing.assert_allclose(file["fields"][:, 1], solved(laplacian_2d(8), ports, 0.3, mass), atol=1e-6)


def test_a_graph_keeps_its_labels():
    with open("people.csv", "w") as file:
        file.write('from,to,weight\n=Ann,"Lee, B",2\n"Lee, B",Zoë,1\nZoë,=Ann,1\nZoë,Max,3\n')
    succeeds(
        "people.csv",
        "--nodes",
        '=Ann,"Lee, B",Zoë',
        "--times",
        "2",
        "--set",
        "operator.laplacian=combinatorial",
        ranks=2,
    )
    weights = np.array([[0, 2, 1, 0], [2, 0, 1, 0], [1, 1, 0, 3], [0, 0, 3, 0.0]])
    model = bq.load("people.h5")
    assert model.names == ("=Ann", "Lee, B", "Zoë")
    assert_bounded(model.exp([2]), scipy.linalg.expm(-2 * scipy.sparse.csgraph.laplacian(weights))[None, :3, :3])


@pytest.mark.parametrize(
    ("arguments", "cause", "ranks"),
    [
        (["missing.mtx", "--rows", "0", "--shifts", "1"], "missing.mtx", 2),
        (["difusion2d"], "diffusion2d", 1),
        (["grid.mtx", "--shifts", "1"], "--rows", 1),
        slow(["grid.mtx", "--rows", "0"], "give shifts", 2),
        (["grid.mtx", "--rows", "64", "--shifts", "1"], "no row 64", 3),
        slow(["grid.mtx", "--rows", "-1", "--shifts", "1"], "--rows", 1),
        slow(["grid.mtx", "--rows", "0", "--shifts", "-1"], "(-inf, 0]", 2),
        (["grid.mtx", "--rows", "0", "--shifts", "one"], "'one'", 1),
        slow(["grid.mtx", "--rows", "0", "--shifts", "1", "--negate"], "not positive semidefinite", 3),
        (["grid.mtx", "--rows", "0", "--shifts", "1", "-o", "grid.mtx"], "also an input", 1),
        slow(["grid.mtx", "--nodes", "1", "--shifts", "1"], "has the weight -1", 2),
        slow(["maxwell3d", "-o", "nowhere/out.h5"], "nowhere does not exist", 2),
        (["maxwell3d", "--fields", "."], "a folder", 1),
        (["maxwell3d", "--set", "grid.cells=[8000,10000,12000]"], "GB are free", 2),
        slow(["maxwell3d", "--set", "solver.rtoll=1"], "rtol", 2),
        slow(["maxwell3d", "--wall-time", "soon"], "--wall-time", 1),
        slow(["maxwell3d", "--ksp_type", "cg"], "--ksp_type", 2),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(arguments, cause, ranks):
    is_refused(arguments, cause, ranks)
    assert os.listdir() == ["grid.mtx"]


@pytest.mark.parametrize(("setting", "cause"), [slow("rtol=1e-17", "attainable"), ("max_steps=4", "max_steps = 4")])
def test_stopping_short_exits_3_and_still_saves(setting, cause):
    process = blockquad("run", *SMALL, "--set", f"solver.{setting}", ranks=2)
    assert process.returncode == 3 and process.stderr.count(cause) == 1
    assert not bq.load("diffusion2d.h5").converged


def test_a_fixed_number_of_steps_counts_as_done():
    succeeds(*SMALL, "--set", "solver.steps=4")
    info = json.loads(blockquad("eval", "diffusion2d.h5", "--json").stdout)
    assert (info["steps"], info["info"]["converged"]) == (4, False)


@pytest.mark.parametrize("ranks", [1, slow(2)])
def test_a_terminal_gets_a_bar(ranks):
    ours, theirs = pty.openpty()
    command = [*launcher(ranks), COMMAND, "run", "grid.mtx", "--rows", "0", "--shifts", "0.01"]
    subprocess.run(command, stdout=theirs, env=ENVIRONMENT | {"TERM": "xterm"}, check=True, timeout=60)
    output = os.read(ours, 1 << 16).replace(b"[-", b"[#")
    # MPICH's launcher gives its ranks a pipe, whatever it writes to itself.
    passes_it_on = subprocess.run([*launcher(ranks), "test", "-t", "1"], stdout=theirs, env=ENVIRONMENT).returncode == 0
    assert (b"\r[#" in output) == passes_it_on and b"converged" in output


@pytest.mark.parametrize(
    "arguments", [["maxwell3d"], slow(["grid.mtx", "--rows", "0", "--shifts", "1", "--pole", "auto"])]
)
def test_a_dry_run_forecasts_and_writes_nothing(arguments):
    output = succeeds(*arguments, "--dry-run", ranks=2).stdout
    assert all(output.count(f"\n{word} ") == 1 for word in ("memory", "steps", "time"))
    assert ("2,821,100" in output) == ("skin" in output) == (arguments == ["maxwell3d"])
    assert os.listdir() == ["grid.mtx"]


PUBLIC = {
    "matrices/1138_bus.mtx --rows 0,1 --shifts 1": (6.817271755e-4, 1.847690751e-4),
    "matrices/spd-real-int64-float64 --rows 0,1 --shifts 1": (2.205191458e-1, 5.122108065e-2),
    "matrices/bcsstk26.mtx.gz --rows 0,1 --shifts 1000 --mass matrices/bcsstm26.mtx.gz": (
        1.792758530e-7,
        -3.724754366e-9,
    ),
    "graphs/CA-GrQc.txt --nodes 3466,937,16470,12295 --shifts 1e-4": (4.700374771, 2.928708624),
}


@needs_data
@pytest.mark.parametrize("command", PUBLIC)
def test_public_files(command):
    succeeds(*(DATA / word if "/" in word else word for word in command.split()), "-o", "out.h5", ranks=2)
    model = bq.load("out.h5")
    response = model.resolvent(model.info["shifts"])
    published = np.array(PUBLIC[command])
    assert (
        np.abs(response.value[0, 0, :2] - published) <= response.entry_error[0, 0, :2] + 5e-10 * abs(published)
    ).all()


@needs_data
@pytest.mark.parametrize("name", ["tumorAntiAngiogenesis_2.mtx", "full_symmetric.mtx"])
def test_public_indefinite_matrices_are_refused(name):
    is_refused([DATA / "matrices" / name, "--rows", "0,1", "--shifts", "1"], "indefinite", 2)


def test_an_indefinite_matrix_with_a_positive_diagonal_is_refused():
    scipy.io.mmwrite("saddle.mtx", laplacian_2d(8) - 3 * scipy.sparse.identity(64))
    is_refused(["saddle.mtx", "--rows", "0,1", "--shifts", "1"], "indefinite", 2)


def test_the_table_leads_with_the_strongest_coupling_and_counts_the_zeros():
    scipy.io.mmwrite("two.mtx", scipy.sparse.block_diag([laplacian_2d(8)] * 2))
    lines = succeeds("two.mtx", "--rows", "64,0,4,5", "--shifts", "0.1").stdout.split("\n\n")[1].splitlines()
    assert [line.split()[1:3] for line in lines[1:4]] == [["5", "4"], ["4", "0"], ["5", "0"]]
    assert len(lines) == 9 and lines[-1].startswith("3 entries are zero within their bounds")
