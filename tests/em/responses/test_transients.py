"""Waveforms, gates, currents and secondary fields of whole runs, against modes and direct solves."""

import functools
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import blockquad as bq
from blockquad.quadrature import contour
from launch import ENVIRONMENT, on_running_ranks, slow
from plain_grids import direct_fields, direct_sweep, hilly_survey, plain_maxwell, port_weights, rough_grid
from plain_signals import modal_fields, mode_response

MU = 0.3
PORTS = [
    bq.Loop([[-1, -1, 0.2], [1, -1, 0.2], [1, 1, 0.3], [-1, 1, 0.2]], current=3),
    bq.Wire([[-1, 0.4, -0.5], [0.8, 0.2, -0.5]], current=-2),
]
RECEIVERS = [bq.MagneticDipole([0.2, 0.1, 0.3], "z"), bq.ElectricDipole([0.9, -0.9, 0.3], [40, 20])]
MOMENTS = np.array([3 * PORTS[0].area, -2 * PORTS[1].length])
ELECTRIC = np.array([False, True, False, True])
SINE = np.linspace(0, 1, 13)
WAVEFORMS = {
    "ramp": bq.Waveform([-0.01, 0], [1, 0]),
    "trapezoid": bq.Waveform([-1, -0.9, -0.02, 0], [0, 1, 1, 0]),
    "half sine": bq.Waveform(0.4 * (SINE - 1), np.sin(np.pi * SINE).round(12)),
    "bipolar": bq.Waveform([-0.25, -0.2, -0.01, 0], [0, 1, 1, 0], base_frequency=1),
}
GATES = np.array([[-0.15, -0.1], [0, 0.004], [0.01, 0.01], [0.02, 0.05], [0.1, 0.2]])


def earth():
    grid = rough_grid((4, 5, 4))
    return grid, list(10 ** np.random.default_rng(0).uniform(-1, 0, (3, *grid.shape)))


@functools.cache
def modes():
    """Their rates, their amplitudes at the ports, and themselves."""
    operator = bq.Maxwell3D(*earth(), mu=MU)
    curl, faces, mass, _ = plain_maxwell(operator, earth()[1])
    rates, vectors = scipy.linalg.eigh((curl.T @ sp.diags(faces) @ curl).toarray(), np.diag(mass))
    amplitudes = vectors.T @ port_weights(operator, PORTS + RECEIVERS)
    amplitudes[np.ix_(rates < 1e-9, ~ELECTRIC)] = 0
    return np.where(rates < 1e-9, 0, rates), amplitudes, vectors


@functools.cache
def truth(name, derivative, secondary):
    options = {"mu": MU, "derivative": derivative, "secondary": secondary}
    return MOMENTS * modal_fields(WAVEFORMS[name], GATES, *modes()[:2], ELECTRIC, 2, **options)


CASES = [("ramp", False, False, "none"), ("trapezoid", True, False, None), ("half sine", False, True, "auto")]
CASES += [("bipolar", True, True, "auto")]


def runs():
    operator = bq.Maxwell3D(*earth(), mu=MU)
    return [
        bq.reduce(
            operator, PORTS, receivers=RECEIVERS, times=GATES, waveform=WAVEFORMS[name], derivative=derivative,
            secondary=secondary, pole=pole, rtol=1e-7,
        )
        for name, derivative, secondary, pole in CASES
    ]  # fmt: skip


@pytest.mark.parametrize("ranks", [1, slow(2), slow(3)])
def test_bounds_hold_against_the_modes(ranks):
    for model, (name, derivative, secondary, _) in zip(on_running_ranks(ranks, runs)[0], CASES, strict=True):
        exact = truth(name, derivative, secondary)
        assert model.converged
        for steps in np.unique(np.geomspace(1, model.steps, 5).round().astype(int)):
            found = model.truncated(steps).transient(GATES, WAVEFORMS[name], derivative=derivative)
            assert (np.abs(found.value - exact) <= found.entry_error).all()
            assert (np.linalg.norm(found.value - exact, 2, axis=(1, 2)) <= found.error).all()
        assert (found.error <= 1e-7 * np.linalg.norm(found.value, 2, axis=(1, 2))).all()


