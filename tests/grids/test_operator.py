"""The assembled diffusion and Maxwell operators, against plain constructions and closed forms."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from hypothesis import given, strategies as st
from scipy.special import kv

from blockquad import Box, Medium
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.survey.ports import MagneticDipole
from blockquad.errors import InputError
from blockquad.grids import operator as grid_operator
from blockquad.grids.diffusion import Diffusion2D
from blockquad.grids.grid import Grid
from blockquad.grids.ports import Point
from blockquad.runtime import MPI, PETSc
from launch import on_ranks, slow
from plain_grids import local_rows, plain_diffusion, plain_maxwell, rough_grid

SHAPES = [(2, 2), (2, 3), (9, 4), (2, 2, 2), (2, 5, 3), (4, 2, 2), (13, 4, 5)]


def example(shape, comm=None):
    """An operator with a random medium, and its plain A and M."""
    grid, sigmas = rough_grid(shape), 10 ** np.random.default_rng(shape).uniform(-3, 1, (3, *shape))
    if len(shape) == 2:
        operator = Diffusion2D(grid, sigmas[0], comm=comm)
        stiffness, mass = plain_diffusion(grid, sigmas[0])
    else:
        operator = Maxwell3D(grid, Medium(list(sigmas)), mu=0.3, comm=comm)
        curl, faces, mass, _ = plain_maxwell(operator, sigmas)
        stiffness = curl.T @ sp.diags(faces) @ curl
    return operator, sp.diags(mass**-0.5) @ stiffness @ sp.diags(mass**-0.5), mass


@given(st.lists(st.integers(2, 6), min_size=2, max_size=3).map(tuple))
def test_assembly_equals_the_plain_construction(shape):
    operator, plain, mass = example(shape)
    with closing(operator):
        matrix = local_rows(operator)
    np.testing.assert_allclose(matrix.toarray(), plain.toarray(), rtol=1e-13)
    assert (matrix != matrix.T).nnz == 0 and matrix.nnz == operator.nonzeros
    assert operator.norm() == pytest.approx(abs(matrix).sum(axis=1).max(), rel=1e-13)
    rows = np.arange(operator.size)
    np.testing.assert_array_equal(operator.number(*operator.unpack(rows)), rows)
    np.testing.assert_allclose(operator.row_mass(rows), mass, rtol=1e-14)


def assembled(shape, comm):
    with closing(example(shape, comm)[0]) as operator:
        port = Point([0, 0]) if len(shape) == 2 else MagneticDipole([0, 0, 0], [10, 20])
        rows = sp.vstack(comm.allgather(local_rows(operator))).toarray()
        return rows, operator.norm(), operator.columns([port]).toarray(), operator.matrix().getInfo()["mallocs"]


def assembled_in_small_blocks():
    grid_operator.SITES_AT_A_TIME = 11
    return [assembled(shape, MPI.COMM_WORLD) for shape in SHAPES]


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_ranks_and_blocks_change_no_bit_even_when_some_ranks_are_empty(ranks):
    for results in on_ranks(ranks, assembled_in_small_blocks):
        np.testing.assert_equal(results, [assembled(shape, MPI.COMM_SELF) for shape in SHAPES])


def test_lines_are_numbered_by_i_then_j_then_axis():
    operator = example((4, 3, 5))[0]
    i, j, axis, k = np.ix_(range(-1, 6), range(-1, 5), range(3), range(-1, 7))
    numbers = operator.number(axis, i, j, k)
    np.testing.assert_array_equal(numbers[numbers != -1], np.arange(operator.size))
    for a in range(3):
        mass, rows = operator.edge_mass(a, np.s_[-1:6, -1:5, -1:7]), numbers[:, :, a]
        np.testing.assert_array_equal(mass, np.where(rows < 0, np.inf, operator.row_mass(rows.clip(0))))
    assert operator.edge_mass(1, np.s_[:, :, :]).shape == (5, 3, 6)


def test_the_sizes_of_the_paper():
    maxwell = Maxwell3D(Grid.padded([80, 100, 120], 1, 6), Medium(1, [Box(0.01, z=(4, 10))]), mu=1)
    assert (maxwell.size, maxwell.nonzeros, maxwell.contrast()) == (2_821_100, 36_325_076, 100)
    assert Diffusion2D(Grid.padded([300, 300], 1, 10), 1).size == 89_401


def test_a_huge_grid_costs_nothing_until_it_is_assembled():
    operator = Maxwell3D(Grid.padded([5000, 5000, 5000]), 1.0)
    columns = operator.columns([MagneticDipole([2000.5, 0.5, 0], "z")])
    assert columns.nnz == 4 and columns.row.min() > 2**38
    if PETSc.IntType == np.int32:
        with pytest.raises(InputError, match="64-bit indices"):
            operator.matrix()


@pytest.mark.parametrize(("s", "stated"), [(1e-2, 7.5e-4), (1e-3, 2.5e-4), (1e-3j, 7.5e-5), (1e-5, 0.025)])
def test_diffusion_tends_to_the_bessel_function(s, stated):
    with closing(Diffusion2D(Grid.padded([300, 300], 1, 10), 1)) as operator:
        shifted = sp.csc_matrix(local_rows(operator) + s * sp.identity(operator.size))
    source, receiver = operator.columns([Point([-10, 0]), Point([10, 0])]).toarray().T
    value = receiver @ scipy.sparse.linalg.spsolve(shifted, source, permc_spec="MMD_AT_PLUS_A")
    assert value == pytest.approx(kv(0, 20 * np.sqrt(s)) / (2 * np.pi), rel=stated)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Maxwell3D(Grid.padded([4, 4]), 1), "3 axes"),
        (lambda: Maxwell3D(Grid.padded([4, 4, 4]), 1, mu=0), "mu must be"),
        (lambda: Diffusion2D(Grid.padded([4, 4]), -1), "must be positive"),
    ],
)
def test_bad_operators_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
