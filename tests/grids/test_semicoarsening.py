"""The geometric multigrid cycle against an assembled seven-point operator."""

from contextlib import closing
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings, strategies as st

from blockquad.grids import semicoarsening
from blockquad.grids.level_axis import LevelAxis
from blockquad.grids.partition import Partition
from blockquad.runtime import MPI
from launch import on_ranks, on_running_ranks
from plain_grids import CUTS, cut_as, kron

IN_MEMORY = (2, 0, 1)


def random_problem(shape, seed, stretch):
    """Widths along x, y and z, and the mass [k, i, j] of one component that lives on the cells along x."""
    random = np.random.default_rng(seed)
    widths = [stretch ** abs(np.arange(count) - random.integers(count)) * random.uniform(0.1, 10) for count in shape]
    size = [shape[axis] for axis in IN_MEMORY]
    mass = np.where(random.random(size) < 0.1, 10 ** random.uniform(-2, 8, size), 1e-9)
    return widths, mass


def assembled(widths, mass):
    """The operator on the unknowns, and where those are."""
    stiffnesses = []
    lengths = []
    for axis in IN_MEMORY:
        h = widths[axis]
        between_centres = (h[1:] + h[:-1]) / 2
        difference = sp.diags([-1.0, 1.0], [0, 1], (len(h) - 1, len(h)))
        if axis == 0:
            stiffnesses.append(difference.T @ sp.diags(1 / between_centres) @ difference)
        else:
            stiffnesses.append(difference @ sp.diags(1 / h) @ difference.T)
        lengths.append(sp.diags(h if axis == 0 else between_centres))
    laplacian = sum(kron([*lengths[:place], stiffnesses[place], *lengths[place + 1 :]]) for place in range(3))
    is_unknown = np.zeros(mass.shape, bool)
    is_unknown[1:, :, 1:] = True
    return (laplacian + sp.diags(mass[is_unknown])).toarray(), is_unknown


def cycled(widths, mass, rights):
    """One cycle on each right-hand side [k, i, j], on all the ranks."""
    comm = MPI.COMM_WORLD
    solutions = np.zeros_like(rights)
    with closing(Partition(tuple(map(len, widths)), comm)) as partition:
        cuts = [partition.axes[axis] for axis in IN_MEMORY]
        box = tuple(slabs.planes for slabs in cuts)
        if mass[box].size:
            axes = [
                LevelAxis.finest(widths[axis], np.array([axis != 0]), slabs.starts, slabs.comm)
                for axis, slabs in zip(IN_MEMORY, cuts, strict=True)
            ]
            multigrid = semicoarsening.SemicoarseningMultigrid(axes, mass[box][None], partition.working_comm)
            for right, solution in zip(rights, solutions, strict=True):
                multigrid.finest.right[0, 0, 1:-1, 1:-1, 1:-1] = right[box]
                solution[box] = multigrid.cycle(1)[0, 0, 1:-1, 1:-1, 1:-1]
    return comm.allreduce(solutions)


@settings(max_examples=25)
@given(st.tuples(*[st.integers(2, 8)] * 3), st.integers(0, 1000), st.floats(1, 2.5))
def test_a_cycle_is_symmetric_and_near_the_inverse(shape, seed, stretch):
    widths, mass = random_problem(shape, seed, stretch)
    matrix, is_unknown = assembled(widths, mass)
    units = np.zeros((len(matrix), *mass.shape))
    units[:, is_unknown] = np.eye(len(matrix))
    factor = scipy.linalg.cholesky(matrix)
    preconditioned = factor @ cycled(widths, mass, units)[:, is_unknown] @ factor.T
    assert np.allclose(preconditioned, preconditioned.T, atol=0.01)
    eigenvalues = np.linalg.eigvalsh(preconditioned)
    assert eigenvalues[0] > 0.1 and eigenvalues[-1] < 1.5  # From 2 on, two cycles in turn would not be definite.


def cycles_on_boxes(cut, small_level_points):
    """Cells that are much narrower at one end leave some ranks with no point on the coarse levels."""
    widths, mass = random_problem((13, 11, 12), seed=3, stretch=1.6)
    rights = np.random.default_rng(0).standard_normal((2, *mass.shape))
    with cut_as(cut), mock.patch.object(semicoarsening, "SMALL_LEVEL_POINTS", small_level_points):
        return cycled(widths, mass, rights)


@pytest.mark.parametrize(("ranks", "cut"), CUTS[1:], ids=str)
@pytest.mark.parametrize("small_level_points", [0, 300])
def test_a_cycle_is_the_same_on_any_boxes(ranks, cut, small_level_points):
    launch = on_running_ranks if ranks <= 3 else on_ranks
    alone = cycles_on_boxes(None, 0)
    shared = launch(ranks, cycles_on_boxes, cut, small_level_points)[0]
    np.testing.assert_allclose(shared, alone, rtol=0, atol=1e-5 * abs(alone).max())
