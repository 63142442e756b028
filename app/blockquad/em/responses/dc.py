"""When a run needs the DC field, and how that field joins those of a transient."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blockquad.em.discretisation.dc import dc_electric_fields
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.responses.queries import FieldQuery, dc_current_of, needs_dc_field
from blockquad.em.survey.ports import moment_of
from blockquad.krylov.task import Task
from blockquad.quadrature.group import Group

QUICK_SIZE = 1e7
"""Unknowns times coils, up to which their DC field takes about a tenth of a second."""


def should_find_dc_field(task: Task, groups: Sequence[Group]) -> bool:
    """Whether the run needs it, or may well. A model can find it later, but only with PETSc and the earth at hand."""
    if any(needs_dc_field(query) for query in task.requested):
        return True
    if groups:
        return False
    are_coils = all(port.kind == "magnetic" for port in task.port_objects)
    is_quick = are_coils and task.operator.size * len(task.names) < QUICK_SIZE
    return any(query.is_transient or (is_quick and isinstance(query, FieldQuery)) for query in task.requested)


def initial_fields(task: Task, rows: np.ndarray) -> dict[int, np.ndarray]:
    """By port: E at these rows, for any current that has flowed for ever in a grounded source. Collective."""
    current = dc_current_of(task.queries[0])
    if not (current and isinstance(task.operator, Maxwell3D)):
        return {}
    ports = task.ports.ports
    per_unit_moment = dc_electric_fields(task.operator, ports, rows)
    return {column: current * moment_of(ports[column]) * field for column, field in per_unit_moment}


def add_initial_fields(fields: np.ndarray, initial: dict[int, np.ndarray]) -> None:
    """To points × rows × ports, in place."""
    for column, field in initial.items():
        fields[:, :, column] += field
