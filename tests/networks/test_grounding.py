"""s = 0 on a network with no ground, against the pseudoinverse."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

import blockquad as bq
from launch import Checks, on_running_ranks
from references import assert_bounded

check = Checks()


def two_rings():
    ring = sp.eye(150, k=1) + sp.eye(150, k=-149) + 0.25 * sp.eye(150, k=7)
    return laplacian(sp.block_diag([ring + ring.T, 3 * (ring + ring.T)])).tocsr()


def injections():
    """They sum to zero on each ring, up to rounding."""
    currents = np.random.default_rng(1).standard_normal((2, 150, 2))
    currents[0, :, 0] = np.eye(150)[5]
    return (currents - currents.mean(axis=1, keepdims=True)).reshape(300, 2)


def reduced(ports):
    matrix = two_rings()
    model = bq.reduce(matrix, ports, shifts=[0], rtol=1e-7)
    assert model.converged
    assert_bounded(model.resolvent([0]), [ports.T @ np.linalg.pinv(matrix.toarray(), 1e-10) @ ports])
    return model


@check
def currents_that_balance_up_to_rounding():
    assert not any("means" in note for note in reduced(injections()).info["notes"])


@check
def currents_from_a_file_of_six_digits():
    ports = np.vectorize(lambda x: float(f"{x:.6g}"))(injections())
    assert any("means were taken out" in note for note in reduced(ports).info["notes"])


@check
def currents_with_no_way_back_are_refused():
    for rows, change in (([0], [0.1]), ([0, 200], [1, -1])):
        ports = injections()
        ports[rows, 1] += change
        with pytest.raises(bq.InputError, match="port '1' do not sum to zero"):
            bq.reduce(two_rings(), ports, shifts=[0])


def run_checks():
    return check.failures()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_every_rank(ranks):
    assert on_running_ranks(ranks, run_checks) == ranks * [{}]
