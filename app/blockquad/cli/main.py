"""Find the command, run it, and turn whatever goes wrong into one message and an exit code."""

from __future__ import annotations

import argparse
import importlib
import logging
import os
import re
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NoReturn

from blockquad.cli.signals import stops_deferred
from blockquad.errors import InputError, OutputError
from blockquad.parallel.launcher import current_launch, is_a_copy
from blockquad.version import __version__

COMMANDS = {
    "run": "solve a problem, a matrix or a graph, and save the model",
    "eval": "evaluate a saved model at any shifts, times or frequencies",
    "plot": "draw the convergence, the response or the medium",
    "export": "write a saved model as state-space matrices, poles and residues, or Stieltjes parameters",
    "problems": "list the shipped problems, or print one",
    "paper": "repeat the paper's experiments",
    "bench": "time the kernels beside their rivals",
    "doctor": "check the installation",
}
PARALLEL = ("run", "paper", "bench", "doctor")
"""The others start no MPI. Under a launcher each process runs its own, as in a task farm."""
PATIENCE = 3.0
"""Seconds that a failing rank waits for the others to fail alike."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def print_help(self, file: Any = None) -> None:
        if _speaks():
            super().print_help(file)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            print(record.getMessage())
        else:
            print(f"note: {record.getMessage()}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 if done, 2 for bad input, 3 if a run stopped short of its tolerance, and 1 for anything else."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    logging.getLogger("blockquad").handlers = [_Printer()]
    logging.getLogger("blockquad").setLevel(logging.INFO)
    words = list(sys.argv[1:] if argv is None else argv)
    is_alone = bool(words) and words[0] in COMMANDS and words[0] not in PARALLEL and not is_a_copy()
    warnings.showwarning = partial(_show_warning, is_alone)
    fail = partial(_fail, is_alone)
    try:
        with stops_deferred() if words[:1] == ["run"] else nullcontext():
            return _dispatch(words)
    except InputError as error:
        return fail(str(error), 2)
    except OutputError as error:
        return fail(str(error), 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return fail("", 1)
    except KeyboardInterrupt:
        return fail("interrupted", 1)
    except MemoryError:
        return fail("out of memory; use more nodes, fewer ports or a smaller problem", 1)
    except Exception as error:
        if os.environ.get("BLOCKQUAD_TRACEBACK"):
            traceback.print_exc()
        return fail(f"{type(error).__name__}: {error} (BLOCKQUAD_TRACEBACK=1 shows where)", 1, expected=False)


def _dispatch(argv: list[str]) -> int:
    parser = _Parser(prog="blockquad", description="Responses of huge symmetric operators, with error bounds.")
    parser.add_argument("--version", action="version", version=f"blockquad {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {
        name: commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }
    if not argv or argv[0] not in COMMANDS:
        parser.parse_args(argv[:1])
    module = importlib.import_module(f"blockquad.cli.{argv[0]}")
    module.add_arguments(parsers[argv[0]])
    arguments = parser.parse_args(_with_negative_values(argv))
    return module.execute(arguments) if argv[0] in PARALLEL or not is_a_copy() else 0


def _with_negative_values(argv: list[str]) -> list[str]:
    """Join `--shifts -1+2i` into one word, or argparse would take the value for a flag."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and re.match(r"-[0-9.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _world() -> Any:
    """The world communicator, if MPI has been started."""
    mpi = getattr(sys.modules.get("blockquad.runtime"), "MPI", None)
    return mpi and mpi.COMM_WORLD


def _speaks() -> bool:
    place = _world() or current_launch()
    return place is None or place.rank == 0


def _show_warning(is_alone: bool, message: Warning | str, *_: object, **__: object) -> None:
    if is_alone or _speaks():
        print(f"warning: {message}", file=sys.stderr)


def _fail(is_alone: bool, message: str, code: int, *, expected: bool = True) -> int:
    """End all ranks. If they all fail they leave in order; else the first to lose patience aborts the job."""
    world = _world()
    text = f"blockquad: error: {message}\n" if message else ""
    if world and world.size > 1 and not (expected and _all_arrive(world)):
        time.sleep(min(world.rank, 4))  # Of several ranks that fail, the first aborts before the next speaks.
        sys.stderr.write(text)
        sys.stderr.flush()
        time.sleep(0.5)  # MPICH's launcher drops what it has not yet passed on.
        world.Abort(code)  # MPICH's may return before the launcher kills us.
    elif is_alone or _speaks():
        sys.stderr.write(text)
    elif not world:
        time.sleep(PATIENCE)  # The launcher kills the job at the first exit, so let the message out first.
    return code


def _all_arrive(world: Any) -> bool:
    request = world.Ibarrier()
    deadline = time.monotonic() + PATIENCE
    while not (arrived := request.Test()) and time.monotonic() < deadline:
        time.sleep(0.005)
    return arrived
