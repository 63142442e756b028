"""Subproblems that each build an operator of their own, and a query from outside the core."""

from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp

from blockquad.jobs.assignment import Assignment
from blockquad.jobs.control import Control
from blockquad.jobs.job import Job
from blockquad.jobs.subproblem import Subproblem
from blockquad.krylov.settings import Settings
from blockquad.krylov.task import Task
from blockquad.operators.matrix import MatrixOperator
from blockquad.quadrature.group import Group
from blockquad.quadrature.queries import Query
from blockquad.runtime import MPI
from launch import on_running_ranks
from references import laplacian_2d, transfer, units

SIDES = (14, 20, 9)
"""The whole is three plates that do not touch, with a port on each."""
OMEGAS = np.array([0.05, 0.5])


@dataclass(frozen=True)
class Velocities(Query):
    """iω·F(iω)."""

    noun = "frequency"
    plural = "frequencies"

    def shifts(self):
        return 1j * self.points + self.lowest

    def answer(self, resolvents):
        return resolvents.scaled(1j * self.points[:, None, None])


def plate(index):
    return laplacian_2d(SIDES[index]), units(SIDES[index] ** 2, [30])


@contextmanager
def task_for(matrix, ports, settings, comm):
    with closing(MatrixOperator(matrix, comm=comm)) as operator:
        yield Task.of(operator, ports, None, settings).with_queries([Velocities(OMEGAS)])


class Plate(Subproblem):
    def __init__(self, index, settings, alive):
        self.group = Group(np.array([index]), np.ones((1, 1), bool), False)
        self.cost = SIDES[index] ** 2
        self._index, self._settings, self._alive = index, settings, alive

    @contextmanager
    def build(self, comm):
        self._alive.append(self._index)
        with task_for(*plate(self._index), self._settings, comm) as task:
            yield task
        self._alive.remove(self._index)


def scheduled(pole, output, stop_after=np.inf):
    settings, alive, steps = Settings(pole=pole, rtol=1e-8), [], [0]
    matrices, ports = zip(*map(plate, range(3)), strict=True)
    control = Control(
        output=output, resume=True, progress=lambda step, _: steps.append(step), stop=lambda: steps[-1] >= stop_after
    )
    with task_for(sp.block_diag(matrices), sp.block_diag(ports), settings, MPI.COMM_WORLD) as whole:
        subproblems = tuple(Plate(index, settings, alive) for index in range(3))
        with closing(Job(Assignment(whole, subproblems), control)) as job:
            record = job.finish()
            assert len(alive) == 1
    assert alive == []
    return record, steps[1:]


@pytest.mark.parametrize(("pole", "ranks"), [("none", 2), (0.2, 3)])
def test_subproblems_run_in_turn_and_resume_on_other_ranks(pole, ranks, tmp_path):
    straight, _ = scheduled(pole, tmp_path / "straight.h5")
    stop_after = straight.reduction.parts[0].shape.steps + 3
    early, _ = on_running_ranks(ranks, scheduled, pole, tmp_path / "legs.h5", stop_after)[0]
    assert early.info["stopped"] == "signal" and list(early.reduction.parts) == [0, 1]

    record, steps = scheduled(pole, tmp_path / "legs.h5")
    assert record.info["converged"] and min(steps) > stop_after
    found = record.reduction.estimate(record.reduction.answer(Velocities(OMEGAS)))
    for index in range(3):
        truth = 1j * OMEGAS * transfer(*plate(index), 1j * OMEGAS)[:, 0, 0]
        bound = found.entry_error[:, index, index]
        assert (np.abs(found.value[:, index, index] - truth) <= bound).all() and (bound <= 1e-8 * abs(truth)).all()
    assert np.isnan(found.value[:, 0, 1]).all()
