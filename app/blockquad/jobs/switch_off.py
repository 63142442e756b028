"""Give a saved Maxwell model the static field that a switch-off response needs, if its run did not compute it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from blockquad.errors import InputError
from blockquad.formats.problem import parse_text
from blockquad.launcher import current_launch
from blockquad.quadrature.model import Model


def with_static_field(model: Model) -> Model:
    """Rebuilds the problem from its text, in this one process, which starts PETSc."""
    info = model.info
    if model._medium is None or model._medium.static is not None or "problem" not in info or current_launch():
        return model
    from blockquad.cli.build import task_of
    from blockquad.krylov.identity import fingerprint
    from blockquad.runtime import MPI

    problem = parse_text(
        info["problem"], source=info["source"], folder=Path(info["folder"]), overrides=info["overrides"]
    )
    with task_of(replace(problem, times=(1.0,)), MPI.COMM_SELF) as task:
        if fingerprint(task) != info["fingerprint"]:
            raise InputError(
                f"the switch-off response needs the mesh and model of {info['source']}, which have changed"
            )
        return replace(model, _medium=task.medium)
