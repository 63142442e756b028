"""Time the kernels beside their rivals."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np

from blockquad.cli.timing import interleaved, spread
from blockquad.errors import InputError
from blockquad.formats.problem import read_problem
from blockquad.krylov.kernels import native

if TYPE_CHECKING:
    from blockquad.operators.base import Operator

LEGEND = """\
Medians, with quartiles in brackets. A ratio is taken within each round.
plain: PETSc's MatMatMult and SLEPc's BV.  scipy: SciPy and BLAS, on one rank.
floor: two sweeps that each read two blocks and write one, with no matrix."""
ROWS_A_COLUMN = 10
MOST_FOR_SCIPY = 100_000_000
"""Nonzeros. SciPy needs all of A on one rank."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", nargs="?", default="maxwell3d", help="a shipped problem's name or a problem file")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as for `run`")
    parser.add_argument("--widths", type=_counts, default="1,3,6,12", metavar="LIST", help="block sizes (%(default)s)")
    parser.add_argument("--rounds", type=_count, default=10, metavar="N", help="timings of each rival (%(default)s)")


def execute(arguments: argparse.Namespace) -> int:
    from blockquad.cli.build import task_of
    from blockquad.collective import decided
    from blockquad.runtime import MPI

    comm = MPI.COMM_WORLD

    def say(text: str) -> None:
        if comm.rank == 0:
            print(text, flush=True)

    problem = decided(comm, lambda: read_problem(arguments.problem, arguments.set))
    with task_of(problem, comm) as task:
        operator, widest = task.operator, max(arguments.widths)
        if operator.size < ROWS_A_COLUMN * widest:
            raise InputError(
                f"{problem.source} has {operator.size:,} rows, and timing a block of {widest} needs at least "
                f"{ROWS_A_COLUMN * widest:,}; use a larger problem or smaller --widths"
            )
        ranks = f"{comm.size} rank{'s' if comm.size > 1 else ''}"
        say(f"{problem.source}: {operator.size:,} rows, {operator.nonzeros:,} nonzeros, {ranks}")
        say(f"vectors: {native.vector_width()}\n{LEGEND}")
        for width in arguments.widths:
            say(_table(width, _timed(operator, width, arguments.rounds)))
    return 0


def _timed(operator: Operator, width: int, rounds: int) -> dict[str, np.ndarray]:
    """Seconds a step, once the rivals are seen to do the same work. Collective."""
    from blockquad.cli import rivals
    from blockquad.krylov.kernels.choice import KERNELS

    with ExitStack() as stack:
        steps = {
            name: stack.enter_context(rivals.kernel_step(kind, operator, width))
            for name, kind in KERNELS.items()
            if kind.applies(operator)
        }
        steps["plain"] = stack.enter_context(rivals.plain_step(operator, width))
        if (operator.nonzeros or 0) <= MOST_FOR_SCIPY:
            steps["scipy"] = stack.enter_context(rivals.scipy_step(operator, width))
        alphas, tolerance = {name: step() for name, step in steps.items()}, 1e-9 * operator.norm()
        for name, alpha in alphas.items():
            if not (difference := np.abs(alpha - alphas["plain"]).max()) <= tolerance:
                raise RuntimeError(f"the step of {name} differs from the plain one by {difference:.1e}")
        floor = stack.enter_context(rivals.floor_step(operator.size, width, operator.comm))
        works: dict[str, Callable[[], object]] = {"floor": floor, **steps}
        return interleaved(works, rounds, operator.comm)


def _table(width: int, times: dict[str, np.ndarray]) -> str:
    rows = [(f"p = {width}", "ms a step", "plain / this", "this / floor")]
    rows += [
        (name, spread(1e3 * own), spread(times["plain"] / own), spread(own / times["floor"]))
        for name, own in times.items()
    ]
    return "\n" + "\n".join("{:<9}{:<24}{:<22}{}".format(*row) for row in rows)


def _count(text: str) -> int:
    if not (text.strip().isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _counts(text: str) -> list[int]:
    return [_count(part) for part in text.split(",")]
