import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

import blockquad as bq
from blockquad.model import reduction_of
from blockquad.quadrature import functions
from blockquad.quadrature.queries import Shifts
from references import CASES, as_matrices, assert_bounded, laplacian_2d, spectral, units

FUNCTIONS = {
    bq.InversePower(0.5, 0.05): lambda values: 1 / np.sqrt(values + 0.05),
    bq.InversePower(0.1, 1): lambda values: (values + 1) ** -0.1,
    bq.LogRatio(0.2): lambda values: np.log1p((values + 1e-200) / 0.2) / (values + 1e-200),
}


@pytest.mark.parametrize("case", CASES)
def test_stieltjes_functions_are_bracketed_at_every_step(case):
    operator, ports = CASES[case]()
    model = bq.reduce(operator, ports, shifts=[0.05], rtol=1e-9)
    truths = spectral(*as_matrices(operator, ports), FUNCTIONS.values())
    for phi, truth in zip(FUNCTIONS, truths, strict=True):
        shifts, weights = phi.measure(reduction_of(model).tridiagonal.norm)
        for resolvents in reduction_of(model).history(Shifts(shifts), range(1, model.steps + 1)):
            at = phi.answer(resolvents, weights)
            assert (np.abs(at.centre - truth) <= at.entry_error).all()
            assert np.linalg.norm(at.centre[0] - truth, 2) <= at.error[0]
            assert np.linalg.eigvalsh([truth - at.gauss[0], at.radau[0] - truth]).min() >= -at.rounding[0]
        response = model.function(phi)
        assert_bounded(response, truth[None])
        assert response.error[0] <= 1e-8 * np.linalg.norm(truth, 2)


@given(st.floats(1e-3, 1), st.floats(-12, 12), st.floats(-12, 12), st.booleans())
def test_a_measure_gives_back_its_function(a, log_c, log_norm, is_power):
    phi = bq.InversePower(a, 10**log_c) if is_power else bq.LogRatio(10**log_c)
    shifts, weights = phi.measure(10**log_norm)
    points = 10**log_norm * np.append(np.geomspace(1e-20, 1, 200), 0)
    np.testing.assert_allclose((weights / (points[:, None] + shifts)).sum(axis=1), phi(points), rtol=functions._DEFECT)


@pytest.mark.parametrize("pole", [None, 1.0])
def test_any_other_function_gets_a_value_and_no_bound(pole):
    matrix = laplacian_2d(10)
    ports = units(100, [0, 55])
    model = bq.reduce(matrix, ports, steps=40, pole=pole)
    for phi, reference in [(np.cos, np.cos), (math.cos, np.cos), (bq.InversePower(0.5), lambda values: values**-0.5)]:
        response = model.function(phi)
        np.testing.assert_allclose(response.value, spectral(matrix, ports, [reference]), atol=1e-7)
        assert np.isinf(response.error).all() and np.isinf(response.entry_error).all() and response.reason
    assert model.function(bq.InversePower(0.5, 1)).error[0] < 1e-9


@pytest.mark.parametrize(
    "make", [lambda: bq.InversePower(1.5, 1), lambda: bq.InversePower(0.5, -1), lambda: bq.LogRatio(0)]
)
def test_what_is_no_stieltjes_function_is_refused(make):
    with pytest.raises(bq.InputError, match="Stieltjes"):
        make()
