"""Give a saved Maxwell model the static field that a switch-off response needs, if its run did not compute it."""

from __future__ import annotations

from dataclasses import replace

from blockquad.errors import InputError
from blockquad.model import Model, reduction_of
from blockquad.parallel.launcher import current_launch
from blockquad.problem.file import recorded_problem


def with_static_field(model: Model) -> Model:
    """Rebuilds the problem from its text, in this one process, which starts PETSc."""
    info, reduction = model.info, reduction_of(model)
    if reduction.medium is None or reduction.medium.static is not None or "problem" not in info or current_launch():
        return model
    from blockquad.jobs.identity import fingerprint
    from blockquad.problem.build import task_of
    from blockquad.runtime import MPI

    problem = recorded_problem(info)
    with task_of(replace(problem, settings=replace(problem.settings, times=[1.0])), MPI.COMM_SELF) as task:
        if fingerprint(task) != info["fingerprint"]:
            raise InputError(
                f"the switch-off response needs the mesh and model of {info['source']}, which have changed"
            )
        return Model(replace(reduction, medium=task.medium), model.names, info)
