import pickle
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from blockquad.em.survey.ports import ElectricDipole, Loop, MagneticDipole, Wire
from blockquad.errors import InputError
from blockquad.grids.medium import MU0
from blockquad.problem.evaluate import parse_shift
from blockquad.problem.file import MatrixPort, parse_text, read_problem, shipped_problems
from launch import ROOT

SURVEY = """
[operator]
kind = "maxwell3d"
[grid]
widths = [["4*10"], [20, 20], [10, "2 * 5"]]
origin = [-20, -20, -15]
padding = 1
growth = 2
[resistivity]
background = [10, 40]  # Ω·m
[[resistivity.box]]
x = [0, inf]
z = [-5, 0]
value = 2
[[resistivity.layer]]
bottom = -5
value = 1e8
[[port]]
name = "Tü"
kind = "magnetic"
at = [0, 0, 1]
triaxial = true
[[port]]
kind = "electric"
points = [[-5, 0, 0], [5, 0, 0]]
[[port]]
kind = "magnetic"
points = [[0, 0, 0], [5, 0, 0], [0, 5, 0]]
[[receiver]]
name = "R"
kind = "electric"
direction = [90, 0]
at = [0, 0, 0]
to = [10, 0, 0]
count = 3
[evaluate]
shifts = [0.05, "0.1i"]
times = {from = 1e-4, to = 1e-2, count = 3}
frequencies = 10
waveform = "off"
[solver]
rtol = 1e-8
max_steps = 1e4
pole = "auto"
"""
MATRIX = 'operator = {kind = "matrix", file = "a.mat:A", mass = "a.mat:E", negate = true}\nport = [{row = 3}]'
GRAPH = 'operator = {kind = "graph", file = "g.csv", columns = ["from", 2]}\nport = [{node = 7}, {node = "Éa"}]'


def parse(text=SURVEY, *overrides, **options):
    return parse_text(text, source="p.toml", folder=Path("base"), overrides=overrides, **options)


def test_a_survey():
    problem = pickle.loads(pickle.dumps(parse()))
    assert (problem.kind, problem.mu, problem.text, problem.options.request.waveform) == (
        "maxwell3d",
        MU0,
        SURVEY,
        "off",
    )
    assert problem.grid.nodes[2].tolist() == [-35, -15, -5, 0, 5, 15]
    column = problem.medium.at(problem.grid, 2, np.ix_([0, 4], [1], range(5)))[:, 0]
    np.testing.assert_allclose(1 / column, [[40, 40, 1e8, 1e8, 1e8], [40, 40, 2, 1e8, 1e8]])
    assert problem.ports == (
        *(MagneticDipole([0, 0, 1], axis, name="Tü" + axis) for axis in "xyz"),
        Wire([[-5, 0, 0], [5, 0, 0]]),
        Loop([[0, 0, 0], [5, 0, 0], [0, 5, 0]]),
    )
    assert problem.receivers == tuple(ElectricDipole([5 * k, 0, 0], "y", name=f"R{k}") for k in range(3))
    assert (problem.options.request.shifts, problem.options.request.frequencies) == ((0.05, 0.1j), (10,))
    assert problem.options.request.times == pytest.approx([1e-4, 1e-3, 1e-2])
    assert (problem.options.settings.rtol, problem.options.settings.max_steps, problem.options.settings.pole) == (
        1e-8,
        10_000,
        "auto",
    )


def test_matrices_and_graphs():
    matrix = parse(MATRIX, 'receiver={file = "sub\\\\a.mat:C"}')
    assert (matrix.file, matrix.mass, matrix.negate) == ("base/a.mat:A", "base/a.mat:E", True)
    assert matrix.ports + matrix.receivers == (MatrixPort(row=3), MatrixPort(file="base/sub/a.mat:C"))
    graph = parse(GRAPH, "operator.laplacian=Normalized", "operator.weighted=false")
    assert (graph.columns, graph.laplacian, graph.weighted, graph.synthetic) == (("from", 2), "normalised", False, None)
    assert [port.node for port in graph.ports] == ["7", "Éa"]
    assert parse(GRAPH, "operator={kind=graph, synthetic=true, nodes=50}").synthetic == {"nodes": 50}


def test_overrides_as_a_shell_delivers_them():
    problem = parse(
        SURVEY, "solver.kernel=csr", "solver.atol = .5", "port.0.at.2=-2", "evaluate.shifts=[.5,2i,'1 + i']"
    )
    assert (problem.options.settings.kernel, problem.options.settings.atol, problem.ports[1].at) == (
        "csr",
        0.5,
        (0, 0, -2),
    )
    assert problem.options.request.shifts == (0.5, 2j, 1 + 1j)
    assert parse(SURVEY, "evaluate.shifts={from=1e-2i,to=1i,count=3}").options.request.shifts == pytest.approx(
        [0.01j, 0.1j, 1j]
    )