def test_a_saved_run_at_frequencies_answers_every_waveform(tmp_path):
    """The caller's cells change after the run, as in an inversion."""
    grid, sigmas = earth()
    model = bq.reduce(bq.Maxwell3D(grid, sigmas, mu=MU), PORTS, receivers=RECEIVERS, frequencies=[0.1], rtol=1e-10)
    sigmas[0] *= 5
    model.save(tmp_path / "model.h5")
    off = MOMENTS * modal_fields(bq.Waveform([0, 0], [1, 0]), [[0.1, 0.1]], *modes()[:2], ELECTRIC, 2, mu=MU)
    for one in (model, bq.load(tmp_path / "model.h5")):
        cases = [(one.transient([0.1], "off"), off)]
        cases += [(one.transient(GATES, waveform), truth(name, False, False)) for name, waveform in WAVEFORMS.items()]
        for found, exact in cases:
            assert (np.abs(found.value - exact) <= found.entry_error).all()
            assert found.entry_error.max() < 1e-6 * np.abs(exact).max()


def test_a_saved_run_of_coils_needs_no_petsc_for_that(tmp_path):
    operator = bq.Maxwell3D(*earth(), mu=MU)
    bq.reduce(operator, PORTS[:1], receivers=RECEIVERS[:1], frequencies=[1]).save(tmp_path / "model.h5")
    script = "import sys, blockquad as bq; m = bq.load('model.h5'); m.transient([1], 'off'); m.ppm([1])"
    script += "; assert 'petsc4py' not in sys.modules and 'mpi4py' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=ENVIRONMENT, check=True)


def test_the_named_waveforms_take_gates_and_rates():
    model = bq.reduce(bq.Maxwell3D(*earth(), mu=MU), PORTS, receivers=RECEIVERS, times=[0.02, 0.2], rtol=1e-9)
    gates, on = GATES[1:], bq.Waveform([0, 0], [0, 1])
    for name, derivative, sign in (("impulse", False, 1), ("on", True, 1), ("off", True, -1)):
        exact = sign * MOMENTS * modal_fields(on, gates, *modes()[:2], ELECTRIC, 2, mu=MU, derivative=True)
        found = model.transient(gates, name, derivative=derivative)
        assert (np.abs(found.value - exact) <= found.entry_error).all()
        np.testing.assert_allclose(found.value, exact, rtol=1e-5)


def some_fields():
    operator = bq.Maxwell3D(*earth(), mu=MU)
    asked = [{"times": [0.05, 0.2], "waveform": "off"}, {"times": GATES[3:], "waveform": WAVEFORMS["ramp"]}]
    found = [bq.fields(operator, PORTS, rtol=1e-10, pole=pole, **one) for one in asked for pole in ("none", "auto")]
    return [(one.rows, one.values) for one in found]


