"""Whole runs in SI, against closed forms and refined direct solves."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import blockquad as bq
from blockquad.em.earth.ubc import read_mesh, read_model
from blockquad.grids.medium import MU0
from launch import DATA, needs_data, on_running_ranks
from plain_grids import direct_fields, direct_transfer, hilly_survey, in_si, plain_maxwell, port_weights, rough_grid

FREQUENCIES = [10, 100, 1000]
MIXED = [
    bq.MagneticDipole([-20, 5, 12], [30, 50]),
    bq.ElectricDipole([15, -20, -12], [70, -15]),
    bq.Loop([[-25, -25, 0], [25, -25, 0], [25, 25, 0], [-25, 25, 0]]),
    bq.Wire([[-30, 10, 0], [5, 15, 0], [30, -5, 0]]),
]
LINE = [
    kind([x, 7, -12], [20, 10]) for x in np.linspace(-40, 40, 100) for kind in (bq.ElectricDipole, bq.MagneticDipole)
]


def earth(air):
    """A grid, and an uneven tri-axial σ on it."""
    grid = bq.Grid.padded([10, 10, 10], 20.0, 3, growth=2.5)
    sigmas = 10 ** np.random.default_rng(0).uniform(-2, -1, (3, *grid.shape))
    if air:
        sigmas[..., 5:] = 1e-8
    return grid, list(sigmas)


def test_a_magnetic_dipole_in_a_uniform_space():
    operator = bq.Maxwell3D(bq.Grid.padded([40, 40, 44], 1, 6), 1, mu=1)
    ports = [bq.MagneticDipole([0, 0, z], axis) for z in (-6, 6) for axis in "xz"]
    value = bq.reduce(operator, ports, shifts=[0.05j]).resolvent([0.05j]).value[0]
    kr = 12 * np.sqrt(0.05j)
    exact = np.exp(-kr) / (4 * np.pi * 12**3) * np.array([-1 - kr - kr**2, 2 + 2 * kr])
    np.testing.assert_allclose(exact, [-5.30875e-5 + 3.91066e-5j, 1.19837e-5 - 4.63107e-5j], rtol=1e-5)
    np.testing.assert_allclose(np.diag(value[2:, :2]), exact, rtol=0.05)


def runs():
    """With and without air: mixed ports, then two sources with 200 passive receivers."""
    models = []
    for air in (False, True):
        operator = bq.Maxwell3D(*earth(air))
        models.append(bq.reduce(operator, MIXED, frequencies=FREQUENCIES))
        models.append(bq.reduce(operator, MIXED[2:], receivers=LINE, frequencies=FREQUENCIES, entry_rtol=1e-4))
    return models


@pytest.fixture(scope="module")
def truths():
    fields = []
    for grid, sigmas in (earth(False), earth(True)):
        operator = bq.Maxwell3D(grid, sigmas)
        every = np.array([direct_fields(operator, sigmas, 2j * np.pi * f, MIXED, MIXED + LINE) for f in FREQUENCIES])
        fields += [every[:, :4], every[:, 2:, 2:]]
    return fields


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_bounds_hold_for_mixed_ports_and_passive_receivers_with_and_without_air(ranks, truths):
    models = on_running_ranks(ranks, runs)[0] if ranks > 1 else runs()
    assert [model.info["pole"] is not None for model in models] == [False, False, True, True]
    for model, truth in zip(models, truths, strict=True):
        assert model.converged
        for steps in np.unique(np.geomspace(1, model.steps, 8).round().astype(int)):
            response = model.truncated(steps).frequency_response(FREQUENCIES)
            assert (np.abs(response.value - truth) <= response.entry_error).all()
            assert (np.linalg.norm(response.value - truth, 2, axis=(1, 2)) <= response.error).all()
        np.testing.assert_allclose(response.value, truth, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::blockquad.errors.AccuracyWarning")
def test_bounds_hold_for_electric_dipoles_in_the_air_itself():
    grid, sigmas = earth(True)
    operator = bq.Maxwell3D(grid, sigmas)
    ports = [bq.ElectricDipole([0, 10, 100], "x"), MIXED[0], bq.ElectricDipole([-30, 0, 15], "z"), MIXED[1]]
    # As bare columns, since a run refuses a source that is not grounded.
    columns = operator.columns(ports).tocsc()
    model = bq.reduce(operator, columns[:, :2], receivers=columns[:, 2:], frequencies=FREQUENCIES, steps=30)
    truth = direct_transfer(operator, 2j * np.pi * np.array(FREQUENCIES), ports[:2], ports[2:])
    for steps in range(1, model.steps + 1):
        response = model.truncated(steps).frequency_response(FREQUENCIES)
        assert (np.abs(response.value - truth) <= response.entry_error).all()
    assert (response.entry_error[:, 0, 0] < 1e-3 * np.abs(response.value[:, 0, 0])).all()


@pytest.mark.parametrize("air", [False, True])
def test_reciprocity(air):
    """E·p for a magnetic source is −iωμ H·m for the electric one; ports of one kind simply swap."""
    operator = bq.Maxwell3D(*earth(air))
    # A run makes F symmetric among its ports. So each source has a run of its own, in which the others only listen.
    fields = np.zeros((len(MIXED), len(MIXED)), complex)
    for index, source in enumerate(MIXED):
        others = [other for other in range(len(MIXED)) if other != index]
        receivers = [MIXED[other] for other in others]
        model = bq.reduce(operator, [source], receivers=receivers, frequencies=[100], entry_rtol=1e-10)
        assert model.converged
        fields[others, index] = model.frequency_response([100]).value[0, 1:, 0]
    factors = np.array([-2j * np.pi * 100 * MU0 if port.kind == "magnetic" else 1 for port in MIXED])
    coupling = factors[:, None] * fields
    assert np.count_nonzero(coupling) == 12
    np.testing.assert_allclose(coupling, coupling.T, rtol=1e-10)


@pytest.mark.parametrize("pole", ["none", "auto"])
def test_the_three_waveforms_against_an_eigendecomposition(pole):
    grid, times = rough_grid((5, 6, 6)), np.array([0.05, 0.5, 2.0])
    sigmas = list(10 ** np.random.default_rng(0).uniform(-1, 0, (3, *grid.shape)))
    operator = bq.Maxwell3D(grid, sigmas, mu=0.7)
    ports = [kind([x, -x, 0.3], [40, 20]) for x in (-0.8, 0.9) for kind in (bq.MagneticDipole, bq.ElectricDipole)]
    curl, faces, mass, _ = plain_maxwell(operator, sigmas)
    rates, modes = scipy.linalg.eigh((curl.T @ sp.diags(faces) @ curl).toarray(), np.diag(mass))
    amplitudes, decays = modes.T @ port_weights(operator, ports), rates > 1e-9
    # Each mode adds residue/(s + rate), apart from a constant that acts only at t = 0.
    residues = np.array(
        [in_si(np.outer(a, a), -rate, 0.7, ports, ports) for a, rate in zip(amplitudes, rates, strict=True)]
    )
    impulse = np.tensordot(np.exp(-np.outer(times, rates[decays])), residues[decays], 1)
    off = np.tensordot(np.exp(-np.outer(times, rates[decays])) / rates[decays], residues[decays], 1)
    model = bq.reduce(operator, ports[:3], receivers=ports[3:], times=times, waveform="off", pole=pole)
    for waveform, truth in (("impulse", impulse), ("off", off)):
        response = model.transient(times, waveform=waveform)
        assert (np.abs(response.value - truth[..., :3]) <= response.entry_error).all()
        np.testing.assert_allclose(response.value, truth[..., :3], rtol=1e-3, atol=1e-8)
    static = model.transient(times, waveform="on").value + response.value
    np.testing.assert_allclose(static, 3 * [direct_fields(operator, sigmas, 1e-8, ports[:3], ports).real], 1e-5, 1e-8)


def assert_few_steps_give_the_direct_solution(operator, ports):
    model = bq.reduce(operator, ports, frequencies=np.geomspace(10, 1000, 9), rtol=1e-6)
    assert model.converged and model.steps <= 100
    shifts = 2j * np.pi * np.array([10, 1000])
    response = model.resolvent(shifts)
    truth = direct_transfer(operator, shifts, ports)
    assert (np.abs(response.value - truth) <= response.entry_error).all()
    assert (response.error <= 1e-6 * np.linalg.norm(truth, 2, axis=(1, 2))).all()

    # The real mesh has a coupling of 10⁻⁶ of the norm, of which rtol promises no digit.
    model = bq.reduce(operator, ports, frequencies=np.geomspace(10, 1000, 9), entry_rtol=1e-5)
    assert model.converged and model.steps <= 100
    np.testing.assert_allclose(model.resolvent(shifts).value, truth, rtol=1e-5)


def test_a_hill_under_air_takes_few_steps():
    operator, ports, _ = hilly_survey()
    assert_few_steps_give_the_direct_solution(operator, ports)


@needs_data
def test_a_real_mesh_with_air_takes_few_steps():
    grid = read_mesh(DATA / "meshes/dcip3d_v5p0_mesh.msh")
    operator = bq.Maxwell3D(grid, read_model(DATA / "meshes/trueModel.con", grid))
    ports = [bq.MagneticDipole([200, 500, -100], "z"), bq.ElectricDipole([800, 400, -100], "x")]
    assert_few_steps_give_the_direct_solution(operator, ports)
