"""From an operator, its ports and the options to a job's assignment. Here each application adds what it needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from blockquad.em.discretisation.dc import with_dc_field
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.earth import Earth
from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.responses.dc import should_find_dc_field
from blockquad.em.responses.queries import SINGULAR_AT_ZERO
from blockquad.em.responses.request import Request
from blockquad.em.survey.couplings import choose_couplings
from blockquad.em.survey.placement import place_survey
from blockquad.em.survey.ports import described
from blockquad.errors import InputError
from blockquad.grids.operator import GridOperator, check_unchanged
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.subproblem import port_groups
from blockquad.krylov.task import Task, check_block_fits
from blockquad.networks.dc import GroundedNetwork
from blockquad.networks.grounding import grounding_of
from blockquad.operators.base import Operator
from blockquad.operators.matrix import MatrixOperator
from blockquad.options import Options
from blockquad.quadrature.group import Group


def assign(
    operator: Operator,
    ports: Any,
    receivers: Any,
    options: Options,
    *,
    names: Sequence[str | None] = (),
    notes: Sequence[str] = (),
    provenance: Mapping[str, Any] | None = None,
    is_dry_run: bool = False,
) -> Assignment:
    """Check it all. The assignment of a dry run lacks what only a real run needs. Collective."""
    request = options.request
    settings = options.settings
    if settings.steps is None and not request.has_points:
        raise InputError("nothing says when to stop: give shifts, times or frequencies, or a number of steps")
    if isinstance(operator, GridOperator):
        check_unchanged(operator)
    may_leave_out = options.resumes_groups
    if isinstance(operator, Maxwell3D):
        ports, receivers, remarks, has_field_geometry = place_survey(operator, ports, receivers)
        notes = [*notes, *remarks]
        may_leave_out |= has_field_geometry

    task = Task.of(operator, ports, receivers, settings, names)
    is_on_grid = isinstance(operator, GridOperator) and bool(task.port_objects)
    if settings.keeps_bases and not is_on_grid:
        raise InputError(
            "sensitivities need a Maxwell3D or a Diffusion2D with a list of ports, since they are by its cells"
        )
    couplings = choose_couplings(task, options.couplings, request, may_leave_out=may_leave_out)
    widest = max((group.width for group in couplings.groups), default=task.ports.count)
    check_block_fits(operator, widest + settings.enrich, is_dry_run=is_dry_run)

    geometry = [described(port) for port in task.port_objects] if is_on_grid else None
    assignment = Assignment(
        task,
        notes=(*notes, *couplings.notes, *operator.notes),
        facts={**request.facts(), **couplings.facts, "geometry": geometry},
        provenance=provenance or {},
    )
    if isinstance(operator, Maxwell3D):
        assignment = _with_maxwell_queries(assignment, operator, request, couplings.groups, is_dry_run=is_dry_run)
    else:
        assignment = _with_matrix_queries(assignment, request)
    if (note := assignment.task.lower_bound.note) is not None:
        assignment = replace(assignment, notes=(*assignment.notes, note))
    return replace(assignment, subproblems=port_groups(assignment.task, couplings.groups))


def _with_matrix_queries(assignment: Assignment, request: Request) -> Assignment:
    """s = 0 on a network with no ground gets a subproblem of its own."""
    task = assignment.task
    operator = task.operator
    queries = request.queries(None)
    has_entries = isinstance(operator, MatrixOperator) and operator.nonzeros is not None
    grounding = None
    if has_entries and any(query.needs_inverse for query in queries):
        grounding = grounding_of(operator, task.ports, task.receivers, task.names)
    if grounding is None:
        return replace(assignment, task=task.with_queries(queries))
    return replace(
        assignment,
        task=task.with_queries(queries, is_dc_given=True),
        dc_problem=GroundedNetwork(task, grounding),
        notes=(*assignment.notes, *grounding.notes),
    )


def _with_maxwell_queries(
    assignment: Assignment, operator: Maxwell3D, request: Request, groups: Sequence[Group], *, is_dry_run: bool
) -> Assignment:
    """The result gets its conversion to SI, and either the DC field or what that can be found from later."""
    ports = assignment.task.port_objects
    conversion = UnitConversion.of(operator.mu, ports) if ports else None
    task = assignment.task.with_queries(request.queries(conversion), is_dc_given=True)
    if not request.points("shifts").all():
        raise InputError(SINGULAR_AT_ZERO)
    if conversion is None:
        return replace(assignment, task=task)

    if not is_dry_run and should_find_dc_field(task, groups):
        conversion = with_dc_field(conversion, operator, ports, task.ports.count, groups)
        task = replace(task, requested=tuple(request.queries(conversion)))
    attachments: dict[str, Any] = {UnitConversion.key: conversion}
    if conversion.dc_field is None and "problem" not in assignment.provenance:
        attachments[Earth.key] = Earth.of(operator.grid, operator.medium)
    return replace(assignment, task=task, attachments=attachments)
