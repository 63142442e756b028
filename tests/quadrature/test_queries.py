import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import blockquad as bq
from blockquad.quadrature import contour
from blockquad.quadrature.queries import Times
from references import CASES, as_matrices, assert_bounded, awkward, decays, spectral, worst_at_any_step

TIMES = np.array([1e-3, 0.5, 8, 60])


@pytest.mark.parametrize("case", CASES)
def test_exp_is_bounded_at_every_step_and_gets_to_1e_8(case):
    matrix, ports = as_matrices(*CASES[case]())
    model = bq.reduce(matrix, ports, times=TIMES, rtol=1e-8)
    truth = spectral(matrix, ports, decays(TIMES))
    assert model.converged
    assert worst_at_any_step(model, Times(TIMES), truth) <= 1
    response = model.exp(TIMES)
    assert_bounded(response, truth)
    assert (response.error <= 1e-8 * np.linalg.norm(response.value, 2, axis=(1, 2))).all()
    for rule in (response.gauss, response.radau, response.averaging1, response.averaging2):
        np.testing.assert_allclose(rule, truth, atol=1e-6 * np.abs(truth).max())
    # At later times a negative node, which this rule may have, makes it overflow.
    np.testing.assert_allclose(response.anti_gauss[0], truth[0], atol=1e-6 * np.abs(truth).max())


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_exp_is_bounded_on_awkward_matrices(seed):
    matrix, ports = awkward(seed)
    times = np.array([1e-2, 30, 1e4])
    truth = spectral(matrix, ports, decays(times))
    assert worst_at_any_step(bq.reduce(matrix, ports, steps=25), Times(times), truth) <= 1


def test_the_rules_of_exp_are_those_of_the_tridiagonal_matrices():
    model = bq.reduce(*CASES["diffusion"](), steps=6)
    by_contour, by_eigenvalues = model.exp([8]), model.function(lambda values: np.exp(-8 * values))
    for rule in ("gauss", "radau", "averaging2"):
        np.testing.assert_allclose(getattr(by_contour, rule), getattr(by_eigenvalues, rule), atol=1e-10)


def test_a_response_that_has_decayed_stops_at_the_floor():
    with pytest.warns(bq.AccuracyWarning, match="rounding floor"):
        model = bq.reduce(np.diag(np.linspace(1, 2, 300)), np.ones(300), times=[100], lowest=0)
    assert model.info["stopped"] == "rounding" and model.info["pole"] is None
    assert abs(model.exp([100]).value[0, 0, 0]) <= model.exp([100]).error[0] < 1e-9


@pytest.mark.parametrize("size", [*contour.SIZES, contour.DENSE])
@pytest.mark.parametrize("order", [-1, 0, 1])
def test_the_defect_of_a_contour_rule_holds_between_its_sample_points(size, order):
    points = np.append(10 ** np.random.default_rng(1).uniform(-14, 14, 50_000), 0).astype(np.longdouble)
    nodes, weights = (part.astype(np.clongdouble) for part in contour.rule(size))
    with np.errstate(invalid="ignore"):
        exact = np.nan_to_num(-np.expm1(-points) / points, nan=1) if order < 0 else (-points) ** order * np.exp(-points)
    misses = np.abs(exact - (weights * nodes**order / (points[:, None] + nodes)).sum(axis=1).real) * (points + 1)
    assert misses.max() <= contour.defect(size, order) < 1e-4


def test_maxwell_fields_in_si_follow_from_the_spectrum():
    mu, times, hertz = 2.5, np.array([0.7, 9.0]), np.array([0.01, 0.2])
    unit, ports = CASES["maxwell"]()
    operator = bq.Maxwell3D(unit.grid, unit.medium, mu=mu)
    model = bq.reduce(operator, ports, times=times, frequencies=hertz, waveform="off", rtol=1e-8)
    matrix, columns = as_matrices(operator, ports)
    values, vectors = np.linalg.eigh(matrix.toarray())
    weights, null = vectors.T @ columns, values < 1e-11
    values = np.where(null, 1e-300, values)

    def field(magnetic, electric):
        rows = np.stack([magnetic, magnetic, -np.sqrt(mu) * electric])
        return (rows * weights.T) @ weights * [1, 1, 1 / np.sqrt(mu)]

    decay = [np.exp(-time * values) for time in times]
    expected = {
        "impulse": [field(now, -values * now) for now in decay],
        "on": [field(-np.expm1(-time * values) / values, now) for time, now in zip(times, decay, strict=True)],
        "off": [field(~null * now / values, ~null * -now) for now in decay],
    }
    for waveform, truth in expected.items():
        estimate = model.transient(times, waveform=waveform)
        assert_bounded(estimate, np.array(truth))
        assert estimate.error.max() < 1e-6 * np.abs(truth).max()
    truth = [field(1 / (values + s), s / (values + s)) for s in 2j * np.pi * hertz]
    assert_bounded(model.frequency_response(hertz), np.array(truth))


@pytest.mark.parametrize("times", [[-1], [1j], [np.nan], "soon", [[1, 2]], []])
def test_bad_times_are_refused(times):
    with pytest.raises(bq.InputError, match="time"):
        bq.reduce(np.eye(2), np.ones(2), steps=1).exp(times)
