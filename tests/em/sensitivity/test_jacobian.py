"""Derivatives against central differences of direct solves, and against their own transposes."""

import functools
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import scipy.linalg

import blockquad as bq
from blockquad.api import sensitivities
from blockquad.cli.main import main
from blockquad.em.sensitivity.maps import Maps
from blockquad.model import record_of
from launch import blockquad, on_running_ranks, slow
from plain_derivatives import (
    CHANGES,
    GRID,
    PORTS,
    RECEIVERS,
    SIGMA,
    curve_errors,
    differences,
    earth,
    gated_rates,
    switched,
)
from plain_grids import plain_diffusion, port_weights

HERTZ, TIMES = [0, 30, 1000], [2e-5, 2e-4]
RAMP = bq.Waveform([-1e-8, 1e-8], [1, 0])
ASKED = {
    "frequency": {"frequencies": HERTZ},
    "impulse": {"times": TIMES},
    "off": {"times": TIMES, "waveform": "off"},
    "gates": {"times": np.outer(TIMES, [0.999, 1.001]), "waveform": RAMP},
}


def random_like(value, seed=1):
    parts = np.random.default_rng(seed).standard_normal((2, *value.shape))
    return (parts[0] + 1j * parts[1]) / np.maximum(np.abs(np.nan_to_num(value)), 1e-3 * np.nanmedian(np.abs(value)))


def products(name):
    jacobian = bq.jacobian(earth(), PORTS, receivers=RECEIVERS, **ASKED[name])
    w = random_like(jacobian.data.value)
    return jacobian.model.converged, jacobian.jvec(CHANGES["noise"]), w, jacobian.jtvec(w)


@functools.cache
def truths():
    found = switched(CHANGES["noise"], TIMES)
    return found | {
        "gates": found["off"],
        "frequency": differences(CHANGES["noise"], 2j * np.pi * np.maximum(HERTZ, 1e-4)),
    }


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        *((name, 1) for name in ASKED),
        ("frequency", 2),
        ("frequency", 3),
        *(slow(name, ranks) for name in ("impulse", "off", "gates") for ranks in (2, 3)),
    ],
)
def test_against_central_differences_and_the_transpose(name, ranks):
    every = on_running_ranks(ranks, products, name)
    converged, change, w, gradient = every[0]
    assert converged and curve_errors(change, truths()[name]).max() < 0.01
    assert np.vdot(gradient, CHANGES["noise"]) == pytest.approx(np.vdot(w, change).real, rel=1e-8)
    assert not gradient[SIGMA == 1e-8].any() and np.array_equal(every[-1][3], gradient)


def test_the_error_follows_the_root_of_the_tolerance():
    truth = differences(CHANGES["blob"], 2j * np.pi * np.array([10, 100, 1000]))
    for tolerance in (1e-3, 1e-5, 1e-7):
        jacobian = bq.jacobian(earth(), PORTS, receivers=RECEIVERS, frequencies=[10, 100, 1000], entry_rtol=tolerance)
        assert curve_errors(jacobian.jvec(CHANGES["blob"]), truth).max() < 1.5 * tolerance**0.5


@pytest.mark.slow
def test_several_poles_and_a_repeating_current():
    asked = {
        "times": [[2e-6, 3e-6], [2e-3, 3e-3]],
        "waveform": bq.Waveform([-1, -0.9, -1e-6, 0], [0, 1, 1, 0], base_frequency=0.2),
    }
    asked |= {"receivers": RECEIVERS[1:2], "derivative": True, "rtol": 1e-7}
    v = CHANGES["blob"] * (SIGMA > 1e-8)
    jacobian = bq.jacobian(earth(), PORTS[1:2], **asked)
    assert len(jacobian.model.info["poles"]) > 1
    # The earth forgets a change of the current within 0.1 s. So only the last ramp matters, and no earlier cycle.
    truth = gated_rates(v, bq.Waveform([-1e-6, 0], [1, 0]), asked["times"], PORTS[1:2], RECEIVERS[1:2])
    np.testing.assert_allclose(jacobian.jvec(v), truth, rtol=1e-4)


FLAT = bq.Grid.padded([9, 8], 1.0, 1)
CELLS = np.exp(np.random.default_rng(2).standard_normal(FLAT.shape))
POINTS = [bq.Point([x, y]) for x in np.linspace(-3, 3, 10) for y in np.linspace(-2.5, 2.5, 6)]