@pytest.mark.parametrize("ranks", [1, slow(2), slow(3)])
def test_the_fields_of_a_switch_off_and_of_a_ramp(ranks):
    (rates, amplitudes, vectors), found = modes(), on_running_ranks(ranks, some_fields)
    asked = [(bq.Waveform([0, 0], [1, 0]), [[0.05, 0.05], [0.2, 0.2]]), (WAVEFORMS["ramp"], GATES[3:])]
    for index in range(4):
        waveform, gates = asked[index // 2]
        responses = np.array([mode_response(waveform, rate, gates)[:, 1] for rate in rates])
        exact = -np.einsum("nm,mk,mp->knp", vectors, responses, amplitudes[:, :2]) * MOMENTS * [np.sqrt(MU), 1]
        assert sum(len(rank[index][0]) for rank in found) == len(vectors)
        for rows, values in (rank[index] for rank in found):
            np.testing.assert_allclose(values, exact[:, rows], atol=1e-4 * np.abs(exact).max())


def under_air():
    operator, ports, receivers = hilly_survey((7, 6, 8))
    asked = {"times": [[2e-6, 4e-6], [1e-3, 2e-3]], "waveform": bq.Waveform([-1e-5, 0], [1, 0], derivative=True)}
    return [
        bq.reduce(operator, ports, receivers=receivers[:2], entry_rtol=1e-3, **asked),
        bq.reduce(operator, ports, receivers=receivers[:2], frequencies=[30, 3000], secondary=True),
    ]


@functools.cache
def direct_under_air():
    """The gates from the ramp's four corners, and the secondary fields from a second solve in free space."""
    operator, ports, receivers = hilly_survey((7, 6, 8))
    cells, everyone = np.ix_(*map(np.arange, operator.grid.shape)), ports + receivers[:2]
    sigmas, (nodes, weights) = [operator.medium.at(operator.grid, axis, cells) for axis in range(3)], contour.rule(30)

    def ramp(time):
        solves = direct_sweep(operator, sigmas, nodes / time, ports, everyone)
        return time * np.tensordot(weights / nodes**2, solves, 1).real

    ends = np.array([[(ramp(t) - ramp(t + 1e-5)) / 1e-5 for t in gate] for gate in ([2e-6, 4e-6], [1e-3, 2e-3])])
    total = np.array([direct_fields(operator, sigmas, 2j * np.pi * f, ports, everyone) for f in (30, 3000)])
    free = direct_fields(operator, [np.full(1, 1e-10)] * 3, 1j, ports, everyone).real
    free[::2], free[:, 0] = 0, 0
    return (ends[:, 1] - ends[:, 0]) / np.reshape([2e-6, 1e-3], (2, 1, 1)), total - free


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_bounds_hold_under_air_against_direct_solves(ranks):
    gated, secondary = on_running_ranks(ranks, under_air)[0]
    assert gated.converged and secondary.converged
    asked = {"times": gated.info["gates"], "waveform": bq.Waveform(**gated.info["waveform"]), "derivative": True}
    answers = [lambda model: model.transient(**asked), lambda model: model.frequency_response([30, 3000])]
    for model, answer, exact in zip((gated, secondary), answers, direct_under_air(), strict=True):
        for steps in np.unique(np.geomspace(1, model.steps, 6).round().astype(int)):
            found = answer(model.truncated(steps))
            assert (np.abs(found.value - exact) <= found.entry_error).all()
        np.testing.assert_allclose(found.value, exact, rtol=2e-2)


def test_a_gate_draws_on_several_poles():
    waveform = bq.Waveform([-20, -19, -1e-4, 0], [0, 1, 1, 0], base_frequency=0.01)
    gates = [[1e-4, 2e-4], [1e-2, 2e-2], [0.3, 0.4]]
    options = {"times": gates, "waveform": waveform, "pole": "auto", "entry_rtol": 1e-4}
    model = bq.reduce(bq.Maxwell3D(*earth(), mu=MU), PORTS, receivers=RECEIVERS, **options)
    found, exact = (
        model.transient(gates, waveform),
        MOMENTS * modal_fields(waveform, gates, *modes()[:2], ELECTRIC, 2, mu=MU),
    )
    assert len(model.info["poles"]) > 1 and model.converged
    assert (np.abs(found.value - exact) <= found.entry_error).all()
    assert (found.entry_error <= 1e-4 * np.abs(found.value)).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_one_port_needs_no_list_and_an_endless_lag_has_no_bound():
    model = bq.reduce(bq.Maxwell3D(*earth(), mu=MU), PORTS[0], receivers=RECEIVERS[0], times=[1], pole="auto")
    found = model.transient([1e50], WAVEFORMS["trapezoid"])
    assert found.value.shape == (1, 2, 1) and np.isinf(found.error).all() and found.reason
    assert np.isinf(found.entry_error).all()
