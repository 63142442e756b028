"""Every public name has a numpydoc docstring that names its arguments, and an example that runs."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import blockquad as bq

ROOT = Path(__file__).parents[1]
LISTED = (ROOT / "tests" / "surface.txt").read_text().splitlines()
MADE_BY_THE_LIBRARY = ("Model", "Fields", "Jacobian", "Estimate", "Response")


def public_things():
    """By name: the classes, the functions and the methods. A property needs only its one line."""
    things = {name: getattr(bq, name) for name in bq.__all__}
    for owner, _, member in (line.partition(".") for line in LISTED if re.fullmatch(r"[A-Z]\w+\.\w+", line)):
        if inspect.isfunction(found := getattr(things[owner], member, None)) or inspect.ismethod(found):
            things[f"{owner}.{member}"] = found
    return things


THINGS = public_things()


@pytest.mark.parametrize("name", THINGS)
def test_the_docstring_names_every_argument(name):
    thing = THINGS[name]
    text = inspect.getdoc(thing)
    assert re.search(r"^Examples\n-+\n", text, re.MULTILINE)
    if name in MADE_BY_THE_LIBRARY or thing.__module__ == "blockquad.errors":
        return
    arguments = set(inspect.signature(thing).parameters) - {"self"}
    if "**keywords" in text:
        arguments -= set(inspect.signature(bq.reduce).parameters)
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w+\n-+$)", text, re.MULTILINE | re.DOTALL)
    heads = re.findall(r"^[^\s:][^:\n]*", section[1], re.MULTILINE) if section else []
    assert arguments - set(re.findall(r"\w+", " ".join(heads))) == set()


@pytest.mark.filterwarnings("error::blockquad.AccuracyWarning")
@pytest.mark.parametrize("name", THINGS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    if name == "Model.to_xarray":
        pytest.importorskip("xarray")
    monkeypatch.chdir(tmp_path)
    run_example(THINGS[name])


@pytest.mark.filterwarnings("error::blockquad.AccuracyWarning")
def test_the_example_of_the_simpeg_simulation_runs():
    pytest.importorskip("simpeg")
    from blockquad.simpeg import Simulation

    run_example(Simulation)


def test_ruff_checks_the_docstrings_of_every_public_module():
    def is_checked(path):
        command = [sys.executable, "-m", "ruff", "check", "--stdin-filename", path]
        return "D10" in subprocess.run(command, input="x = 1\n", capture_output=True, text=True, cwd=ROOT).stdout

    paths = {f"app/{thing.__module__.replace('.', '/')}.py" for thing in THINGS.values()}
    assert [path for path in paths if not is_checked(path)] == []
    assert not is_checked("tests/test_docstrings.py")


def run_example(thing):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {}, thing.__name__, None, None)
    report = []
    failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
    assert attempted > 1 and not failed, "".join(report)
