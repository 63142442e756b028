"""Evaluate a saved model at any shifts, times or frequencies."""

from __future__ import annotations

import argparse
import os
import sys

from blockquad.api.load import load
from blockquad.cli import points, tables
from blockquad.em.responses.request import Request
from blockquad.errors import InputError
from blockquad.model import answers as answers_of
from blockquad.quadrature.grouped import LEFT_OUT
from blockquad.storage.atomic import check_beside_model, replacing
from blockquad.storage.format1 import FORMAT_1_POLE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", help="a file that `blockquad run` wrote; by default it is evaluated where it was run")
    points.add_arguments(parser)
    parser.add_argument("--csv", metavar="FILE", help="write one row an entry; - is the standard output")
    parser.add_argument("--json", action="store_true", help="print the results and the facts of the run as JSON")


def execute(arguments: argparse.Namespace) -> int:
    model = load(arguments.result)
    given = points.given(arguments)
    own = Request.recorded(model.info)
    if arguments.times and not (given["waveform"] or own.needs_signal):
        given["waveform"] = "impulse"
        own.warn_unless_impulse(bool(given["derivative"]), "give the --waveform")
    answers = answers_of(model, own.changed(**given))
    if not answers and not arguments.json:
        raise InputError(f"{arguments.result} was run for a number of steps; give --shifts, --times or --frequencies")
    if arguments.csv is not None:
        if len(answers) != 1:
            raise InputError("a CSV file holds one kind of point; give one of --shifts, --times and --frequencies")
        if _is_standard_output(arguments.csv):
            tables.write_csv(sys.stdout, model, answers[0])
        else:
            check_beside_model(arguments.csv, "--csv", arguments.result)
            with replacing(arguments.csv) as partial, open(partial, "w", newline="", encoding="utf-8") as stream:
                tables.write_csv(stream, model, answers[0])
    if arguments.json:
        print(tables.as_json(model, answers))
    elif arguments.csv is None:
        print("\n\n".join(tables.text(model, answer) for answer in answers))
    elif answers[0].estimate.reason not in ("", LEFT_OUT, FORMAT_1_POLE):
        print(f"warning: some errors are inf: {answers[0].estimate.reason}", file=sys.stderr)
    return 0


def _is_standard_output(path: str) -> bool:
    """/dev/stdout may lead to a job's log, which must not be replaced."""
    return path == "-" or (os.path.exists(path) and os.path.samestat(os.stat(path), os.fstat(1)))
