"""Find the DC field of a Maxwell model whose run had no need of it, in this one process.

It is the computation that the run would have made. Only the operator has to be built again, from the earth that the
result keeps or from its problem's text. The imports that start MPI and PETSc wait until they are needed.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from blockquad.em.earth.earth import Earth
from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.survey.ports import recorded_ports
from blockquad.errors import AccuracyWarning, InputError
from blockquad.parallel.launcher import current_launch
from blockquad.problem.file import recorded_problem
from blockquad.quadrature.grouped import GroupedReduction
from blockquad.storage.result import Record

NEED = "a switch-off, a steady current or a secondary field needs the static field"


def conversion_with_dc_field(record: Record, conversion: UnitConversion) -> UnitConversion:
    if Earth.key not in record.attachments and "problem" not in record.info:
        raise InputError(f"{NEED}, which this file does not hold; run again with times")
    if current_launch() and "blockquad.runtime" not in sys.modules:
        raise InputError(f"{NEED}, which the run did not compute; ask for it in one process, without a launcher")
    from blockquad.em.discretisation.dc import with_dc_field

    reduction = record.reduction
    groups = reduction.groups if isinstance(reduction, GroupedReduction) else ()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The run has given them.
        with _rebuilt(record, conversion.mu) as (operator, ports):
            return with_dc_field(conversion, operator, ports, reduction.shape.ports, groups)


@contextmanager
def _rebuilt(record: Record, mu: float) -> Iterator[tuple[Any, Sequence[Any]]]:
    """The run's Maxwell operator, and its ports and receivers."""
    from blockquad.em.discretisation.maxwell import Maxwell3D
    from blockquad.jobs.fingerprint import fingerprint
    from blockquad.problem.build import assignment_of
    from blockquad.runtime import MPI

    info = record.info
    earth = record.attachments.get(Earth.key)
    if isinstance(earth, Earth):
        yield Maxwell3D(earth.grid, earth.medium, mu=mu, comm=MPI.COMM_SELF), recorded_ports(info, record.names)
        return
    try:
        problem = recorded_problem(info)
        problem = replace(problem, options=replace(problem.options, couplings=info.get("couplings", "all")))
        with assignment_of(problem, MPI.COMM_SELF, is_dry_run=True) as assignment:
            task = assignment.task
            present = fingerprint(task)
            if any(info["fingerprint"][part] != present[part] for part in ("operator", "ports", "receivers")):
                raise InputError("they have changed")
            yield task.operator, task.port_objects
    except InputError as error:
        raise InputError(f"{NEED}, and so the mesh and model of {info['source']}: {error}") from None
