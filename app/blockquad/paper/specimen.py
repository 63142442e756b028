"""The operators of the experiments: Lanczos runs on them, and the references to measure those against."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from blockquad.jobs.assignment import Assignment
from blockquad.jobs.control import Control
from blockquad.jobs.job import Job
from blockquad.krylov.task import Task
from blockquad.model import Model, model_of, reduction_of
from blockquad.operators.entries import local_rows
from blockquad.options import Options
from blockquad.paper.errors import Trial
from blockquad.parallel.collective import collective_closing
from blockquad.problem.build import assignment_of
from blockquad.problem.file import Problem
from blockquad.quadrature.queries import Query, Times
from blockquad.runtime import MPI

LARGEST_DIRECT = {"diffusion2d": 1_000_000, "maxwell3d": 20_000, "graph": 5_000}
"""The unknowns up to which a sparse LU factorisation takes seconds."""
TALBOT_NODES = 24


class Specimen:
    """One problem, built once. Every method is collective."""

    def __init__(self, problem: Problem, task: Task) -> None:
        self.problem = problem
        self._task = task
        self._comm = task.operator.comm

    def run(self, *, port: int | None = None, **keywords: Any) -> Model:
        """The paper's plain recurrence, with the keywords of `reduce`, from all the ports or from one."""
        options = Options.of(pole="none", **keywords)
        task = replace(self._task, settings=options.settings, requested=tuple(options.request.queries(None)))
        if port is not None:
            column = scipy.sparse.csc_matrix(task.ports.values)[:, [port]].tocoo()
            task = replace(task, ports=replace(task.ports, values=column, ports=()), names=(task.names[port],))
        with collective_closing(
            Job(Assignment(task, facts=options.request.facts()), Control(), is_quiet=True), self._comm
        ) as job:
            return model_of(job.finish())

    def trial(self, model: Model, query: Query) -> Trial:
        """The model with a reference: direct solves where they fit, or else the model's own last step."""
        if self._task.operator.size > LARGEST_DIRECT[self.problem.kind]:
            last = reduction_of(model).answer(query)
            return Trial(model, query, last.centre, last.error, f"a run of {model.steps:,} steps")
        if isinstance(query, Times):
            values = np.array([self._exp(time) for time in query.points])
            return Trial(model, query, values, np.zeros(len(values)), "direct solves on a Talbot contour")
        return Trial(model, query, self._solve(query.points), np.zeros(len(query.points)), "direct solve")

    @cached_property
    def _whole(self) -> tuple[scipy.sparse.csc_matrix, np.ndarray]:
        """A and B, on every rank."""
        matrix = self._task.operator.matrix()
        block = self._task.ports.block(np.arange(*matrix.getOwnershipRange()))
        rows, blocks = zip(*self._comm.allgather((local_rows(matrix), block)), strict=True)
        return scipy.sparse.vstack(rows, format="csc"), np.vstack(blocks)

    def _solve(self, shifts: np.ndarray) -> np.ndarray:
        """Bᵀ(A + sI)⁻¹B by SuperLU. The ranks share out the shifts."""
        (matrix, block) = self._whole
        values = []
        for shift in np.array_split(shifts, self._comm.size)[self._comm.rank]:
            shifted = matrix + (shift if shift.imag else shift.real) * scipy.sparse.identity(len(block), format="csc")
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
            values.append(block.T @ factors.solve(block.astype(shifted.dtype)))
        return np.array([value for share in self._comm.allgather(values) for value in share])

    def _exp(self, time: float) -> np.ndarray:
        """On the cotangent contour of Trefethen, Weideman and Schmelzer, which is not the one that a model uses."""
        theta = np.pi * np.arange(1, TALBOT_NODES, 2) / TALBOT_NODES
        nodes = TALBOT_NODES * (0.5017 * theta / np.tan(0.6407 * theta) - 0.6122 + 0.2645j * theta)
        slopes = 0.5017 * (1 / np.tan(0.6407 * theta) - 0.6407 * theta / np.sin(0.6407 * theta) ** 2) + 0.2645j
        return np.tensordot(-2j * np.exp(nodes) * slopes / time, self._solve(nodes / time), axes=1).real


@contextmanager
def specimen_of(problem: Problem, comm: MPI.Comm) -> Iterator[Specimen]:
    """Collective."""
    with ExitStack() as stack:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the cells that")  # The small sizes are too coarse for the inclusions.
            task = stack.enter_context(assignment_of(problem, comm)).task
        yield Specimen(problem, task)
