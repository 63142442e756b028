import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, strategies as st

import blockquad as bq
from blockquad.quadrature.response import norms
from references import CASES, as_matrices, awkward, decays, laplacian_2d, spectral, transfer, units

SHIFTS = [1e-4, 1e-2, 3, 1e-3j, 0.2 - 0.1j, -0.3 + 0.05j]


def test_it_continues_a_uniform_chain_for_ever_with_one_more_mass():
    size = 5000
    steps = 6
    chain = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)).tolil()
    chain[0, 0] = 1
    chain = chain.tocsr()
    port = units(size, [0])
    mass = scipy.sparse.diags(1.0 + (np.arange(size) == steps))
    response = bq.reduce(chain, port, steps=steps).resolvent(SHIFTS)
    np.testing.assert_allclose(response.tail, transfer(chain, port, SHIFTS, mass=mass), rtol=1e-8)


def test_it_beats_both_averages_while_a_plane_seems_endless():
    matrix = laplacian_2d(201)
    ports = units(201**2, [20200, 20203, 19394])
    model = bq.reduce(matrix, ports, steps=70)
    shifts = [3e-3, 3e-3j]
    truth = transfer(matrix, ports, shifts)
    for steps in (25, 40, 55, 70):
        response = model.truncated(steps).resolvent(shifts)
        assert (norms(response.tail - truth) < norms(response.averaging1 - truth)).all()
        assert (norms(response.tail - truth) < norms(response.averaging2 - truth)).all()


@pytest.mark.parametrize("case", CASES)
def test_it_stays_in_the_ball_and_its_bound_holds_for_shifts_times_and_functions(case):
    operator, ports = CASES[case]()
    model = bq.reduce(operator, ports, steps=40)
    root = bq.InversePower(0.5, 0.1)
    matrices = as_matrices(operator, ports)
    times = [0.5, 30]
    truths = transfer(*matrices, SHIFTS), spectral(*matrices, decays(times)), spectral(*matrices, [root])
    for steps in (1, 2, 5, 17, 40):
        short = model.truncated(steps)
        for response, truth in zip(
            (short.resolvent(SHIFTS), short.exp(times), short.function(root)), truths, strict=True
        ):
            assert (norms(response.tail - truth) <= response.tail_error).all()
            assert (response.tail_error <= 2.001 * response.error).all() and np.isfinite(response.tail_error).all()
            assert response.tail.dtype == response.value.dtype
    assert not np.array_equal(response.tail, response.value)
    assert np.array_equal(pickle.loads(pickle.dumps(response)).tail, response.tail)


@given(st.integers(0, 10_000), st.integers(1, 30))
def test_a_block_that_loses_rank_keeps_the_bound(seed, steps):
    matrix, block = awkward(seed)
    response = bq.reduce(matrix, block, steps=steps).resolvent(SHIFTS)
    assert (norms(response.tail - transfer(matrix, block, SHIFTS)) <= response.tail_error).all()
    assert (response.tail_error <= 2.001 * response.error).all()


def test_it_is_the_value_where_no_tail_can_be_fitted():
    matrix = laplacian_2d(12)
    ports = units(144, [5, 70])
    with_pole = bq.reduce(matrix, ports, steps=3, pole=0.1).resolvent(SHIFTS)
    arbitrary = bq.reduce(matrix, ports, steps=3).function(np.cos)
    for response in (with_pole, arbitrary):
        assert np.array_equal(response.tail, response.value) and np.array_equal(response.tail_error, response.error)
