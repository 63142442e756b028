"""The steps that every entry point takes before its job runs. Every function is collective."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace

from blockquad.em.meshing.modelling import modelling_warnings
from blockquad.em.meshing.report import grid_report
from blockquad.em.responses.request import Request
from blockquad.errors import warn
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.control import Control
from blockquad.options import Options
from blockquad.parallel.collective import on_root
from blockquad.runtime import MPI
from blockquad.storage import result
from blockquad.storage.atomic import PathLike


def prepared(options: Options, control: Control, comm: MPI.Comm, inputs: Iterable[str] = ()) -> Options:
    """Check the output files. Then let couplings = "auto" follow a checkpoint, whichever release chose its groups."""
    control.check_outputs(comm, inputs, saves_periodically=options.settings.checkpoint_seconds is not None)
    output = control.output
    if not control.resume or output is None or not options.has_automatic_couplings:
        return options
    return replace(options, resumes_groups=on_root(comm, lambda: _has_groups(output)))


def with_warnings(assignment: Assignment, request: Request) -> Assignment:
    """Warn of errors that no bound covers: those of the grid and of the equations. The result keeps the texts."""
    texts = modelling_warnings(assignment, request) + grid_report(assignment, request).warnings
    for text in texts:
        warn(text)
    return replace(assignment, facts={**assignment.facts, "warnings": texts})


def _has_groups(path: PathLike) -> bool:
    if not os.path.exists(path) or os.path.getsize(path) == 0:
        return False
    with result.opened(path) as file:
        return "groups" in file
