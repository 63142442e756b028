"""The files that `run` writes after its job: the fields and the sensitivities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from blockquad.api.sensitivities import jacobian_of
from blockquad.em.responses.dc import add_initial_fields, initial_fields
from blockquad.errors import AccuracyWarning
from blockquad.grids import xdmf
from blockquad.grids.operator import GridOperator
from blockquad.jobs.control import Product, check_path
from blockquad.jobs.fields import discard_saved_pass, resumable_fields
from blockquad.jobs.job import Job
from blockquad.model import Model, record_of
from blockquad.parallel.collective import on_root
from blockquad.storage import field_file
from blockquad.storage.atomic import PathLike


@dataclass(frozen=True)
class Products:
    """Where to write each; None for one that is not wanted."""

    fields: PathLike | None
    sensitivity: PathLike | None

    def __post_init__(self) -> None:
        check_path("fields", self.fields)
        check_path("sensitivity", self.sensitivity)

    def files(self) -> tuple[Product, ...]:
        files = []
        if self.fields is not None:
            files.append(Product("fields", self.fields, True, (xdmf.path_of(self.fields),)))
        if self.sensitivity is not None:
            files.append(Product("sensitivities", self.sensitivity, False, (xdmf.path_of(self.sensitivity),)))
        return tuple(files)

    def write(self, job: Job, model: Model, entry: tuple[int, int] | None) -> AccuracyWarning | None:
        """For a finished job. Returns a warning if the work was stopped. Collective."""
        control = job.control
        if self.fields is not None and (warning := _write_fields(self.fields, job, model)) is not None:
            return warning
        if self.sensitivity is not None:
            control.report_unsaved_work(False)
            jacobian_of(job, model).save(self.sensitivity, entry=entry)
            control.report_unsaved_work(True)
        discard_saved_pass(job)
        if control.output is not None and control.products and not job.keeps_checkpoint:
            on_root(job.comm, partial(model.save, control.output))  # in place of any checkpoint that guarded this work
        return None


def _write_fields(path: PathLike, job: Job, model: Model) -> AccuracyWarning | None:
    task = job.task
    rows = job.run.rows
    job.control.report_unsaved_work(False)  # The DC solves cannot be paused, and are simply repeated.
    initial = initial_fields(task, rows)
    job.control.report_unsaved_work(True)
    values = resumable_fields(job, record_of(model), path)
    if isinstance(values, AccuracyWarning):
        return values
    add_initial_fields(values, initial)

    operator = task.operator
    if not isinstance(operator, GridOperator):
        field_file.write(path, rows, values, task)
        return None
    field_file.write(path, rows, values, task, add_more=partial(xdmf.add_grid, operator=operator))
    sources = task.names[: task.ports.count]
    is_complex = np.iscomplexobj(values)
    on_root(job.comm, lambda: xdmf.describe_fields(path, operator.grid, task.queries[0], sources, is_complex))
    return None
