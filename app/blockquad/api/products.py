"""The files that follow a finished run: its fields and its sensitivities."""

from __future__ import annotations

import hashlib
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blockquad.api.sensitivities import jacobian_of
from blockquad.errors import AccuracyWarning
from blockquad.jobs.controller import Keeper
from blockquad.jobs.job import RESUMABLE, Job
from blockquad.krylov.fields import SecondPass, steady_part, with_steady
from blockquad.krylov.kernels import native
from blockquad.krylov.polynomial import PolynomialRun
from blockquad.model import Model
from blockquad.parallel.collective import on_root
from blockquad.quadrature.coefficients import coefficients
from blockquad.storage import atomic, field_file, second_pass

log = logging.getLogger("blockquad")


def write_products(job: Job, model: Model, entry: tuple[int, int] | None) -> AccuracyWarning | None:
    """Those that the job's control asks for. Returns a warning if it stopped them. Collective."""
    control = job.control
    if control.fields is not None:
        control.unsaved(False)
        steady = steady_part(job.run)
        control.unsaved(True)
        found = _by_second_pass(job, job.run, model) if isinstance(job.run, PolynomialRun) else job.run.fields()
        if isinstance(found, AccuracyWarning):
            return found
        field_file.write(control.fields, job.run.rows, with_steady(found, steady), job.task)
    if control.sensitivity is not None:
        control.unsaved(False)
        jacobian_of(job, model).save(control.sensitivity, entry=entry)
        control.unsaved(True)
    if job.comm.rank == 0 and control.pass_file is not None:
        atomic.discard(Path(control.pass_file))
        atomic.remove_stale(control.pass_file, age=0)
    is_final = not job.keeps_checkpoint and model.info["stopped"] not in RESUMABLE
    if (output := control.output) is not None and is_final and (control.fields or control.sensitivity):
        on_root(job.comm, lambda: model.save(output))
    return None


def _by_second_pass(job: Job, run: PolynomialRun, model: Model) -> np.ndarray | AccuracyWarning:
    control, path, work = job.control, job.control.pass_file, SecondPass(run)
    key = _key(run, model)
    if control.resume and path is not None and on_root(job.comm, lambda: os.path.exists(path)):
        obstacle = second_pass.restore(path, work, key)
        if job.comm.rank == 0:
            remark = f"goes on from step {run.count:,}" if obstacle is None else f"begins again, as {obstacle}"
            log.info(f"the pass for the fields {remark}")

    def save() -> None:
        if path is not None:
            second_pass.write(path, work, key)

    keeper = Keeper(work, replace(control, progress=None), save)
    if (stopped := work.iterate(keeper)) is None:
        return work.result()
    save()
    if stopped == "fault":
        keeper.raise_fault()
    cause = "a signal" if stopped == "signal" else "the wall time"
    warning = AccuracyWarning(
        f"{cause} stopped the pass for the fields after {run.count:,} of its {model.steps:,} steps, so "
        f"{control.fields} is not written"
    )
    warning.stopped = stopped
    return warning


def _key(run: PolynomialRun, model: Model) -> dict[str, Any]:
    """All that must be the same for a saved pass to serve."""
    # The answers for A = 1 tell apart the points, the waveform and the moments.
    answers = coefficients(lambda shift: np.full((1, run.task.ports.count), 1 / (1 + shift)), run.task.queries[0])
    asked = hashlib.sha256(answers.tobytes() + run.task.queries[0].points.tobytes()).hexdigest()
    ranks = run.comm.allgather([run.kernel_name, native.vector_width(), len(run.rows), int(run.rows.sum())])
    return {"problem": model.info["fingerprint"], "asked": asked, "steps": model.steps, "ranks": ranks}
