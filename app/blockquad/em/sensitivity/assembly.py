"""From the Krylov bases of a finished run to the terms of its derivatives. Every function is collective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from blockquad.em.responses.queries import conversion_of, dc_current_of
from blockquad.em.sensitivity.cells import Slopes
from blockquad.em.sensitivity.terms import ROWS_AT_A_TIME, Modes, Term
from blockquad.grids.operator import GridOperator, extremes
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.control import Control
from blockquad.jobs.job import Job
from blockquad.jobs.subproblem import port_groups
from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.run import Run
from blockquad.krylov.task import Task
from blockquad.parallel.collective import collective_closing, on_root
from blockquad.quadrature.galerkin import Galerkin
from blockquad.quadrature.group import Group
from blockquad.quadrature.queries import Query

ALMOST_DC = 1e-5
"""The DC field's derivative is taken at this share of the least shift."""
LEAST_SHIFT_OF_A_GRID = 100
"""Where there are no shifts, the least is taken as this over μσL², for the grid's extent L."""


def terms_of(run: Run, groups: Sequence[Group], query: Query, slopes: Slopes) -> list[Term]:
    """For the points that are not singular. The run loses its bases."""
    regular = np.flatnonzero(~query.is_singular())
    terms = []
    for group, bases in _bases_by_group(run, groups):
        for share in query.subset(regular).shares([basis.projection.pole for basis in bases]):
            shifts, weights = share.query.terms(0)
            terms.append(_term(run, group, bases[share.pole], slopes, query, regular[share.places], shifts, weights))
    return terms


def dc_terms(assignment: Assignment, query: Query, slopes: Slopes) -> list[Term]:
    """For the DC field's part of the data. Only that of a grounded source depends on the conductivity.

    It takes a job of its own, whose pole is all but zero, so that its first block is the DC field.
    """
    if query.is_transient:
        currents = np.full(len(query.points), dc_current_of(query))
    else:
        currents = np.where(query.is_singular(), 1.0, 0.0)
    task = assignment.task
    if not currents.any() or not any(port.kind == "electric" for port in task.ports.ports):
        return []

    settings = replace(task.settings, pole=ALMOST_DC * _least_shift(task), steps=1, enrich=0, checkpoint_seconds=None)
    dc_task = replace(task, settings=settings, requested=())
    job = Job(Assignment(dc_task, port_groups(dc_task, assignment.groups)), Control(), is_quiet=True)
    places = np.flatnonzero(currents)
    with collective_closing(job, task.operator.comm):
        job.finish()
        shifts = np.array(job.run.poles)
        return [
            _term(job.run, group, basis, slopes, query, places, shifts, currents[places, None])
            for group, [basis] in _bases_by_group(job.run, assignment.groups)
        ]


def _least_shift(task: Task) -> float:
    if task.queries:
        return float(min(np.abs(query.scales()).min() for query in task.queries))
    operator = task.operator
    assert isinstance(operator, GridOperator)
    extent = max(nodes[-1] - nodes[0] for nodes in operator.grid.nodes)
    _, greatest_conductivity = extremes(operator)
    return float(LEAST_SHIFT_OF_A_GRID / (operator.mu * greatest_conductivity * extent**2))


def _bases_by_group(run: Run, groups: Sequence[Group]) -> Iterator[tuple[Group, list[PoleBasis]]]:
    groups = groups or [Group.whole(run.task.ports.count, run.task.receivers.count)]
    return ((groups[index], bases) for index, bases in run.bases().items())


def _term(
    run: Run,
    group: Group,
    basis: PoleBasis,
    slopes: Slopes,
    query: Query,
    places: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
) -> Term:
    factors = group.wanted.astype(float)
    powers_of_s = np.zeros(len(group.members), int)
    if (conversion := conversion_of(query.within(group))) is not None:
        moments = 1 if conversion.moments is None else conversion.moments[: group.width]
        factors *= conversion.factors(group.width) * moments
        powers_of_s += conversion.electric
    modes = _modes(run, basis, slopes)
    comm = run.task.operator.comm
    return Term(modes, group, slopes, comm, places, shifts, query.lowest, weights, factors, powers_of_s)


def _modes(run: Run, basis: PoleBasis, slopes: Slopes) -> Modes:
    """Its Ritz vectors. The basis is given up a few vectors at a time, so that it is never held twice."""
    projection = basis.projection
    nodes, coordinates, outputs = on_root(run.task.operator.comm, lambda: Galerkin(projection).ritz())
    vectors = np.empty((len(nodes), len(slopes.kept)))
    filled = 0
    for chunk in basis.basis.drained():
        vectors[filled : filled + len(chunk)] = run.as_fields(chunk)[:, slopes.kept]
        filled += len(chunk)
    for first in range(0, len(slopes.kept), ROWS_AT_A_TIME):
        part = vectors[:, first : first + ROWS_AT_A_TIME]
        part[...] = coordinates.T @ part
    return Modes(vectors, nodes, outputs, projection.pole)
