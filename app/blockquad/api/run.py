"""The entry points for a problem file."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace

from blockquad.api.common import prepared, with_warnings
from blockquad.api.products import Products
from blockquad.api.sensitivities import check_sensitivities
from blockquad.em.meshing.modelling import modelling_warnings
from blockquad.em.meshing.report import grid_report
from blockquad.errors import InputError, warn
from blockquad.jobs.control import Control, Listener
from blockquad.jobs.fields import check_fields
from blockquad.jobs.forecast import forecast
from blockquad.jobs.job import Job
from blockquad.model import Model, model_of
from blockquad.names import entries_named
from blockquad.parallel.collective import collective_closing, collective_errors, on_root
from blockquad.parallel.start import communicator
from blockquad.problem.build import assignment_of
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
    """Run a problem file, as `blockquad run` does. Collective; every rank gets the same model.

    Parameters
    ----------
    problem : path-like
        A shipped problem's name, or the path of a problem file, a matrix or an edge list.
    overrides : list of str, optional
        Changes to the problem, such as "solver.rtol=1e-8". A matrix or an edge list gets its ports from them, as in
        "port=[{row=0}]".
    output : path-like, optional
        Save the model to this file. With no path to write to, nothing is written.
    fields : path-like, optional
        Also write the fields to this HDF5 file, and on a grid their XDMF file. If `stop` or `wall_time` ends their
        pass, an AccuracyWarning says so, and `resume` goes on with it.
    sensitivity : path-like, optional
        Also write the file of `Jacobian.save`.
    entry : str or pair of str, optional
        The receiver and the source for that file, as a pair of names or as "RECEIVER:SOURCE".
    resume, wall_time, progress, stop, comm : optional
        As for `reduce`.

    Returns
    -------
    Model

    Examples
    --------
    >>> import blockquad as bq
    >>> model = bq.run("diffusion2d", overrides=["evaluate.shifts=[0.1]"])
    >>> model.converged, model.info["source"]
    (True, 'diffusion2d')
    """
    comm = communicator(comm)
    with collective_errors(comm):
        products = Products(fields, sensitivity)
        control = Control(
            output=output, resume=resume, wall_time=wall_time, progress=progress, stop=stop, products=products.files()
        )
    opened = _opened(problem, overrides, comm, with_cells=comm.size == 1)
    inputs = [split_spec(spec)[0] for spec in (opened.source, *opened.inputs)]
    options = prepared(opened.options, control, comm, inputs)
    if fields is not None:
        options = options.for_fields()
    if sensitivity is not None:
        options = options.for_sensitivities()
    elif entry is not None:
        raise InputError("an entry applies to sensitivities alone")

    with assignment_of(replace(opened, options=options), comm) as assignment:
        if fields is not None:
            check_fields(assignment)
        if sensitivity is not None:
            check_sensitivities(assignment)
        task = assignment.task
        place = None if entry is None else entries_named([entry], task.names, task.ports.count)[0]
        job = Job(with_warnings(assignment, options.request), control)
        with collective_closing(job, comm):
            model = model_of(job.finish())
            unfinished = None if job.outcome.reason.is_interrupted else products.write(job, model, place)
    job.warn_if_short()
    if unfinished is not None:
        warn(unfinished)
    return model


def dry_run(
    problem: PathLike,
    *,
    overrides: Sequence[str] = (),
    sensitivity: bool = False,
    comm: MPI.Comm | PETSc.Comm | None = None,
) -> str:
    """Forecast what `run` would do and take, and whether a grid suits what is asked. Collective.

    Parameters
    ----------
    problem, overrides, comm
        As for `run`.
    sensitivity : bool, default False
        Forecast a run that keeps its bases for sensitivities.

    Returns
    -------
    str
        Lines on the method, the memory, the steps, the time and the grid.

    Examples
    --------
    >>> import blockquad as bq
    >>> print(bq.dry_run("diffusion2d", overrides=["evaluate.shifts=[0.1]"]).splitlines()[2])
    pole      none
    """
    comm = communicator(comm)
    opened = _opened(problem, overrides, comm, with_cells=True)
    if sensitivity:
        opened = replace(opened, options=opened.options.for_sensitivities())
    request = opened.options.request
    with assignment_of(opened, comm, is_dry_run=True) as assignment:
        lines = [f"note: {note}" for note in assignment.notes]
        lines += forecast(assignment)
        report = grid_report(assignment, request)
        lines += report.lines
        lines += [f"warning: {text}" for text in modelling_warnings(assignment, request) + report.warnings]
        return comm.bcast("\n".join(lines))


def _opened(problem: PathLike, overrides: Sequence[str], comm: MPI.Comm, *, with_cells: bool) -> Problem:
    texts = [overrides] if isinstance(overrides, str) else overrides
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"the problem must be a name or a path, not a {type(problem).__name__}; reduce takes matrices")
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError(f'overrides must be a list of texts such as "solver.rtol=1e-8", not {overrides!r}')
    return on_root(comm, lambda: open_problem(os.fspath(problem), texts, with_cells=with_cells))
