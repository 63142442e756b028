"""Find the static field of a Maxwell model whose run had no need of it, in this one process."""

from __future__ import annotations

import sys
import warnings
from dataclasses import replace

from blockquad.em.responses.conversion import UnitConversion
from blockquad.errors import AccuracyWarning, InputError
from blockquad.model import Model, ports_of, record_of
from blockquad.parallel.launcher import current_launch
from blockquad.problem.file import recorded_problem
from blockquad.quadrature.groups import GroupedReduction

NEED = "a switch-off, a steady current or a secondary field needs the static field"


def static_field(model: Model) -> UnitConversion:
    """From the grid and medium that the model keeps, or from its problem's text. This starts PETSc."""
    record = record_of(model)
    info, reduction, earth = record.info, record.reduction, record.earth
    if earth is None and "problem" not in info:
        raise InputError(f"{NEED}, which this file does not hold; run again with times")
    if current_launch() and "blockquad.runtime" not in sys.modules:
        raise InputError(f"{NEED}, which the run did not compute; ask for it in one process, without a launcher")
    from blockquad.em.discretisation.dc import with_dc_field
    from blockquad.em.discretisation.maxwell import Maxwell3D
    from blockquad.jobs.fingerprint import fingerprint
    from blockquad.problem.build import task_of
    from blockquad.runtime import MPI

    medium, ports = reduction.medium, reduction.shape.ports
    groups = reduction.groups if isinstance(reduction, GroupedReduction) else ()
    assert medium is not None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The run has given them.
        if earth is not None:
            operator = Maxwell3D(earth.grid, earth.medium, mu=medium.mu, comm=MPI.COMM_SELF)
            return with_dc_field(medium, operator, ports_of(model), ports, groups)
        try:
            problem = recorded_problem(info)
            problem = replace(problem, settings=replace(problem.settings, couplings=info.get("couplings", "all")))
            with task_of(problem, MPI.COMM_SELF, dry=True) as task:
                found = fingerprint(task)
                if any(info["fingerprint"][part] != found[part] for part in ("operator", "ports", "receivers")):
                    raise InputError("they have changed")
                assert isinstance(task.operator, Maxwell3D)
                return with_dc_field(medium, task.operator, task.everyone, ports, groups)
        except InputError as error:
            raise InputError(f"{NEED}, and so the mesh and model of {info['source']}: {error}") from None
