"""Problem files: TOML in, a checked Problem out. Nothing here starts MPI."""

from __future__ import annotations

import copy
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blockquad.em.survey.grouping import COUPLINGS
from blockquad.errors import InputError, nearest
from blockquad.grids.grid import Grid
from blockquad.grids.interpolation import check_inside
from blockquad.grids.medium import MU0, Medium
from blockquad.krylov.settings import POLE_SOLVERS
from blockquad.options import Options
from blockquad.problem import toml_table
from blockquad.problem.evaluate import parse_evaluate
from blockquad.problem.grid import locate, parse_grid, parse_medium
from blockquad.problem.ports import parse_grid_ports
from blockquad.problem.toml_table import Table
from blockquad.readers.text import read_text

DIMENSIONS = {"diffusion2d": 2, "maxwell3d": 3}
OPERATOR_KEYS = {
    "diffusion2d": (),
    "maxwell3d": ("mu",),
    "matrix": ("file", "mass", "negate", "symmetrise", "obtain"),
    "graph": ("file", "laplacian", "adjacency", "weighted", "columns", "obtain", "synthetic", "nodes", "edges", "seed"),
}


@dataclass(frozen=True)
class MatrixPort:
    """A port of a matrix or graph. Exactly one of `row`, `node`, `file` and `pair` is set."""

    row: int | None = None
    node: str | None = None
    """The label in the graph's file, as text."""
    file: str | None = None
    """Holds one or more columns of B."""
    name: str | None = None
    pair: tuple[str, ...] | None = None
    """Two labels, for e_a − e_b."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    """All that a problem file says. Paths are already joined to its folder, and may end in `:NAME`."""

    source: str
    """What messages call the problem."""
    text: str
    """The file as it was written, without `overrides`."""
    overrides: tuple[str, ...]
    folder: Path
    kind: str
    inputs: tuple[str, ...] = ()
    """Every file that the problem names."""

    grid: Grid | None = None
    medium: Medium | None = None
    mu: float = MU0

    file: str | None = None
    mass: str | None = None
    negate: bool = False
    laplacian: str | None = None
    """By default normalised, but combinatorial if a port is a pair."""
    adjacency: bool = False
    weighted: bool = True
    columns: tuple[str | int, ...] | None = None
    synthetic: dict[str, int] | None = None
    """For a generated graph, those of `nodes`, `edges` and `seed` that were given."""
    obtain: str | None = None
    """How to get `file`, for the message that says it is missing."""

    ports: tuple[Any, ...]
    """Ports of operators.ports on a grid, else MatrixPort. A `name` is None where the file gives none."""
    receivers: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()
    """On the files of stations."""
    options: Options
    """From [evaluate] and [solver]."""

    def record(self) -> dict[str, Any]:
        """What a model's `info` keeps of it."""
        place = {"source": self.source, "folder": os.path.abspath(self.folder)}
        return {"problem": self.text, "overrides": list(self.overrides)} | place


def recorded_problem(info: dict[str, Any], *, with_grid: bool = True, with_ports: bool = True) -> Problem:
    """The inverse of `Problem.record`."""
    source = info.get("source", "the problem")
    folder = info.get("folder", "")
    overrides = info.get("overrides", ())
    return parse_text(
        info["problem"],
        source=source,
        folder=Path(folder),
        overrides=overrides,
        with_grid=with_grid,
        with_ports=with_ports,
    )


def shipped_problems() -> dict[str, Path]:
    """The problem files that come with blockquad, by name."""
    package = Path(__file__).resolve().parent.parent
    files = list(package.glob("problems/*.toml")) or list(package.parent.parent.glob("problems/*.toml"))
    return {path.stem: path.resolve() for path in sorted(files)}


