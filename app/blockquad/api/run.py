"""The entry points for a problem file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

from blockquad.api.products import write_products
from blockquad.api.resumption import as_resumed
from blockquad.api.sensitivities import check_sensitivities
from blockquad.errors import InputError
from blockquad.jobs.control import Control, Listener
from blockquad.jobs.forecast import forecast
from blockquad.jobs.job import INTERRUPTED, Job
from blockquad.krylov.fields import check_fields
from blockquad.model import Model, entries_named
from blockquad.parallel.collective import collective_closing, collective_errors, on_root
from blockquad.parallel.start import communicator
from blockquad.problem.build import task_of
from blockquad.problem.file import Problem
from blockquad.problem.source import open_problem
from blockquad.readers.matrices.detect import split_spec
from blockquad.runtime import MPI, PETSc
from blockquad.storage.atomic import PathLike


def run(
    problem: PathLike,
    *,
    overrides: Sequence[str] = (),
    output: PathLike | None = None,
    fields: PathLike | None = None,
    sensitivity: PathLike | None = None,
    entry: str | tuple[str, str] | None = None,
    resume: bool = False,
    wall_time: float | str | None = None,
    progress: Listener = None,
    stop: Callable[[], bool] | None = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
) -> Model:
    """`blockquad run` as a function. Collective; every rank gets the same model.

    problem: a shipped problem's name, or the path of a problem file, a matrix or an edge list.
    overrides: texts such as "solver.rtol=1e-8". A matrix or edge list needs its ports from them: "port=[{row=0}]".
    fields: also write the fields to this HDF5 file, and on a grid their XDMF file. If `stop` or `wall_time` ends
        their pass, an AccuracyWarning says so, and `resume` goes on with it.
    sensitivity, entry: also write the file of `Jacobian.save`, for that receiver and source or "RECEIVER:SOURCE".
    The other keywords are those of `reduce`. With no path to write to, nothing is written.
    """
    comm = communicator(comm)
    with collective_errors(comm):
        control = Control(
            output=output,
            fields=fields,
            sensitivity=sensitivity,
            resume=resume,
            wall_time=wall_time,
            progress=progress,
            stop=stop,
        )
    found = _opened(problem, overrides, comm, with_cells=comm.size == 1)
    inputs = (split_spec(spec)[0] for spec in (found.source, *found.inputs))
    control.check_outputs(comm, inputs, saves_periodically=found.settings.checkpoint_seconds is not None)
    found = replace(found, settings=as_resumed(found.settings, control, comm))
    found = found if fields is None else replace(found, settings=found.settings.for_fields())
    if sensitivity is not None:
        found = replace(found, settings=found.settings.for_sensitivities())
    elif entry is not None:
        raise InputError("an entry applies to sensitivities alone")
    with task_of(found, comm) as task, collective_closing(Job(task, control, found.record()), comm) as job:
        place = None
        if fields is not None:
            check_fields(task)
        if sensitivity is not None:
            check_sensitivities(task)
            [place] = [None] if entry is None else entries_named([entry], task.names, task.ports.count)
        model = job.finish()
        unfinished = None if model.info["stopped"] in INTERRUPTED else write_products(job, model, place)
    job.warn_if_short()
    if unfinished:
        warnings.warn(unfinished, stacklevel=2)
    return model


def dry_run(
    problem: PathLike,
    *,
    overrides: Sequence[str] = (),
    sensitivity: bool = False,
    comm: MPI.Comm | PETSc.Comm | None = None,
) -> str:
    """What `run` would do and take, and whether a grid suits what is asked, as lines of text. Collective."""
    comm = communicator(comm)
    found = _opened(problem, overrides, comm, with_cells=True)
    found = replace(found, settings=found.settings.for_sensitivities()) if sensitivity else found
    with task_of(found, comm, dry=True) as task:
        return comm.bcast("\n".join([*(f"note: {note}" for note in task.notes), *forecast(task)]))


def _opened(problem: PathLike, overrides: Sequence[str], comm: MPI.Comm, *, with_cells: bool) -> Problem:
    settings = [overrides] if isinstance(overrides, str) else overrides
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"the problem must be a name or a path, not a {type(problem).__name__}; reduce takes matrices")
    if not isinstance(settings, Sequence) or not all(isinstance(setting, str) for setting in settings):
        raise InputError(f'overrides must be a list of texts such as "solver.rtol=1e-8", not {overrides!r}')
    return on_root(comm, lambda: open_problem(os.fspath(problem), settings, with_cells=with_cells))
