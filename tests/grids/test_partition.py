"""Any number of ranks shares the basis of shift-and-invert, and the plan counts only those that do."""

import math
from contextlib import closing
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, strategies as st

import blockquad as bq
from blockquad.grids.partition import boxes_per_axis, share_of_cells
from blockquad.jobs.costs import shift_invert_costs
from blockquad.krylov.settings import Settings
from blockquad.krylov.task import Task
from blockquad.parallel import memory
from blockquad.runtime import MPI
from launch import on_ranks, on_running_ranks, slow
from plain_grids import cut_as, direct_transfer

SHIFTS = 2j * np.pi * np.array([10, 1000])


@given(st.lists(st.integers(4, 200), min_size=2, max_size=3), st.integers(1, 64))
def test_no_rank_holds_more_than_twice_its_share(shape, ranks):
    shape = tuple(shape)
    shares = [share_of_cells(shape, rank, ranks) for rank in range(ranks)]
    assert sum(shares) == pytest.approx(1)
    assert math.prod(boxes_per_axis(shape, ranks)) <= ranks
    assert max(shares) <= 2 / ranks or math.prod(shape) < 4 ** len(shape) * ranks


def four_planes():
    grid = bq.Grid.padded([18, 14, 4], [50.0, 50.0, 100.0], [3, 3, 0], growth=1.6)
    sigma = 10 ** np.random.default_rng(0).uniform(-3, 1, grid.shape)
    sigma[:, :, -1] = 1e-8
    ports = [bq.ElectricDipole([-120, 10, -20], "x"), bq.MagneticDipole([130, -40, 50], "z")]
    return bq.Maxwell3D(grid, sigma), ports


def run_on_four_planes():
    operator, ports = four_planes()
    model = bq.reduce(operator, ports, shifts=SHIFTS, pole_solver="iterative")
    with closing(operator.own_pencil(1.0)) as pencil:
        return model, pencil.length


@pytest.mark.parametrize("ranks", [slow(7), slow(12)])
def test_more_ranks_than_planes_share_the_basis(ranks):
    alone, whole_length = run_on_four_planes()
    models, lengths = zip(*on_ranks(ranks, run_on_four_planes), strict=True)
    assert sum(lengths) == whole_length and max(lengths) <= 2 * whole_length / ranks
    one, shared = alone.resolvent(SHIFTS), models[0].resolvent(SHIFTS)
    assert models[0].converged and (abs(one.value - shared.value) <= one.entry_error + shared.entry_error).all()
    operator, ports = four_planes()
    assert (abs(shared.value - direct_transfer(operator, SHIFTS, ports)) <= shared.entry_error).all()


def planned_seconds(cut):
    operator, ports = four_planes()
    task = Task.of(operator, ports, None, Settings(steps=5))
    with cut_as(cut):
        return [cost.seconds for method, cost in shift_invert_costs(task, (1.0,)).items() if method.solver != "direct"]


def test_an_idle_rank_saves_no_time_in_the_plan():
    two_ranks = on_running_ranks(2, planned_seconds, (1, 1, 2))[0]
    assert on_running_ranks(3, planned_seconds, (1, 1, 2)) == [two_ranks] * 3
    assert on_running_ranks(3, planned_seconds, (3, 1, 1))[0] < two_ranks


def dry_run_with(cut):
    with cut_as(cut):
        return bq.dry_run("ground-tem")


def test_a_dry_run_warns_of_idle_ranks():
    assert "cut best into 2 boxes" in on_running_ranks(3, dry_run_with, (1, 1, 2))[0]
    assert "idle" not in on_running_ranks(3, dry_run_with, None)[0]


class NodeForEachRank(MPI.Intracomm):
    def Split_type(self, *arguments):
        return self.Split(self.rank)


def free_bytes(shares):
    comm = NodeForEachRank(MPI.COMM_WORLD)
    with mock.patch.object(memory, "free_on_node", lambda: [600, 1000, 5000][comm.rank]):
        return memory.available_bytes(comm, shares and shares[comm.rank])


def test_only_the_memory_of_nodes_with_a_share_counts():
    assert on_running_ranks(3, free_bytes, None) == [6600] * 3
    assert on_running_ranks(3, free_bytes, [0.5, 0.5, 0]) == [1200] * 3
    assert on_running_ranks(3, free_bytes, [0.25, 0.5, 0.25]) == [2000] * 3