def flat_products():
    every = [{"shifts": [0.1, 2]}, {"shifts": [0.5j]}, {"times": [0.3, 3]}]
    found = [
        bq.jacobian(bq.Diffusion2D(FLAT, CELLS), POINTS[:2], receivers=POINTS[2:], entry_rtol=1e-8, **one)
        for one in every
    ]
    return [(one.data.value, one.jvec(np.cos(CELLS)), one.jtvec(np.ones(one.data.value.shape))) for one in found]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_diffusion_with_its_receivers_in_groups(ranks):
    def exact(step):
        stiffness, mass = plain_diffusion(FLAT, CELLS * np.exp(step * np.cos(CELLS)))
        rates, modes = scipy.linalg.eigh(stiffness.toarray(), np.diag(mass))
        taps = modes.T @ port_weights(bq.Diffusion2D(FLAT, CELLS), POINTS)
        functions = [1 / (rates + np.c_[[0.1, 2]]), 1 / (rates + np.c_[[0.5j]]), np.exp(-rates * np.c_[[0.3, 3]])]
        return [np.einsum("km,mr,mp->krp", one, taps, taps[:, :2]) for one in functions]

    for (value, change, gradient), own, up, down in zip(
        on_running_ranks(ranks, flat_products)[0], *map(exact, (0, 1e-4, -1e-4)), strict=True
    ):
        np.testing.assert_allclose(value, own, rtol=1e-6, atol=1e-12)
        assert curve_errors(change, (up - down) / 2e-4).max() < 1e-3
        assert np.vdot(gradient, np.cos(CELLS)) == pytest.approx(change.sum().real, rel=1e-8)


def test_many_sources_have_derivatives_where_they_have_data():
    line = np.linspace(-200, 200, 34)
    flown, coils = ([bq.MagneticDipole([x + dx, 0, 130], "z") for x in line] for dx in (0, 8))
    asked = {"frequencies": [1e3], "secondary": True, "entry_rtol": 1e-6}
    whole = bq.jacobian(earth(), flown, receivers=coils, **asked)
    change, w = whole.jvec(CHANGES["blob"]), random_like(whole.data.value)
    assert np.array_equal(np.isnan(change), np.isnan(whole.data.value)) and whole.linear_operator().shape[0] == 68
    # The primary field does not depend on the earth, so the secondary field changes as the total one does.
    truth = differences(CHANGES["blob"], [2j * np.pi * 1e3], flown, coils)
    has_data = ~np.isnan(change)
    np.testing.assert_allclose(change[has_data], truth[has_data], rtol=5e-4)
    assert np.vdot(whole.jtvec(w), CHANGES["blob"]) == pytest.approx(np.nansum(w.conj() * change).real, rel=1e-8)


@pytest.mark.parametrize("name", ["frequency", "off"])
def test_the_diagonal_and_one_datum_are_those_of_the_matrix(name):
    jacobian = bq.jacobian(earth(), PORTS[:2], receivers=RECEIVERS[2:], entry_rtol=1e-3, **ASKED[name])
    operator, value = jacobian.linear_operator(), jacobian.data.value
    matrix, weights = (operator.T @ np.eye(operator.shape[0])).T, np.abs(random_like(value)) ** 2
    np.testing.assert_allclose(
        operator @ CHANGES["noise"].ravel(), matrix @ CHANGES["noise"].ravel(), rtol=1e-7, atol=1e-22
    )
    rows = matrix.reshape(-1, *value.shape, *GRID.shape)
    np.testing.assert_allclose(jacobian.sensitivity(1, 2, "0"), np.tensordot([1, 1j][: len(rows)], rows[:, 1, 2, 0], 1))
    for given, each in ((None, [1 + 0 * weights] * 2), (weights + 3j * weights, [weights, 3 * weights])):
        expected = np.tensordot(each[: len(rows)], rows**2, 4)
        np.testing.assert_allclose(jacobian.diagonal(given), expected, rtol=1e-3, atol=1e-7 * expected.max())


def test_refusals(monkeypatch):
    flat = bq.Diffusion2D(FLAT, CELLS)
    jacobian = bq.jacobian(flat, POINTS[:1], shifts=[1])
    for call, message in [
        (lambda: bq.jacobian(np.eye(2), [1, 1], shifts=[1]), "need a Maxwell3D or a Diffusion2D"),
        (lambda: bq.jacobian(flat, POINTS[:1], shifts=[1], pole="none"), 'pole cannot be "none"'),
        (lambda: bq.jacobian(flat, POINTS[:1], shifts=[1], times=[1]), "either shifts, or times"),
        (lambda: bq.jacobian(flat, POINTS[:1], times=[0]), "t = 0"),
        (lambda: jacobian.jvec(np.ones(72)), r"grid's shape \(9, 8\)"),
        (lambda: jacobian.jtvec([1]), r"data's shape \(1, 1, 1\)"),
        (lambda: jacobian.sensitivity(1, 0, 0), "an index below 1"),
        (lambda: jacobian.sensitivity(0, "Rx", 0), "no receiver 'Rx'"),
    ]:
        with pytest.raises(bq.InputError, match=message):
            call()
    monkeypatch.setattr(sensitivities, "bytes_free_for_basis", lambda task: 1e5)
    with pytest.raises(bq.InputError, match=r"need the whole basis.*takes [\d.e-]+ [MG]B"):
        bq.jacobian(earth(), PORTS, frequencies=[1], progress=pytest.fail)