def read_problem(name_or_path: str | Path, overrides: Sequence[str] = (), *, with_cells: bool = True) -> Problem:
    """Read a problem file or, if there is no such file, the shipped problem of that name."""
    source = str(name_or_path)
    shipped = shipped_problems()
    path = Path(source)
    if not os.path.isfile(path):
        if source.removesuffix(".toml") in shipped:
            path = shipped[source.removesuffix(".toml")]
        elif source.replace("-", "_").isidentifier() and not os.path.exists(path):
            raise InputError(f"{source}: no such file or shipped problem; {nearest(source, shipped)}")
    return parse_text(read_text(path), source=source, folder=path.parent, overrides=overrides, with_cells=with_cells)


def parse_text(
    text: str,
    *,
    source: str,
    folder: Path,
    overrides: Sequence[str] = (),
    with_grid: bool = True,
    with_cells: bool = True,
    with_ports: bool = True,
) -> Problem:
    """`parse_problem` for the text of a problem file."""
    table = toml_table.load(text, source)
    return parse_problem(
        table,
        source=source,
        folder=folder,
        text=text,
        overrides=overrides,
        with_grid=with_grid,
        with_cells=with_cells,
        with_ports=with_ports,
    )


def parse_problem(
    table: dict[str, Any],
    *,
    source: str,
    folder: Path,
    text: str = "",
    overrides: Sequence[str] = (),
    with_grid: bool = True,
    with_cells: bool = True,
    with_ports: bool = True,
) -> Problem:
    """Check the table of a problem file, after applying `overrides` such as "solver.rtol=1e-8" to a copy of it.

    Without `with_grid`, `grid` and `medium` stay None and no file is opened: a result may have left its mesh behind.
    Without `with_cells`, the medium only names its model files. Without `with_ports`, there are none.
    """
    top = Table(copy.deepcopy(table), source)
    for setting in overrides:
        toml_table.override(top.content, setting)
    common = ("operator", "port", "receiver", "evaluate", "solver")
    top.allow(*common, "grid", "conductivity", "resistivity")
    operator = top.table("operator", required=True)
    if "kind" not in operator:
        operator.allow("kind", *dict.fromkeys(key for keys in OPERATOR_KEYS.values() for key in keys))
    kind = operator.choice("kind", OPERATOR_KEYS, required=True)
    operator.allow("kind", *OPERATOR_KEYS[kind], context=f"for {kind}")
    if kind not in DIMENSIONS:
        top.allow(*common, context=f"for {kind}")
        parts = _file_operator(operator, folder)
    else:
        parts = {"mu": _permeability(operator)}
        if with_grid:
            parts["grid"] = parse_grid(top.table("grid", required=True), DIMENSIONS[kind], folder)
            parts["medium"] = parse_medium(top, parts["grid"], folder, with_cells=with_cells)
    notes: list[str] = []
    entries = [top.tables(key) if with_ports else [] for key in ("port", "receiver")]
    ports, receivers = (_ports(tables, kind, parts.get("grid"), folder, notes) for tables in entries)
    if with_ports and not ports:
        raise top.error("has no ports; add a [[port]] for each column of B")
    for name, count in Counter(port.name for port in ports + receivers).items():
        if name is not None and count > 1:
            raise top.error(
                f"{count} ports or receivers have the name {name!r}; give each its own, or its entry a name"
            )
    keywords = parse_evaluate(top.table("evaluate"), is_maxwell=kind == "maxwell3d") | _solver(top.table("solver"))
    keywords = {
        "lowest": "auto" if parts.get("adjacency") else None,
        "symmetrise": bool(operator.flag("symmetrise")),
    } | keywords
    with top.blamed():
        parts["options"] = Options.of(**keywords)
    parts["inputs"] = tuple(str(locate(name, folder)) for name in _file_names(top.content))
    parts |= {"ports": ports, "receivers": receivers, "notes": tuple(dict.fromkeys(notes))}
    return Problem(source=source, text=text, overrides=tuple(overrides), folder=folder, kind=kind, **parts)


def _file_names(content: Any, key: str = "") -> list[str]:
    if isinstance(content, dict):
        return [name for inner, value in content.items() for name in _file_names(value, inner)]
    if isinstance(content, list):
        return [name for value in content for name in _file_names(value, key)]
    return [content] if key in ("file", "mass") and isinstance(content, str) else []


