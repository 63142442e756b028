"""What the figures show is read back from their artists, and compared with dense solves."""

import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.sparse

import blockquad as bq
from blockquad.cli.main import main
from launch import ENVIRONMENT
from references import transfer

SIZE = 200
MATRIX = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIZE, SIZE)).tocsr()
PORTS = np.eye(SIZE)[:, [100, 103]]
PLANE = """
operator.kind = "diffusion2d"
grid = {cells = [20, 16], padding = 2}
conductivity = {background = 1.0, box = [{x = [0, 4], y = [-3, -1], value = 50.0}]}
port = [{at = [-2, 1], name = '$\\nosuch{x}$'}, {at = [3, 2], name = "_<b>&\\u0001"}]
receiver = [{at = [5, -4]}]
evaluate = {shifts = [0.1, "0.2i"]}
"""
SOUNDING = """
operator.kind = "maxwell3d"
grid.file = "mesh.msh"
conductivity = {background = 0.1, layer = [{bottom = 0, value = 1e-8}]}
port = [{points = [[-9, -9, 0], [9, -9, 0], [9, 9, 0], [-9, 9, 0]], kind = "magnetic", name = "$loop$"}]
receiver = [{at = [1, 2, 0], kind = "magnetic", direction = "z"}]
evaluate = {times = [1e-5, 1e-4]}
solver = {steps = 6, pole = "auto"}
"""


def titled(figure, start):
    return [axes for part in figure.subfigs for axes in part.axes if axes.get_title().startswith(start)]


def run(folder, text):
    (folder / "problem.toml").write_text(text)
    assert main(["run", str(folder / "problem.toml"), "-o", str(folder / "result.h5")]) == 0
    return folder / "result.h5"


def band(collection, x):
    """The lower and the upper edge at each x."""
    corners = np.concatenate([path.vertices for path in collection.get_paths()])
    return np.array([[pick(corners[corners[:, 0] == at, 1]) for at in x] for pick in (np.min, np.max)])


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    return run(tmp_path_factory.mktemp("plane"), PLANE)


def test_the_bands_of_a_bode_plot_hold_the_truth():
    model, omegas = bq.reduce(MATRIX, PORTS, steps=12), np.geomspace(0.05, 1, 9)
    figure = bq.plot(model, shifts=1j * omegas, entries=[("1", "0")], panel="response")
    truth = transfer(MATRIX, PORTS, 1j * omegas)[:, 1, 0]
    for title, wanted in (("Magnitude", np.abs(truth)), ("Phase", np.degrees(np.unwrap(np.angle(truth))))):
        [axes] = titled(figure, title)
        x, drawn = axes.lines[0].get_data()
        low, high = band(axes.collections[0], x)
        assert np.allclose(x, omegas)
        assert ((low <= wanted) & (wanted <= high)).all()
        assert 1e-4 < np.abs(drawn / wanted - 1).max() < 0.1
        assert (high - low)[-1] < 1e-4 * abs(wanted[-1])


def test_the_convergence_curve_bounds_the_true_error_and_ends_at_rtol():
    model = bq.reduce(MATRIX, PORTS, shifts=[0.1], rtol=1e-7)
    [axes] = titled(bq.plot(model, panel="convergence"), "Convergence")
    steps, bounds = axes.lines[0].get_data()
    truth = transfer(MATRIX, PORTS, [0.1])[0]
    misses = [np.linalg.norm(model.truncated(int(m)).resolvent([0.1]).value[0] - truth, 2) for m in steps]
    assert list(steps) == list(range(1, model.steps + 1))
    assert (misses <= bounds * np.linalg.norm(truth, 2)).all()
    assert bounds[-1] <= 1e-7 < bounds[0]


def test_the_default_has_a_sweep_around_each_shift_and_the_medium(plane):
    figure = bq.plot(bq.load(plane))
    spans = [axes.lines[0].get_xdata()[[0, -1]] for axes in titled(figure, "Magnitude")]
    assert np.allclose(spans, [[0.01, 1], [0.02, 2]])
    assert len(titled(figure, "Phase")) == len(titled(figure, "Convergence")) == 1
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in titled(figure, "") if axes.get_title())
    [axes] = titled(figure, "Medium")
    corners, values = axes.collections[0].get_coordinates(), axes.collections[0].get_array().ravel()
    x, y = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2).T
    assert np.array_equal(values, np.where((x > 0) & (x < 4) & (y > -3) & (y < -1), 50, 1))
    assert axes.lines[-1].get_xydata().tolist() == [[-2, 1], [3, 2]]


def test_names_stay_text_whatever_the_users_settings_and_no_mpi_starts(plane, tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nbackend: TkAgg\n")
    script = (
        "import sys; from blockquad.cli.main import main; code = main(sys.argv[1:]); "
        "sys.exit(code or 'mpi4py.MPI' in sys.modules or 'petsc4py' in sys.modules)"
    )
    command = [sys.executable, "-c", script, "plot", plane, "-o", "out.svg", "--shifts", "1,2"]
    process = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True)
    assert (process.returncode, process.stderr) == (0, "")
    texts = [text.strip() for text in ElementTree.parse(tmp_path / "out.svg").getroot().itertext()]
    assert r"_<b>&  ← $\nosuch{x}$" in texts
    assert r"$\nosuch{x}$" in texts


