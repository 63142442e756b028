"""The fields φ(A)B of a finished job. Their second pass can be stopped and resumed, as the run itself can."""

from __future__ import annotations

import hashlib
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blockquad.errors import AccuracyWarning, InputError
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.control import Control
from blockquad.jobs.controller import RunController
from blockquad.jobs.job import Job
from blockquad.jobs.shortfall import CAUSES
from blockquad.krylov.kernels import native
from blockquad.krylov.polynomial import PolynomialRun
from blockquad.krylov.second_pass import SecondPass
from blockquad.krylov.stop_reason import StopReason
from blockquad.parallel.collective import on_root
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.storage import atomic, second_pass
from blockquad.storage.atomic import PathLike
from blockquad.storage.result import Record

log = logging.getLogger("blockquad")


def check_fields(assignment: Assignment) -> None:
    """Refuse, before the run, fields that cannot be given. Collective."""
    task = assignment.task
    if any(query.is_singular().any() for query in task.requested):
        raise InputError(
            "fields are not given at t = 0, nor before the current changes, nor at s = 0 or f = 0 where A is singular"
        )
    if assignment.subproblems:
        raise InputError('fields need all the ports in one block, so couplings must be "all"')
    if len(task.queries) != 1:
        raise InputError("fields need either shifts, or times, or frequencies")
    query = task.queries[0]
    bytes_per_value = 8 if query.has_real_answers else 16
    needed = bytes_per_value * task.operator.size * task.ports.count * len(query.points)
    free = available_bytes(task.operator.comm)
    if needed > free:
        raise InputError(
            f"the fields need {gigabytes(needed)}, and {gigabytes(free)} are free; ask for fewer {query.plural}"
        )


def resumable_fields(job: Job, record: Record, path: PathLike) -> np.ndarray | AccuracyWarning:
    """The fields for the file at `path`, as points × rows × ports; or a warning that they were stopped. Collective."""
    run = job.run
    if not isinstance(run, PolynomialRun):
        return run.fields()
    control = job.control
    work = SecondPass(run)
    key = _key(run, record)
    if control.resume:
        _resume(work, control, key)

    def save() -> None:
        if control.pass_file is not None:
            second_pass.write(control.pass_file, work, key)

    controller = RunController(work, replace(control, progress=None), save)
    reason = work.iterate(controller)
    if reason is None:
        return work.fields()
    save()
    if reason is StopReason.CALLBACK_ERROR:
        controller.raise_callback_error()
    warning = AccuracyWarning(
        f"{CAUSES[reason]} stopped the pass for the fields after {run.steps:,} of its "
        f"{record.reduction.shape.steps:,} steps, so {path} is not written"
    )
    warning.stopped = reason.value
    return warning


def discard_saved_pass(job: Job) -> None:
    if job.comm.rank == 0 and job.control.pass_file is not None:
        atomic.discard(Path(job.control.pass_file))
        atomic.remove_stale(job.control.pass_file, age=0)


def _resume(work: SecondPass, control: Control, key: dict[str, Any]) -> None:
    path = control.pass_file
    comm = work.run.comm
    if path is None or not on_root(comm, lambda: os.path.exists(path)):
        return
    obstacle = second_pass.restore(path, work, key)
    if comm.rank == 0 and obstacle is None:
        log.info(f"the pass for the fields goes on from step {len(work.run.tridiagonal.steps):,}")
    elif comm.rank == 0:
        log.info(f"the pass for the fields begins again, as {obstacle}")


def _key(run: PolynomialRun, record: Record) -> dict[str, Any]:
    """All that must be the same for a saved pass to serve."""
    query = run.task.queries[0]
    # The fields for A = 1 tell apart all that a query may hold beside its points, such as a waveform.
    scalar_fields = query.field_coordinates(lambda shift: np.full((1, run.task.ports.count), 1 / (1 + shift)))
    layout = [run.kernel_name, native.vector_width(), len(run.rows), int(run.rows.sum())]
    return {
        "problem": record.info["fingerprint"],
        "asked": hashlib.sha256(scalar_fields.tobytes() + query.points.tobytes()).hexdigest(),
        "steps": record.reduction.shape.steps,
        "ranks": run.comm.allgather(layout),
    }
