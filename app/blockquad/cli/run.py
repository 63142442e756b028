"""Solve a problem, a matrix or a graph, and save the model."""

from __future__ import annotations

import argparse
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import blockquad
from blockquad.cli import points, tables
from blockquad.cli.signals import StopSignals
from blockquad.em.responses.request import Request
from blockquad.em.survey.waveform import Waveform
from blockquad.errors import AccuracyWarning, InputError
from blockquad.jobs.control import seconds_in
from blockquad.krylov.settings import POLE_SOLVERS
from blockquad.model import Model, answers
from blockquad.parallel.collective import on_root
from blockquad.parallel.memory import gigabytes
from blockquad.problem.source import kind_of
from blockquad.problem.toml_table import quoted
from blockquad.quadrature.points import KINDS, spelled
from blockquad.readers.matrices.detect import split_spec
from blockquad.wording import counted, duration

_ADVICE = {
    "signal": "; --resume goes on from here",
    "wall_time": "; --resume goes on from here",
    "memory": "; --resume on more nodes goes on from here",
    "max_steps": "; --resume with a larger solver.max_steps goes on from here",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", help="a shipped problem's name, a problem file, a matrix file or an edge list")
    parser.add_argument("-o", "--output", metavar="FILE", help="the result; by default the problem's name with .h5")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="such as solver.rtol=1e-8")
    parser.add_argument("--pole", metavar="S", help="a positive number, auto or none")
    parser.add_argument("--pole-solver", choices=POLE_SOLVERS, help="direct and iterative ask for a pole")
    parser.add_argument(
        "--fields", metavar="FILE", help="also write the fields to this HDF5 file; on a grid, with XDMF"
    )
    parser.add_argument("--sensitivity", metavar="FILE", help="also write sensitivities to this HDF5 file, with XDMF")
    parser.add_argument("--entry", metavar="RECEIVER:SOURCE", help="whose those are; by default the strongest coupling")
    parser.add_argument("--dry-run", action="store_true", help="say what the run would take, and check the grid")
    points.add_arguments(parser)
    group = parser.add_argument_group("matrices and graphs")
    group.add_argument("--rows", metavar="LIST", help="ports on these rows, counted from 0")
    group.add_argument("--nodes", metavar="LIST", help="ports on these nodes, as the file spells them")
    group.add_argument("--ports", metavar="FILE", help="ports from the columns of this matrix, such as rail.mat:B")
    group.add_argument("--pairs", metavar="LIST", help="ports A:B between two nodes; at s = 0, effective resistances")
    group.add_argument("--receivers", metavar="FILE", help="passive receivers from this matrix, n×q or q×n")
    group.add_argument("--adjacency", action="store_true", help="use minus a graph's adjacency W: --times 1 is exp(W)")
    group.add_argument("--lowest", metavar="NUMBER", help="no eigenvalue is below this; auto proves a number")
    group.add_argument("--symmetrise", "--symmetrize", action="store_true", help="use the matrix's symmetric part")
    group.add_argument("--mass", metavar="FILE", help="the mass matrix")
    group.add_argument("--negate", action="store_true", help="use minus the matrix")
    group.add_argument("--columns", metavar="LIST", help="an edge list's two ends and weight, by name or from 1")
    group = parser.add_argument_group("checkpoints")
    group.add_argument("--resume", action="store_true", help="go on from the checkpoint in the output file, if any")
    group.add_argument("--wall-time", metavar="TIME", help="checkpoint and stop within SECONDS or [D-]HH:MM:SS")


def execute(arguments: argparse.Namespace) -> int:
    began = time.monotonic()
    wall_time = seconds_in(arguments.wall_time, "--wall-time")
    name = Path(split_spec(arguments.problem)[0]).name.removesuffix(".gz")
    output = arguments.output or f"{Path(name).stem}.h5"
    with StopSignals(began + wall_time) as signals, _shortfalls() as shortfalls:
        from blockquad.runtime import MPI

        comm = MPI.COMM_WORLD
        signals.unsaved(False)
        overrides = on_root(comm, lambda: _all_overrides(arguments))
        if arguments.dry_run:
            forecast = blockquad.dry_run(
                arguments.problem, overrides=overrides, sensitivity=bool(arguments.sensitivity)
            )
            print(forecast + "\n" if comm.rank == 0 else "", end="")
            return 0
        model = blockquad.run(
            arguments.problem,
            overrides=overrides,
            output=output,
            fields=arguments.fields,
            sensitivity=arguments.sensitivity,
            entry=arguments.entry,
            resume=arguments.resume,
            wall_time=arguments.wall_time and max(began + wall_time - time.monotonic(), 1e-3),
            progress=True,
            stop=signals,
        )
        signals.unsaved(True)
        if comm.rank == 0:
            is_cut = any(shortfall.stopped in ("signal", "wall_time") for shortfall in shortfalls)
            _report(model, output, [] if is_cut else [arguments.fields, arguments.sensitivity])
            for shortfall in shortfalls:
                print(f"blockquad: {shortfall}{_ADVICE.get(shortfall.stopped, '')}", file=sys.stderr)
    return 3 if shortfalls else 0


@contextmanager
def _shortfalls() -> Iterator[list[Any]]:
    """Hold back the warning that a run fell short, which belongs below its table."""
    held: list[Any] = []
    show: Any = warnings.showwarning

    def hold(warning: Any, *details: Any) -> None:
        held.append(warning) if getattr(warning, "stopped", None) else show(warning, *details)

    with warnings.catch_warnings():
        warnings.simplefilter("default", AccuracyWarning)
        warnings.showwarning = hold  # type: ignore[assignment]
        yield held


