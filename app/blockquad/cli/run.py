"""Solve a problem, a matrix or a graph, and save the model."""

from __future__ import annotations

import argparse
import json
import os
import re
import time
from pathlib import Path

from blockquad.cli import points
from blockquad.cli.signals import StopSignals
from blockquad.errors import InputError
from blockquad.formats.detect import file_kind, split_spec
from blockquad.formats.problem import Problem, parse_text, read_problem, shipped_problems


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", help="a shipped problem's name, a problem file, a matrix file or an edge list")
    parser.add_argument("-o", "--output", metavar="FILE", help="the result; by default the problem's name with .h5")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="such as solver.rtol=1e-8")
    parser.add_argument("--pole", metavar="S", help="a positive number, auto or none")
    parser.add_argument(
        "--fields", metavar="FILE", help="also write the fields to this HDF5 file; on a grid, with XDMF"
    )
    parser.add_argument("--dry-run", action="store_true", help="say what the run would take, and check the grid")
    points.add_arguments(parser)
    group = parser.add_argument_group("matrices and graphs")
    group.add_argument("--rows", metavar="LIST", help="ports on these rows, counted from 0")
    group.add_argument("--nodes", metavar="LIST", help="ports on these nodes, as the file spells them")
    group.add_argument("--ports", metavar="FILE", help="ports from the columns of this matrix, such as rail.mat:B")
    group.add_argument("--mass", metavar="FILE", help="the mass matrix")
    group.add_argument("--negate", action="store_true", help="use minus the matrix")
    group.add_argument("--columns", metavar="LIST", help="an edge list's two ends and weight, by name or from 1")
    group = parser.add_argument_group("checkpoints")
    group.add_argument("--resume", action="store_true", help="go on from the checkpoint in the output file, if any")
    group.add_argument("--wall-time", metavar="TIME", help="checkpoint and stop within SECONDS or [D-]HH:MM:SS")


def execute(arguments: argparse.Namespace) -> int:
    began = time.monotonic()
    with StopSignals() as signals:
        from blockquad.cli.job import Job, run_job
        from blockquad.collective import decided
        from blockquad.runtime import MPI

        problem = decided(MPI.COMM_WORLD, lambda: _problem(arguments))
        name = Path(split_spec(arguments.problem)[0]).name.removesuffix(".gz")
        job = Job(
            problem=problem,
            output=arguments.output or f"{Path(name).stem}.h5",
            fields=arguments.fields,
            resume=arguments.resume,
            deadline=began + _seconds(arguments.wall_time),
            dry=arguments.dry_run,
        )
        return run_job(job, signals, MPI.COMM_WORLD)


def _problem(arguments: argparse.Namespace) -> Problem:
    """Every flag becomes an override, so that the result's record of the problem is complete."""
    source, overrides = arguments.problem, [*_overrides(arguments), *arguments.set]
    has_ports = any(setting.startswith("port") for setting in overrides)
    exists = os.path.isfile(split_spec(source)[0])
    if not exists and (source.removesuffix(".toml") in shipped_problems() or not has_ports):
        return read_problem(source, overrides)
    kind = file_kind(source)
    if kind == "problem":
        return read_problem(source, overrides)
    if not has_ports:
        flags = "--nodes A,B" if kind == "graph" else "--rows 0,1 or --ports FILE, or --nodes 1,2 to read it as a graph"
        raise InputError(f"{source} is a {kind}; say where the ports are, with {flags}")
    if arguments.nodes is not None or (kind == "graph" and arguments.columns is not None):
        kind = "graph"
    elif arguments.rows is not None:
        kind = "matrix"
    text = f"[operator]\nkind = {_quoted(kind)}\nfile = {_quoted(source)}\n"
    return parse_text(text, source=source, folder=Path(), overrides=overrides)


def _overrides(arguments: argparse.Namespace) -> list[str]:
    ports = [f"{{row = {_whole(row, '--rows')}}}" for row in _items(arguments.rows, "--rows")]
    ports += [f"{{node = {_quoted(node)}}}" for node in _items(arguments.nodes, "--nodes")]
    if arguments.ports is not None:
        ports.append(f"{{file = {_quoted(os.path.abspath(arguments.ports))}}}")
    settings = [f"port=[{', '.join(ports)}]"] if ports else []
    if arguments.mass is not None:
        settings.append(f"operator.mass={_quoted(os.path.abspath(arguments.mass))}")
    if arguments.negate:
        settings.append("operator.negate=true")
    if columns := _items(arguments.columns, "--columns"):
        settings.append(
            f"operator.columns=[{', '.join(str(int(c)) if c.isdecimal() else _quoted(c) for c in columns)}]"
        )
    if arguments.pole is not None:
        settings.append(f"solver.pole={_pole(arguments.pole)}")
    if asked := points.given(arguments):
        for kind in points.KINDS:
            values = [_quoted(points.spelled(x)) if kind == "shifts" else repr(float(x)) for x in asked.get(kind, ())]
            settings.append(f"evaluate.{kind}=[{', '.join(values)}]")
    if arguments.waveform is not None:
        settings.append(f"evaluate.waveform={_quoted(arguments.waveform)}")
    return settings


def _items(text: str | None, flag: str) -> list[str]:
    """Split at commas, except inside double quotes."""
    if text is None:
        return []
    items = [(quoted or bare.strip()) for quoted, bare in re.findall(r'\s*"([^"]*)"\s*(?=,|$)|([^,]+)', text)]
    if not any(items):
        raise InputError(f"{flag} is empty")
    return list(filter(None, items))


def _whole(text: str, flag: str) -> int:
    if not text.isdecimal():
        raise InputError(f"{flag} takes whole numbers from 0 up, not {text!r}")
    return int(text)


def _pole(text: str) -> str:
    try:
        return repr(float(text))
    except ValueError:
        return _quoted(text)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _seconds(text: str | None) -> float:
    if text is None:
        return float("inf")
    found = re.fullmatch(r"(?:(?:(?:(\d+)-)?(\d+):)?(\d+):)?(\d+\.?\d*)", text.strip())
    total = found and sum(
        float(part or 0) * unit for part, unit in zip(found.groups(), (86400, 3600, 60, 1), strict=True)
    )
    if not total:
        raise InputError(f"--wall-time takes positive seconds or [D-]HH:MM:SS, not {text!r}")
    return total
