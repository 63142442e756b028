"""A model says when its answer is not what the caller may take it for."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import blockquad as bq
from launch import blockquad

SAMPLES = Path(__file__).parent / "storage" / "samples"
pytestmark = pytest.mark.filterwarnings("error", "ignore:the grid is too")


def survey(ports=None, **options):
    earth = bq.Maxwell3D(bq.Grid.padded([6, 6, 6], 10.0, 1), 0.1)
    return bq.reduce(earth, ports or [bq.MagneticDipole([x, 0, 0], "z") for x in (-10, 10)], **options)


@pytest.mark.parametrize("waveform", ["off", bq.Waveform([0, 1e-6], [1, 0])])
def test_an_impulse_by_default_gets_a_warning_after_a_run_for_another_waveform(waveform, tmp_path):
    survey(times=[1e-4], waveform=waveform, output=tmp_path / "run.h5")
    model = bq.load(tmp_path / "run.h5")
    with pytest.warns(bq.AccuracyWarning, match="this is the impulse response") as seen:
        default = model.transient([1e-4])
    assert seen[0].filename == __file__
    np.testing.assert_array_equal(default.value, model.transient([1e-4], "impulse").value)


def test_an_impulse_by_default_gets_none_after_a_run_for_it():
    for points in ({"times": [1e-4]}, {"frequencies": [1e3]}):
        with warnings.catch_warnings(record=True) as seen:
            survey(**points).transient([1e-4])
        assert not seen


def test_a_file_of_format_1_with_a_pole_keeps_its_errors_and_says_what_they_are():
    path = SAMPLES / "version1-pole.h5"
    with pytest.warns(bq.AccuracyWarning, match="format 1 with a pole"):
        found = bq.load(path).resolvent([1.0])
    assert np.isfinite(found.error).all() and "format 1 with a pole" in found.reason
    assert "format 1 with a pole" in blockquad("eval", path, "--shifts", "1").stdout
    assert bq.load(SAMPLES / "version1.h5").resolvent([1.0]).reason == ""


def test_a_repeated_name_is_made_distinct():
    ports = [bq.MagneticDipole([x, 0, 0], "z", name=name) for x, name in ((-9, "Tx"), (0, "Tx (2)"), (9, "Tx"))]
    with pytest.warns(bq.AccuracyWarning, match="have the name 'Tx'"):
        assert survey(ports, steps=2).names == ("Tx", "Tx (2)", "Tx (3)")


def test_the_points_of_a_run_are_its_own():
    shifts = np.array([1 + 1j, 2])
    model = bq.reduce(np.diag([1.0, 2.0]), np.ones(2), shifts=shifts)
    found = model.resolvent(shifts)
    shifts *= 100
    np.testing.assert_allclose(found.tail[:, 0, 0], [1 / (2 + 1j) + 1 / (3 + 1j), 1 / 3 + 1 / 4])


def test_a_printed_bound_covers_the_printed_digits(tmp_path):
    bq.reduce(np.diag([1.0, 2.0]), np.ones(2), shifts=[5], output=tmp_path / "exact.h5")
    *_, value, error, _ = blockquad("eval", tmp_path / "exact.h5").stdout.splitlines()[1].split()
    assert abs(float(value) - 13 / 42) <= float(error) < 1e-13