PROBLEM = """operator.kind = "maxwell3d"
grid = {cells = [10, 8, 9], step = 40, padding = 2, growth = 4}
resistivity = {background = 100, layer = {bottom = 20, value = 1e8}}
port = [{name = "Tx", kind = "electric", points = [[-100, 0], [-60, 0]], height = 0}]
receiver = [{name = "E", kind = "electric", direction = "x", at = [[40, 0], [100, 0]], height = 0}]
evaluate.frequencies = [10, 100]
"""


@pytest.mark.filterwarnings("ignore::blockquad.errors.AccuracyWarning")
@pytest.mark.parametrize("ranks", [slow(1), 2])
def test_the_command_line_writes_them_for_paraview_and_draws_a_slice(ranks, tmp_path):
    (tmp_path / "land.toml").write_text(PROBLEM)
    process = blockquad("run", "land.toml", "--sensitivity", "s.h5", "--entry", "E1:Tx", ranks=ranks, cwd=tmp_path)
    assert process.returncode == 0 and "saved land.h5 and s.h5" in process.stdout
    with h5py.File(tmp_path / "s.h5") as file:
        for item in ElementTree.parse(tmp_path / "s.xdmf").iter("DataItem"):
            assert file[item.text.removeprefix("s.h5:")].shape == tuple(map(int, item.get("Dimensions").split()))
        total = file["sensitivity/1/re"][()].sum() + 1j * file["sensitivity/1/im"][()].sum()
    ends = [
        bq.run(tmp_path / "land.toml", overrides=[f"resistivity.background={100 * np.exp(step)}"])
        for step in (-0.01, 0.01)
    ]
    up, down = (model.frequency_response([100]).value[0, 2, 0] for model in ends)
    assert total == pytest.approx((up - down) / 0.02, rel=1e-2)
    flags = ["plot", str(tmp_path / "s.h5"), "-o", str(tmp_path / "s.png"), "--panel", "sensitivity"]
    assert [main([*flags, "--section", section]) for section in ("z=-30", "z=1e9", "w=0")] == [0, 2, 2]
    assert "Coverage at y" in bq.plot(bq.load(tmp_path / "s.h5"), panel="sensitivity").axes[2].get_title()


def test_a_flat_grid_is_saved_and_drawn_whole(tmp_path):
    jacobian = bq.jacobian(bq.Diffusion2D(FLAT, CELLS), POINTS[:2], times=[1])
    jacobian.save(tmp_path / "s.h5")
    with h5py.File(tmp_path / "s.h5") as file:
        assert np.array_equal(file["sensitivity/0/re"][0].T, jacobian.sensitivity(0, 1, 0))
    assert bq.plot(bq.load(tmp_path / "s.h5"), panel="sensitivity").axes[1].get_title() == "Coverage"


def test_negative_indices_count_from_the_last_receiver_and_the_last_source(tmp_path):
    ports = [bq.Point(point.at, name=name) for point, name in zip(POINTS, "abc", strict=False)]
    jacobian = bq.jacobian(bq.Diffusion2D(FLAT, CELLS), ports[:2], receivers=ports[2:], times=[1])
    for entry in [(-1, -1), np.array([2, 1]), ("c", -1), "c:b"]:
        jacobian.save(tmp_path / "s.h5", entry=entry)
        maps = record_of(bq.load(tmp_path / "s.h5")).attachments[Maps.key]
        assert tuple(maps.entry) == ("c", "b") and np.array_equal(maps.datum[0], jacobian.sensitivity(-1, "c", "b"))
    for entry, message in [
        ((0, 2), "no source 2"),
        ((0, -3), "no source -3"),
        ((-4, 0), "no receiver"),
        (1, "such as"),
    ]:
        with pytest.raises(bq.InputError, match=message):
            jacobian.save(tmp_path / "s.h5", entry=entry)
