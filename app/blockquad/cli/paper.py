"""Repeat the paper's experiments, and write their figures and a table of claims."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="the folder for the figures and claims.md")
    parser.add_argument("--quick", action="store_true", help="use small grids and a small graph")


def execute(arguments: argparse.Namespace) -> int:
    from blockquad.paper.report import repeat_experiments
    from blockquad.runtime import MPI

    repeat_experiments(Path(arguments.output), MPI.COMM_WORLD, quick=arguments.quick)
    return 0
