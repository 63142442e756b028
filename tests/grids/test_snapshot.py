"""An operator is that of the earth it was built for, whatever becomes of the caller's arrays."""

import numpy as np
import pytest

import blockquad as bq
from blockquad.runtime import MPI
from launch import Checks, on_running_ranks

GRID = bq.Grid.padded([10, 8, 8], 1.0, 2)
COILS = [bq.MagneticDipole([x, 0, 0], "z") for x in (-1, 2)]
check = Checks()


def cells(seed=0):
    return np.random.default_rng(seed).uniform(0.5, 2, GRID.shape)


def response(operator, **options):
    return bq.reduce(operator, COILS, steps=8, **options).resolvent([0.1]).value


@check
def a_change_in_place_is_ignored_and_reported():
    for options in (
        {},
        {"kernel": "csr"},
        {"pole": 0.1, "pole_solver": "iterative"},
    ):  # MUMPS does not repeat bit for bit.
        sigma = cells()
        operator = bq.Maxwell3D(GRID, sigma, mu=1.0)
        operator.norm()
        sigma[4:] *= 10
        with pytest.warns(bq.AccuracyWarning, match="has been changed since"):
            found = response(operator, **options)
        np.testing.assert_array_equal(found, response(bq.Maxwell3D(GRID, cells(), mu=1.0), **options))


@check
def a_change_behind_a_view_is_reported_too():
    both = np.concatenate([cells().ravel(), cells(1).ravel()])
    operator = bq.Maxwell3D(GRID, both[640:].reshape(GRID.shape, order="F")[:, :, ::-1], mu=1.0)
    both[:640] *= 10  # The operator never saw this half, so nothing warns.
    before = response(operator)
    both[700] *= 10
    with pytest.warns(bq.AccuracyWarning, match="has been changed since"):
        np.testing.assert_array_equal(response(operator), before)


@check
def the_operators_own_parts_cannot_be_changed():
    operator = bq.Maxwell3D(GRID, cells(), mu=1.0)
    for name, value in {"grid": GRID, "medium": operator.medium, "mu": 1.0, "conductivity": 3.0}.items():
        with pytest.raises(bq.InputError, match="build a new operator"):
            setattr(operator, name, value)
    for array in (operator.medium.background, operator.grid.widths[0]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 3
    operator.matrix().scale(2)
    with pytest.raises(bq.InputError, match="changed in place"):
        response(operator)
    operator.close()


@check
def the_ranks_must_have_one_earth():
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(bq.InputError, match="differs between the ranks"):
            response(bq.Maxwell3D(GRID, cells(MPI.COMM_WORLD.rank), mu=1.0))


def run_checks():
    return check.failures()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_every_rank(ranks):
    assert on_running_ranks(ranks, run_checks) == ranks * [{}]