def _report(model: Model, output: str, others: list[str | None]) -> None:
    info = model.info
    interrupted = model.info["stopped"] in ("signal", "wall_time")
    for answer in [] if interrupted else answers(model, Request.recorded(info)):
        print(f"\n{tables.text(model, answer, brief=True)}")
    outcome = {"converged": "converged in", "exact": "exact after"}.get(info["stopped"], "stopped after")
    bottom = f"no eigenvalue below {info['lowest']:.6g}" if info["lowest"] else "semidefinite"
    setting_up, iterating = (duration(info["seconds"][phase]) for phase in ("assemble", "iterate"))
    print(
        f"\n{outcome} {counted(model.steps, 'step')}: {setting_up} to set up, "
        f"{iterating} to iterate, {gigabytes(info['peak_memory_bytes'])} at the peak; {bottom}, {info['semidefinite']}"
    )
    print("saved " + " and ".join([output, *filter(None, others)]))


def _all_overrides(arguments: argparse.Namespace) -> list[str]:
    """Every flag becomes an override, so that the result's record of the problem is complete."""
    overrides = [*_overrides(arguments), *arguments.set]
    kind = kind_of(arguments.problem, overrides)
    is_graph = arguments.nodes is not None or arguments.pairs is not None or arguments.adjacency
    if kind == "matrix" and is_graph:
        return ['operator.kind="graph"', *overrides]
    if kind == "graph" and arguments.rows is not None and not is_graph and arguments.columns is None:
        return ['operator.kind="matrix"', *overrides]
    return overrides


def _overrides(arguments: argparse.Namespace) -> list[str]:
    ports = [f"{{row = {_whole(row, '--rows')}}}" for row in _items(arguments.rows, "--rows")]
    ports += [f"{{node = {quoted(node)}}}" for node in _items(arguments.nodes, "--nodes")]
    ports += [f"{{pair = [{quoted(a)}, {quoted(b)}]}}" for a, b in _pairs(arguments.pairs)]
    if arguments.ports is not None:
        ports.append(f"{{file = {quoted(os.path.abspath(arguments.ports))}}}")
    settings = [f"port=[{', '.join(ports)}]"] if ports else []
    if arguments.mass is not None:
        settings.append(f"operator.mass={quoted(os.path.abspath(arguments.mass))}")
    if arguments.receivers is not None:
        settings.append(f"receiver=[{{file = {quoted(os.path.abspath(arguments.receivers))}}}]")
    settings += [f"operator.{flag}=true" for flag in ("negate", "adjacency", "symmetrise") if getattr(arguments, flag)]
    if columns := _items(arguments.columns, "--columns"):
        settings.append(f"operator.columns=[{', '.join(str(int(c)) if c.isdecimal() else quoted(c) for c in columns)}]")
    for name, text in (("pole", arguments.pole), ("lowest", arguments.lowest)):
        settings += [] if text is None else [f"solver.{name}={_number_or_word(text)}"]
    if arguments.pole_solver is not None:
        settings.append(f"solver.pole_solver={quoted(arguments.pole_solver)}")
    return settings + _evaluate(points.given(arguments))


def _evaluate(given: dict[str, Any]) -> list[str]:
    """Any points replace all those of the problem, and a waveform replaces its derivative too."""
    values: dict[str, Any] = {}
    waveform = given["waveform"]
    if any(given[kind] is not None for kind in KINDS):
        lists: dict[str, list[Any]] = {kind: [] if given[kind] is None else given[kind].tolist() for kind in KINDS}
        values = lists | {"shifts": [spelled(shift) for shift in lists["shifts"]], "gates": []}
        if np.ndim(lists["times"]) == 2:
            values |= {"times": [], "gates": lists["times"]}
    if waveform is not None:
        values |= {"waveform": waveform, "derivative": False}
    values |= {name: given[name] for name in ("derivative", "secondary") if given[name] is not None}
    return [f"evaluate.{key}={_as_toml(value)}" for key, value in values.items()]


def _as_toml(value: Any) -> str:
    if not isinstance(value, Waveform):
        return json.dumps(value)
    members = {name: member for name, member in vars(value).items() if member}
    return "{" + ", ".join(f"{name} = {json.dumps(member)}" for name, member in members.items()) + "}"


def _items(text: str | None, flag: str) -> list[str]:
    """Split at commas, except inside double quotes."""
    if text is None:
        return []
    items = [(inner or bare.strip()) for inner, bare in re.findall(r'\s*"([^"]*)"\s*(?=,|$)|([^,]+)', text)]
    if not any(items):
        raise InputError(f"{flag} is empty")
    return list(filter(None, items))


def _pairs(text: str | None) -> list[tuple[str, str]]:
    """A:B with commas between them. Double quotes protect a comma or a colon in a label."""
    label = r'\s*("[^"]*"|[^",:]*[^",:\s])\s*'
    if text is not None and not re.fullmatch(f"{label}:{label}(,{label}:{label})*,?", text):
        raise InputError(f'--pairs takes pairs of labels such as A:B,C:D or "a:1":"b:2", not {text!r}')
    return [(a.strip('"'), b.strip('"')) for a, b in re.findall(f"{label}:{label}", text or "")]


def _whole(text: str, flag: str) -> int:
    if not text.isdecimal():
        raise InputError(f"{flag} takes whole numbers from 0 up, not {text!r}")
    return int(text)


def _number_or_word(text: str) -> str:
    try:
        return repr(float(text))
    except ValueError:
        return quoted(text)
