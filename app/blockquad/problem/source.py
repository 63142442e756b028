"""What a user names as the problem: a shipped one, a problem file, or just a matrix or an edge list."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from blockquad.errors import InputError
from blockquad.problem.file import Problem, parse_text, read_problem, shipped_problems
from blockquad.problem.toml_table import quoted
from blockquad.readers.matrices.detect import file_kind, split_spec


def kind_of(source: str, overrides: Sequence[str]) -> str:
    """ "problem", "matrix" or "graph"."""
    is_shipped = source.removesuffix(".toml") in shipped_problems()
    if not os.path.isfile(split_spec(source)[0]) and (is_shipped or not _has_ports(overrides)):
        return "problem"
    return file_kind(source)


def open_problem(source: str, overrides: Sequence[str], *, with_cells: bool) -> Problem:
    """A matrix or an edge list becomes a problem file of three lines, so that a result's record is complete."""
    if (kind := kind_of(source, overrides)) == "problem":
        return read_problem(source, overrides, with_cells=with_cells)
    if not _has_ports(overrides):
        flags = (
            "--nodes A,B or --pairs A:B"
            if kind == "graph"
            else "--rows 0,1 or --ports FILE, or --nodes 1,2 to read it as a graph"
        )
        example = "port=[{node=1}]" if kind == "graph" else "port=[{row=0}]"
        raise InputError(f"{source} is a {kind}; say where the ports are, with {flags} (as an override, {example})")
    text = f"[operator]\nkind = {quoted(kind)}\nfile = {quoted(source)}\n"
    return parse_text(text, source=source, folder=Path(), overrides=overrides)


def _has_ports(overrides: Sequence[str]) -> bool:
    return any(setting.lstrip().startswith("port") for setting in overrides)