@pytest.mark.parametrize(("name", "start"), [("out.png", b"\x89PNG"), ("out.PDF", b"%PDF")])
def test_formats(plane, tmp_path, name, start):
    assert main(["plot", str(plane), "-o", str(tmp_path / name), "--panel", "medium"]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.slow
def test_a_survey_with_a_pole_and_air_and_then_without_its_mesh(tmp_path, capsys):
    (tmp_path / "mesh.msh").write_text("6 6 6\n-30 -30 30\n6*10\n6*10\n6*10\n")
    result = run(tmp_path, SOUNDING)
    figure = bq.plot(bq.load(result))
    assert len(titled(figure, "Impulse response")) == 1
    assert titled(figure, "Magnitude")[0].get_ylabel() == "|H| (A/m/s) per unit impulse"
    air = [np.ma.getmaskarray(axes.collections[0].get_array()).mean() for axes in titled(figure, "Medium")]
    assert air == [0.5, 0.5, 0]
    figure.draw_without_rendering()

    (tmp_path / "mesh.msh").unlink()
    figure = bq.plot(bq.load(result), times=[1e-5], waveform="off")
    assert main(["plot", str(result), "-o", str(tmp_path / "out.png")]) == 0
    assert "the medium is left out" in capsys.readouterr().out
    assert titled(figure, "Impulse response") and not titled(figure, "Medium")
    assert titled(figure, "Magnitude")[0].get_ylabel().endswith("switched off")
    assert main(["plot", str(result), "-o", str(tmp_path / "out.png"), "--panel", "medium"]) == 2
    assert "mesh.msh" in capsys.readouterr().err


def test_a_synthetic_graph_is_called_a_stand_in(tmp_path):
    text = (
        'operator = {kind = "graph", synthetic = true, nodes = 300, edges = 900}\nport = [{node = 7}]\nsolver.steps = 5'
    )
    assert "stand-in" in bq.plot(bq.load(run(tmp_path, text))).texts[0].get_text()


ODD = {
    "steps only, with a pole": lambda: bq.reduce(MATRIX, PORTS, steps=3, pole=0.1),
    "one step": lambda: bq.reduce(np.eye(3), np.ones(3), times=[1]),
    "zero ports": lambda: bq.reduce(MATRIX, 0 * PORTS, shifts=[1j]),
    "decayed": lambda: bq.reduce(MATRIX + 9 * scipy.sparse.identity(SIZE), PORTS, times=[1e3], steps=4),
    "many ports and phases": lambda: bq.reduce(MATRIX, np.eye(SIZE)[:, ::5], shifts=[1, 1j, 1 + 1j], steps=3),
    "no bound": lambda: bq.reduce(MATRIX, PORTS, frequencies=[0.1], steps=9).corrected(1.0),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ODD)
def test_odd_models_from_python(case):
    figure = bq.plot(ODD[case]())
    figure.draw_without_rendering()
    [size], [accuracy] = titled(figure, "Magnitude"), titled(figure, "Error bound")
    assert len(accuracy.get_legend().get_texts()) <= 8
    if case == "no bound":
        assert "none holds" in " ".join(accuracy.texts[0].get_text().split())
        assert not any(len(path.vertices) for band in size.collections for path in band.get_paths())
        assert "(no bound)" in titled(figure, "Convergence")[0].lines[0].get_label()


def test_entries_may_name_ports_with_colons():
    model = replace(bq.reduce(MATRIX, PORTS, steps=3), names=("a:b", "c"))
    [axes] = titled(bq.plot(model, entries="a:b:c, c : a:b", shifts=[1]), "Error bound")
    assert [text.get_text().strip() for text in axes.get_legend().get_texts()][:2] == ["a:b ← c", "c ← a:b"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "out.jpg"], "end it in .png, .svg or .pdf"),
        (["-o", "nowhere/out.png"], "does not exist"),
        (["--panel", "survey"], "needs the result of a Maxwell problem"),
        (["--entries", "2:2"], "there is no source '2'"),
        (["--entries", "9:2"], "there is no receiver '9'"),
        (["--entries", "2"], "RECEIVER:SOURCE"),
        (["--shifts", "-1"], "off (-inf, 0]"),
        (["--waveform", "on"], "applies to times"),
        (["--times", "1", "--waveform", "on"], "needs a Maxwell problem"),
    ],
)
def test_refusals(plane, flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plot", str(plane), "-o", "out.png", *flags]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_default_curves_are_the_strongest_couplings():
    apart = scipy.sparse.block_diag([MATRIX, MATRIX], format="csr")
    model = bq.reduce(apart, np.eye(2 * SIZE)[:, [50, 290, 300, 301]], shifts=[0.1])
    [axes] = titled(bq.plot(model, panel="response"), "Error bound")
    labels = [text.get_text().strip() for text in axes.get_legend().get_texts()]
    assert labels[:3] == ["3 ← 2", "2 ← 1", "3 ← 1"] and not {"1 ← 0", "2 ← 0", "3 ← 0"} & set(labels)


def test_an_entry_that_the_run_does_not_have_is_refused():
    earth = bq.Maxwell3D(bq.Grid.padded([12, 10, 10], 20.0, 3, growth=3), 0.1)
    a, b, c, d = (
        bq.MagneticDipole([x, 0, 0], "z", name=name) for x, name in zip([-45, -15, 15, 45], "abcd", strict=True)
    )
    model = bq.reduce(earth, [a, b], receivers=[c, d], frequencies=[300], couplings=np.eye(2, dtype=bool))
    for entry, message in [(("d", "a"), "'d' with 'a' was not computed"), ((-1, -1), "no receiver '-1'")]:
        with pytest.raises(bq.InputError, match=message):
            bq.plot(model, entries=[entry], panel="response")
