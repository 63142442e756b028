"""Time the kernels beside their rivals."""

from __future__ import annotations

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", nargs="?", default="maxwell3d", help="a shipped problem's name or a problem file")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as for `run`")
    block = parser.add_mutually_exclusive_group()
    block.add_argument(
        "--steps", type=_count, default=0, metavar="N", help="time a run's first N steps, from its ports"
    )
    block.add_argument(
        "--widths", type=_counts, default="1,3,6,12", metavar="LIST", help="sizes of full blocks (%(default)s)"
    )
    parser.add_argument("--rounds", type=_count, default=10, metavar="N", help="timings of each rival (%(default)s)")


def execute(arguments: argparse.Namespace) -> int:
    from blockquad.bench.steps import report
    from blockquad.runtime import MPI

    comm = MPI.COMM_WORLD
    for text in report(
        arguments.problem, arguments.set, arguments.widths, arguments.rounds, comm, steps=arguments.steps
    ):
        if comm.rank == 0:
            print(text)
    return 0


def _count(text: str) -> int:
    if not (text.strip().isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _counts(text: str) -> list[int]:
    return [_count(part) for part in text.split(",")]
