"""What programs may rely on. surface.txt lists it, and a line that a release had must never leave that file.

After adding to the interface, write the file again with `python tests/test_surface.py > tests/surface.txt`.
"""

import argparse
import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import blockquad as bq
from blockquad.cli.main import COMMANDS
from blockquad.operators.base import Operator

HERE = Path(__file__).parent
OPERATOR_HOOKS = {
    *("own_kernel_type", "own_pencil", "own_solver", "known_lower_bound", "factor_size", "port_columns"),
    *("is_mostly_null", "fixed_rows", "cost_model", "timing_sample", "fingerprint", "takes_scaled_columns"),
}
"""They are between the core and an operator, and are promised to no program."""
PROBLEM_KEYS = {
    "": "operator grid conductivity resistivity port receiver evaluate solver",
    "operator": "kind mu file mass negate obtain laplacian weighted columns synthetic nodes edges seed "
    "adjacency symmetrise",
    "grid": "cells step padding growth centre widths origin file",
    "conductivity": "background file layer box inactive blend",
    "conductivity.layer": "value top bottom dip azimuth",
    "conductivity.box": "value x y z",
    "port": "at kind direction name triaxial to count points row node file pair height current moment columns",
    "evaluate": "shifts times frequencies waveform gates derivative secondary",
    "evaluate.waveform": "times currents derivative base_frequency",
    "evaluate.times": "from to count",
    "solver": "rtol atol entry_rtol steps max_steps pole enrich seed kernel checkpoint_seconds "
    "entry_atol pole_solver lowest couplings",
}


def arguments(name, function):
    """Each with its default, and with its place if it may be given without its name."""
    yield name
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        if one.name not in ("self", "cls") and not one.name.startswith("_") and one.kind != one.VAR_KEYWORD:
            plain = isinstance(one.default, bool | int | float | str | tuple | None)
            default = "" if one.default is one.empty else f" = {one.default!r}" if plain else " = ..."
            yield f"{name}({'*' if one.kind == one.KEYWORD_ONLY else place}: {one.name}{default})"


def surface():
    for name in bq.__all__:
        thing = getattr(bq, name)
        is_made_by_users = (
            name not in ("Model", "Fields", "Jacobian", "Estimate", "Response") and "errors" not in thing.__module__
        )
        yield from arguments(name, thing) if is_made_by_users else [name]
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            members = {*dir(thing), *fields} - (OPERATOR_HOOKS if issubclass(thing, Operator) else set())
            for member in (member for member in members if not member.startswith("_")):
                found = getattr(thing, member, None)
                yield from (
                    arguments(f"{name}.{member}", found)
                    if inspect.isroutine(found) and callable(found)
                    else [f"{name}.{member}"]
                )
    yield from (f"runtime.{name}" for name in importlib.import_module("blockquad.runtime").__all__)
    yield from (f"info[{key}]" for key in bq.reduce([[1.0]], [1.0], shifts=[1]).info)
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"blockquad.cli.{command}").add_arguments(parser)
        yield f"blockquad {command}"
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                yield from (f"blockquad {command} {flag} {choice}".strip() for choice in action.choices or [""])


def test_the_surface_is_the_listed_one():
    listed, found = set((HERE / "surface.txt").read_text().splitlines()), set(surface())
    assert sorted(listed - found) == [], "a released name has gone"
    assert sorted(found - listed) == [], "a new name is not listed"


@pytest.mark.parametrize(
    ("table", "key"), [(table, key) for table, keys in PROBLEM_KEYS.items() for key in keys.split()]
)
def test_problem_files_know_the_key(table, key):
    from blockquad.problem.file import read_problem

    def knows(problem):
        start = {"port": "port.0", "conductivity.layer": "conductivity.layer"}.get(table, table)
        empty = [f"{start}={{}}"] * bool(table) + ["conductivity.box.value=1"] * (table == "conductivity.box")
        kind = [f"operator.kind={problem[1]}"] * (table == "operator")
        try:
            read_problem(problem[0], [*empty, *kind, f"{start}.{key}=true".lstrip(".")])
        except bq.InputError as error:
            return "unknown key" not in str(error)
        return True

    problems = [("maxwell3d", "maxwell3d")]
    if table in ("operator", "port"):
        problems += [("webgraph", "graph"), ("webgraph", "matrix")]
    assert any(map(knows, problems))
    key += "_misspelt"
    assert not any(map(knows, problems))


def test_fields_and_jacobian_take_the_arguments_of_reduce():
    reduce, fields, jacobian = (inspect.signature(one).parameters for one in (bq.reduce, bq.fields, bq.jacobian))
    assert fields == reduce
    assert {name for name in reduce if jacobian.get(name) != reduce[name]} == {"A", "B", "mass", "symmetrise", "kernel"}


def names_in_code(page):
    """The whole identifiers between backticks, and in fenced blocks apart from their comments."""
    fence = re.compile(r"^```\w*\n(.*?)^```", re.MULTILINE | re.DOTALL)
    blocks = [re.sub("#.*", "", block) for block in fence.findall(page)]
    spans = re.findall(r"`([^`]+)`", fence.sub("", page))
    return set(re.findall(r"\w+", "\n".join(blocks + spans)))


def test_prose_and_parts_of_words_are_no_names():
    page = "A model may `export(path)`.\n```python\nbq.load(file)  # exp\n```\nB is `steps`."
    assert names_in_code(page) == {"export", "path", "bq", "load", "file", "steps"}


def test_every_public_name_is_in_the_manual():
    manual = (HERE.parent / "docs" / "python.md").read_text()
    names = [*bq.__all__, *(name for name in dir(bq.Model) if not name.startswith("_"))]
    names += [name for function in (bq.reduce, bq.run, bq.plot) for name in inspect.signature(function).parameters]
    assert all(getattr(bq, name).__doc__ for name in bq.__all__)
    assert sorted(set(names) - names_in_code(manual)) == []


@pytest.mark.slow
def test_mypy_sees_the_real_type_of_every_name(tmp_path):
    lines = ["import blockquad as bq", "reveal_type(bq.reduce([[1]], [1], shifts=[1]))"]
    (tmp_path / "user.py").write_text(
        "\n".join([*lines, *(f"reveal_type(bq.{name})" for name in bq.__all__), "bq.typo"])
    )
    process = subprocess.run([sys.executable, "-m", "mypy", "user.py"], cwd=tmp_path, capture_output=True, text=True)
    found = process.stdout.splitlines()
    assert found[0].endswith('"blockquad.model.Model"')
    assert sum('Revealed type is "def ' in line for line in found) == len(bq.__all__)
    assert ["typo" in line for line in found if ": error:" in line] == [True]


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
