"""From a job that keeps its bases to a Jacobian."""

from __future__ import annotations

from dataclasses import replace

from blockquad.api.jacobian import Jacobian
from blockquad.em.responses.request import Request
from blockquad.em.sensitivity.assembly import dc_terms, terms_of
from blockquad.em.sensitivity.cells import Slopes
from blockquad.errors import InputError
from blockquad.grids.operator import GridOperator
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.estimates import estimates_for
from blockquad.jobs.job import Job
from blockquad.jobs.method import next_method
from blockquad.krylov.pole_checks import bytes_free_for_basis
from blockquad.model import Model, answers
from blockquad.parallel.memory import gigabytes


def check_sensitivities(assignment: Assignment) -> None:
    """Refuse, before the run, sensitivities that cannot be given. Collective."""
    task = assignment.task
    if len(task.requested) != 1:
        raise InputError("sensitivities need either shifts, or times, or frequencies")
    if task.requested[0].needs_initial_value:
        raise InputError("sensitivities are not given at t = 0")
    choice = next_method(estimates_for(assignment), [])
    assert choice is not None
    free = bytes_free_for_basis(task)
    if choice.cost.bytes > free:
        raise InputError(
            f"sensitivities need the whole basis, about {choice.cost.steps:,.0f} steps, which with the solver takes "
            f"{gigabytes(choice.cost.bytes)}; {gigabytes(free)} are free. "
            "Use more nodes, fewer ports and receivers, a narrower band or a looser tolerance"
        )


def jacobian_of(job: Job, model: Model) -> Jacobian:
    """For a finished job, whose run gives up its bases and its solver. Collective."""
    task = job.task
    operator = task.operator
    assert isinstance(operator, GridOperator)
    [answer] = answers(model, Request.recorded(model.info))
    query = replace(answer.query, lowest=task.lower_bound.lowest)
    slopes = Slopes(operator, job.run.rows, task.port_objects)
    terms = terms_of(job.run, job.assignment.groups, query, slopes)
    job.run.close()  # The DC field needs a solver of its own.
    terms += dc_terms(job.assignment, query, slopes)
    return Jacobian(model, answer.estimate, query, operator.grid, slopes, terms, job.comm)
