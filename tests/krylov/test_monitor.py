import numpy as np
import pytest

import blockquad as bq
from blockquad.krylov import polynomial_checks
from references import assert_bounded, laplacian_2d, transfer, units

MATRIX, PORTS = laplacian_2d(40), units(1600, [210, 1390])


def relative_error(model, shifts):
    response = model.resolvent(shifts)
    return (response.error / np.linalg.norm(response.value, 2, axis=(1, 2))).max()


def test_a_run_stops_at_the_first_step_that_meets_the_tolerance_everywhere():
    shifts = np.geomspace(1e-2, 10, 200) * np.exp(1j * np.linspace(-1.5, 2.5, 200))
    model = bq.reduce(MATRIX, PORTS, shifts=shifts, rtol=1e-7)
    assert model.converged
    assert relative_error(model, shifts) <= 1e-7 < relative_error(model.truncated(model.steps - 1), shifts)


def test_a_slow_shift_that_was_not_watched_is_caught_before_the_stop(monkeypatch):
    monkeypatch.setattr(polynomial_checks, "slowest_points", lambda query, norm: np.array([0]))
    shifts = [10, 1, 0.01, 5, 7]
    model = bq.reduce(MATRIX, PORTS, shifts=shifts)
    assert relative_error(model, shifts) <= 1e-6 < relative_error(model.truncated(model.steps - 1), shifts)


def test_entry_rtol_resolves_a_weak_coupling():
    truth = transfer(MATRIX, PORTS, [0.05])
    coarse, fine = (bq.reduce(MATRIX, PORTS, shifts=[0.05], entry_rtol=rtol).resolvent([0.05]) for rtol in (None, 1e-6))
    assert_bounded(fine, truth)
    assert (fine.entry_error <= 1e-6 * np.abs(fine.value)).all()
    assert coarse.entry_error[0, 0, 1] > 1e-3 * abs(truth[0, 0, 1])


def test_an_entry_that_is_zero_does_not_keep_a_run_from_converging():
    mirrored = np.column_stack([PORTS[:, 0] + PORTS[::-1, 0], PORTS[:, 0] - PORTS[::-1, 0]])
    model = bq.reduce(MATRIX, mirrored, shifts=[0.5], entry_rtol=1e-3)
    assert model.converged and model.resolvent([0.5]).entry_error[0, 0, 1] < 1e-12


def test_a_shift_with_no_bound_ends_the_run():
    with pytest.warns(bq.AccuracyWarning, match="no bound holds"):
        model = bq.reduce(MATRIX, PORTS, shifts=[1e-18, 1], pole="none")
    assert not model.converged and relative_error(model, [1]) <= 1e-6


@pytest.mark.parametrize("pole", ["none", 3.0])
def test_entry_atol_is_a_noise_floor(pole):
    strict, floored = (
        bq.reduce(MATRIX, PORTS, shifts=[0.3], entry_rtol=1e-3, entry_atol=atol, pole=pole) for atol in (None, 1e-7)
    )
    response = floored.resolvent([0.3])
    assert strict.converged and floored.converged and floored.steps < strict.steps
    assert 1e-3 * abs(response.value[0, 0, 1]) < response.entry_error[0, 0, 1] <= 1e-7


def test_the_default_rtol_does_not_fail_a_run_that_asks_for_entries():
    with pytest.warns(bq.AccuracyWarning, match="rounding floor"):
        bq.reduce(np.diag([0, 1e9]), np.ones(2), shifts=[1], pole="none")
    assert bq.reduce(np.diag([0, 1e9]), np.ones(2), shifts=[1], pole="none", entry_rtol=1e-3).converged


def test_an_entry_that_is_not_zero_and_misses_its_tolerance_is_reported():
    weak = np.array([[1, 1e-11], [1e-11, 1]])
    with pytest.warns(bq.AccuracyWarning, match="2 entries miss their tolerance"):
        assert not bq.reduce(weak, np.eye(2), shifts=[1], entry_rtol=1e-6).converged
    assert bq.reduce(weak, np.eye(2), shifts=[1], entry_rtol=1e-6, entry_atol=1e-13).converged