def _permeability(table: Table) -> float:
    mu = table.number("mu")
    if mu is not None and not 0 < mu < np.inf:
        raise table.wrong("mu", "a positive number, in H/m")
    return mu or MU0


def _path(table: Table, key: str, folder: Path) -> str | None:
    return str(locate(table.text(key), folder)) if key in table else None


def _file_operator(table: Table, folder: Path) -> dict[str, Any]:
    parts = {
        "file": _path(table, "file", folder),
        "mass": _path(table, "mass", folder),
        "negate": table.flag("negate"),
        "laplacian": table.choice("laplacian", ["normalised", "combinatorial"]),
        "weighted": table.flag("weighted"),
        "adjacency": table.flag("adjacency"),
        "obtain": table.text("obtain"),
    }
    if parts["adjacency"] and parts["laplacian"]:
        raise table.error("the operator is either the adjacency or a Laplacian, not both", "adjacency")
    if table.flag("synthetic"):
        table.allow(
            "kind", "synthetic", "nodes", "edges", "seed", "laplacian", "adjacency", context="for a synthetic graph"
        )
        parts["synthetic"] = {key: table.integer(key, least=0) for key in table.given("nodes", "edges", "seed")}
    else:
        table.get("file", required=True)
        for key in table.given("nodes", "edges", "seed"):
            raise table.error("applies only with synthetic = true", key)
    if (columns := table.get("columns")) is not None:
        if not isinstance(columns, list) or len(columns) not in (2, 3) or {type(c) for c in columns} - {int, str}:
            raise table.wrong("columns", "the names or numbers of two columns of nodes, and perhaps one of weights")
        parts["columns"] = tuple(columns)
    return {key: value for key, value in parts.items() if value is not None}


def _ports(tables: list[Table], kind: str, grid: Grid | None, folder: Path, notes: list[str]) -> tuple[Any, ...]:
    if kind not in DIMENSIONS:
        return tuple(_matrix_port(table, kind, folder) for table in tables)
    ports = []
    for table in tables:
        for port in parse_grid_ports(table, DIMENSIONS[kind], folder, notes):
            if grid is not None:
                with table.blamed():
                    check_inside(grid, port, port.name or "it")
            ports.append(port)
    return tuple(ports)


def _matrix_port(table: Table, kind: str, folder: Path) -> MatrixPort:
    forms = ("row", "file") if kind == "matrix" else ("node", "row", "file", "pair")
    table.allow(*forms, "name", context=f"for {kind}").one_of(*forms)
    node = table.get("node")
    if node is not None and type(node) not in (int, str):
        raise table.wrong("node", "a label from the graph's file, as a whole number or in quotes")
    pair = table.get("pair")
    if pair is not None and not (
        isinstance(pair, list) and len(pair) == 2 and {type(end) for end in pair} <= {int, str}
    ):
        raise table.wrong("pair", 'the labels of two nodes, such as ["A", "B"]')
    label = None if node is None else str(node)
    return MatrixPort(
        table.integer("row", least=0),
        label,
        _path(table, "file", folder),
        table.text("name"),
        tuple(map(str, pair)) if pair else None,
    )


def _solver(table: Table) -> dict[str, Any]:
    def pole(key: str) -> float | str:
        return table.choice(key, ["auto", "none"]) if isinstance(table.get(key), str) else table.number(key)

    readers: dict[str, Callable[[str], Any]] = {
        **dict.fromkeys(["rtol", "atol", "entry_rtol", "entry_atol", "checkpoint_seconds"], table.number),
        **dict.fromkeys(["steps", "max_steps", "enrich", "seed"], table.integer),
        "pole": pole,
        "lowest": lambda key: table.choice(key, ["auto"]) if isinstance(table.get(key), str) else table.number(key),
        "pole_solver": lambda key: table.choice(key, POLE_SOLVERS),
        "couplings": lambda key: table.choice(key, COUPLINGS),
        "kernel": table.text,
    }
    return {key: readers[key](key) for key in table.allow(*readers).content}
