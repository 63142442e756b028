"""Every public name has a numpydoc docstring that names its arguments, and an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import blockquad as bq

LISTED = (Path(__file__).parent / "surface.txt").read_text().splitlines()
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
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(THINGS[name]), {}, name, None, None)
    report = []
    failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
    assert attempted > 1 and not failed, "".join(report)