def test_ubc_files_lie_beside_the_problem_and_need_not_outlive_the_run(tmp_path):
    (tmp_path / "m.msh").write_text("2 2 2\n-50 -50 50\n2*50\n2*50\n40 60\n")
    (tmp_path / "h.con").write_text("1\n2\n" * 4)
    (tmp_path / "v.con").write_text("3\n4\n" * 4)
    (tmp_path / "p.toml").write_text(SURVEY)
    overrides = ["grid={file=m.msh}", "resistivity={file=[h.con, v.con]}"]
    problem = read_problem(tmp_path / "p.toml", overrides)
    upwards = [problem.medium.at(problem.grid, axis, np.ix_([0], [0], [0, 1])).ravel() for axis in range(3)]
    np.testing.assert_allclose(1 / np.array(upwards), [[2, 1], [2, 1], [4, 3]])
    assert parse(SURVEY, *overrides, with_grid=False).ports == problem.ports


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_as_windows_saves_it(tmp_path, encoding, newline):
    (tmp_path / "p.toml").write_bytes(SURVEY.replace("\n", newline).replace(" = ", "\u00a0= ").encode(encoding))
    assert read_problem(tmp_path / "p.toml").ports == parse().ports


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("solver.rtoll=1", "p.toml: solver.rtoll: unknown key; did you mean rtol?"),
        ("ports=1", "did you mean port?"),
        ("grid.center=0", "did you mean centre?"),
        ("resistivity.box.0.vaule=1", "resistivity.box.0.vaule: unknown key; did you mean value?"),
        ("operator={knd=graph}", "did you mean kind?"),
        ("operator.kind=maxwell", "did you mean maxwell3d?"),
        ("operator.negate=true", "unknown key for maxwell3d"),
        ("operator.mu=0", "operator.mu: must be a positive number"),
        ("grid.cells=[4,4,4]", "not both cells and widths"),
        ("grid={cells=[4,4]}", "has 2 axes"),
        ("grid.widths.0.0=4x10", "a count and a width"),
        ("conductivity.background=1", "not both conductivity and resistivity"),
        ("resistivity.background=0", "the resistivity is 0, but must be positive"),
        ("port.0.at=[0,0,99]", "port.0: Tüx is outside the grid"),
        ("port.1.name=R1", "have the name 'R1'"),
        ("port.0.triaxial=false", "port.0.direction: is missing"),
        ("port.3.at=1", "port has 3 entries"),
        ("port=[]", "has no ports"),
        ("receiver.0.count=1", "of at least 2"),
        ("evaluate.times=[-1]", "positive numbers or 0, in seconds"),
        ("evaluate.times.from=-1", "same sign"),
        ("evaluate.shifts=[nan]", "is not a shift"),
        ('solver.rtol="1e-8"', "leave out the quotes"),
        ("solver.steps=2.5", "whole number"),
        ("solver.steps=true", "whole number"),
        ("solver.rtol", "expected key=value"),
        ("solver.rtol.x=1", "is a value"),
    ],
)
def test_mistakes_are_named(override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse(SURVEY, override)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("a = “x”", "straight quotes"),
        ('a = "C:\\mesh"', "single quotes"),
        ("a = 0,5", "point"),
        ("a = [1, 2i]", "0.1i"),
    ],
)
def test_a_syntax_error_shows_its_line_and_a_remedy(line, hint):
    with pytest.raises(InputError, match=f"line 2.*{re.escape(line)}.*{hint}"):
        parse("\n" + line + "\n")


def test_shifts():
    texts = ["0.1i", "1 + 2J", "−i", "1e-3*i", "(1-2j)", " 5 ", 2]
    assert [parse_shift(text) for text in texts] == [0.1j, 1 + 2j, -1j, 1e-3j, 1 - 2j, 5, 2]
    for text in ["", "inf", "1 2", "1,5", "2k", True, None]:
        with pytest.raises(InputError, match="not a shift"):
            parse_shift(text)


JUNK = ["0", "-1", "2.5", "1e308", "inf", "nan", "true", '""', '"x"', "[]", "[[]]", "[1, [2]]", '["a", "b"]', "{}"]
JUNK += ["{a = 1}", "[{}]", "1979-05-27", "[1, 2, 3]", "[true, 1]", "9" * 400]


@settings(max_examples=300)
@given(st.data(), st.sampled_from(JUNK), st.sampled_from([SURVEY, SURVEY, SURVEY, MATRIX, GRAPH]))
def test_any_wrong_value_raises_our_error_or_nothing(data, junk, text):
    value = data.draw(st.sampled_from(list(re.finditer(r'(?<== )(\[[^{\n]*\]|"[^"]*"|[\w.-]+)', text))))
    with suppress(InputError), np.errstate(all="ignore"):
        parse(text[: value.start()] + junk + text[value.end() :])


@pytest.mark.parametrize("name", shipped_problems())
def test_shipped_problems_are_valid_and_say_how_to_run_them(name):
    assert re.search(f"blockquad run {name}", read_problem(name).text)


def test_a_misspelt_name():
    with pytest.raises(InputError, match="did you mean maxwell3d"):
        read_problem("maxwel3d")


def test_the_manual_shows_valid_files():
    reference, tutorial = (
        re.search("```toml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]
        for page in ("problem-files.md", "tutorial.md")
    )
    assert len(parse(reference).receivers) == 11
    excerpt, shipped = parse(tutorial, "operator.kind=maxwell3d", with_grid=False), read_problem("marine-csem")
    assert (excerpt.ports, excerpt.receivers, excerpt.options.settings.entry_rtol) == (
        shipped.ports,
        shipped.receivers[21:],
        shipped.options.settings.entry_rtol,
    )
