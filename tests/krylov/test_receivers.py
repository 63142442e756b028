import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import blockquad as bq
from blockquad.model import reduction_of
from blockquad.quadrature.queries import Times
from launch import on_running_ranks
from references import as_matrices, awkward, decays, maxwell_case, spectral, transfer, worst_at_any_step

SHIFTS = [0.05, 0.1j, -0.2 + 0.2j]
KINDS = (bq.MagneticDipole, bq.ElectricDipole)
RECEIVERS = [KINDS[index % 2]([x, 0.3, -0.6], [40, 10]) for index, x in enumerate(np.linspace(-1.4, 1.4, 200))]


def survey(pole):
    operator, ports = maxwell_case()
    return bq.reduce(operator, ports[1:], receivers=RECEIVERS, shifts=SHIFTS, pole=pole)


@pytest.mark.parametrize(("ranks", "pole"), [(1, None), (2, "auto"), (3, None)])
def test_200_passive_receivers_are_within_their_bounds_at_every_step(ranks, pole):
    model, (operator, ports) = on_running_ranks(ranks, survey, pole)[0], maxwell_case()
    matrix, columns = as_matrices(operator, ports[1:])
    truth = transfer(matrix, columns, SHIFTS, receivers=operator.columns(RECEIVERS))
    assert model.converged and truth.shape == (3, 202, 2) and reduction_of(model).shape.width == 2
    assert worst_at_any_step(model, SHIFTS, truth) <= 1


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([None, 0.01]))
def test_a_receiver_is_bounded_on_awkward_matrices(seed, pole):
    matrix, ports = awkward(seed)
    receivers, times = np.column_stack([ports[:, 0], np.cos(np.arange(len(matrix)))]), np.array([3.0, 300])
    model = bq.reduce(matrix, ports, receivers=receivers, steps=20, pole=pole)
    assert worst_at_any_step(model, SHIFTS, transfer(matrix, ports, SHIFTS, receivers=receivers)) <= 1
    assert worst_at_any_step(model, Times(times), spectral(matrix, ports, decays(times), receivers=receivers)) <= 1
