"""The bottom of the spectrum: what is proved, what is refused, and what `lowest` gives. On 1, 2 and 3 ranks."""

import functools
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import blockquad as bq
from blockquad.solvers import lower_bound
from launch import Checks, on_ranks
from references import as_matrices, assert_bounded, diffusion_case, laplacian_2d, maxwell_case, transfer, units

RING = np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)
CHAIN = np.diag([1.0] + [2] * 28 + [1]) - np.eye(30, k=1) - np.eye(30, k=-1)
BEAM = CHAIN @ CHAIN
"""Semidefinite, but not diagonally dominant."""
MASS = (abs(CHAIN) + 2 * np.eye(30)) / 6
PORTS = units(30, [7, 20])
check = Checks()


def refused(pattern, *arguments, **keywords):
    with pytest.raises(bq.InputError, match=pattern):
        bq.reduce(*arguments, **keywords)


def by_eigenvalues(matrix, ports, functions, mass=None):
    values, vectors = scipy.linalg.eigh(matrix, mass)
    return np.array([(ports.T @ vectors * phi(values)) @ vectors.T @ ports for phi in functions])


def as_if_large():
    return mock.patch.object(lower_bound, "CHEAP_SECONDS", 0.0)


@check
def the_proof_is_recorded():
    found = [
        bq.reduce(*case, shifts=[1]).info["semidefinite"] for case in (maxwell_case(), (CHAIN, PORTS), (BEAM, PORTS))
    ]
    assert found == [f"proved by {way}" for way in ("construction", "diagonal dominance", "factorisation")]
    assert bq.reduce(aslinearoperator(CHAIN), PORTS, shifts=[1]).info["semidefinite"] == "assumed"
    with as_if_large():
        assert bq.reduce(BEAM, PORTS, shifts=[1]).info["semidefinite"] == "assumed"


@check
def indefinite_matrices_are_refused_with_the_remedy():
    source = np.array([[1.0, -1, 1], [-1, 2, 0], [1, 0, 0]])
    for matrix in (-RING, aslinearoperator(-RING), source, BEAM - 0.01 * np.eye(30)):
        refused("--lowest auto", matrix, np.eye(matrix.shape[0])[2], shifts=[2.5j])
    refused("--negate", -CHAIN, PORTS, shifts=[0])
    refused("M is indefinite", BEAM, PORTS, mass=MASS - 0.4 * np.eye(30), shifts=[1])


@check
def lowest_bounds_an_indefinite_matrix():
    matrix, shifts = BEAM - 0.3 * np.eye(30), [1.5, 0.2j, -0.1 + 0.3j]
    for mass, options in ((None, {}), (None, {"pole": "auto"}), (MASS, {}), (np.diag(MASS.diagonal()), {"lowest": -1})):
        model = bq.reduce(matrix, PORTS, mass=mass, shifts=shifts, times=[3], **{"lowest": "auto"} | options)
        least = scipy.linalg.eigvalsh(matrix, mass)[0]
        assert model.converged and (model.info["lowest"] == -1 or least * 1.001 < model.info["lowest"] < least)
        assert_bounded(model.resolvent(shifts), transfer(matrix, PORTS, shifts, mass=mass))
        assert_bounded(model.exp([3]), by_eigenvalues(matrix, PORTS, [lambda x: np.exp(-3 * x)], mass))
        phi = bq.InversePower(0.5, 2)
        assert_bounded(model.function(phi), by_eigenvalues(matrix, PORTS, [phi], mass))
        assert np.isinf(model.function(bq.InversePower(0.5, 0.1)).error).all()
        with pytest.raises(bq.InputError, match="may have poles"):
            model.resolvent([0.1])


@check
def a_wrong_lowest_is_refused():
    refused("lowest = 0.1 is wrong", CHAIN, PORTS, shifts=[1], lowest=0.1)
    refused("lowest = -1 is wrong", aslinearoperator(-RING), np.eye(6)[0], shifts=[3], lowest=-1)
    refused("needs the entries", aslinearoperator(CHAIN), PORTS, shifts=[1], lowest="auto")
    refused("overflows", -RING, np.eye(6)[0], times=[400], lowest="auto")
    with as_if_large():
        refused("lowest = 0.1 is wrong", BEAM, PORTS, shifts=[0.01], lowest=0.1, pole="auto")


@check
def a_matrix_that_is_indefinite_by_its_digits_takes_a_lowest():
    for matrix in (CHAIN, BEAM):
        matrix = matrix - 2.0**-19 * np.eye(30)
        for context in (mock.patch.object(lower_bound, "CHEAP_SECONDS", 9), as_if_large()):
            with context:
                model = bq.reduce(matrix, PORTS, shifts=[1e-3], rtol=1e-8)
            assert -3e-6 < model.info["lowest"] < -(2.0**-19) and "rounding of its entries" in model.info["notes"][0]
            assert_bounded(model.resolvent([1e-3]), transfer(matrix, PORTS, [1e-3]))


@check
def a_definite_matrix_gets_small_shifts_and_late_times():
    values = np.linspace(1, 5, 50)
    model = bq.reduce(np.diag(values), np.ones(50), shifts=[1], times=[40])
    response = model.resolvent([1e-9, 0, -0.5])
    truth = (1 / (values + np.array([[1e-9], [0], [-0.5]]))).sum(axis=1)[:, None, None]
    assert_bounded(response, truth)
    assert model.converged and (response.error < 1e-6 * truth.ravel()).all()
    assert_bounded(model.exp([40]), np.exp(-40 * values).sum().reshape(1, 1, 1))
    assert_bounded(model.function(bq.InversePower(0.5)), (values**-0.5).sum().reshape(1, 1, 1))


@check
def the_exponential_of_a_graph_far_from_its_hub():
    weights = np.eye(50, k=1) + np.eye(50, k=-1)
    weights[:40, :40] = 1 - np.eye(40)
    series = sum(np.linalg.matrix_power(weights, k) / float(np.prod(np.arange(1.0, k + 1))) for k in range(140))
    model = bq.reduce(-weights, units(50, [46, 47]), times=[1], lowest="auto", rtol=1e-4)
    assert model.converged and model.info["lowest"] == pytest.approx(-39, rel=1e-3)
    assert_bounded(model.exp([1]), series[None, 46:48, 46:48])


@check
def the_gain_at_rest():
    held = BEAM + np.diag([3.0] * 2 + [0] * 28)
    for matrix, mass in ((held, None), (held, MASS), (laplacian_2d(6)[:30, :30].toarray(), np.diag(np.arange(30) % 2))):
        model = bq.reduce(matrix, PORTS, mass=mass, frequencies=[0, 0.1])
        assert model.converged and model.info["lowest"] > 0
        assert_bounded(model.frequency_response([0, 0.1]), transfer(matrix, PORTS, [0, 0.2j * np.pi], mass=mass))
    with as_if_large():
        model = bq.reduce(laplacian_2d(20), units(400, [33]), shifts=[0])
    assert model.info["semidefinite"] == "proved by diagonal dominance"
    assert_bounded(model.resolvent([0]), transfer(laplacian_2d(20), units(400, [33]), [0]))
    refused("no response at s = 0", BEAM, PORTS, shifts=[0])
    uneven = sp.diags(1.0 + np.arange(BEAM.shape[0]) % 2)  # Its null vectors are no constants.
    refused("s = 0 may be a pole", uneven @ BEAM @ uneven, PORTS, shifts=[0])
    refused("do not sum to zero", CHAIN, PORTS, shifts=[0])
    refused("f = 0 gives the steady", *maxwell_case(), shifts=[0])
    with pytest.raises(bq.InputError, match="run again with 0"):
        bq.reduce(CHAIN, PORTS, shifts=[1]).resolvent([0])


@check
def resistances_beside_other_shifts():
    network = sp.block_diag([sp.coo_matrix(CHAIN), 3 * CHAIN, [[0]]])
    pairs = units(61, [0, 31]) - units(61, [29, 35])
    model = bq.reduce(network, pairs, receivers=units(61, [3]) - units(61, [5]), shifts=[0, 0.5])
    response = model.resolvent([0, 0.5])
    at_half = transfer(network, pairs, [0.5], receivers=units(61, [3]) - units(61, [5]))[0].real
    assert model.converged and np.isfinite(response.anti_gauss).all()
    assert_bounded(response, np.array([[[29, 0], [0, 4 / 3], [2, 0]], at_half]))


@check
def time_zero_and_stieltjes_functions_with_a_pole():
    for mass, pole in ((None, None), (np.diag(np.arange(1.0, 31)), 1.0), (MASS, None)):
        model = bq.reduce(CHAIN, PORTS, mass=mass, times=[0, 1], shifts=[0.1, 10], pole=pole)
        assert_bounded(model.exp([0]), [PORTS.T @ (PORTS if mass is None else np.linalg.solve(mass, PORTS))])
        assert_bounded(model.exp([1]), by_eigenvalues(CHAIN, PORTS, [lambda x: np.exp(-x)], mass))
        for phi in (bq.InversePower(0.3, 0.5), bq.LogRatio(0.2)):
            assert_bounded(model.function(phi), by_eigenvalues(CHAIN, PORTS, [phi], mass))
            assert model.function(phi).error[0] < 1e-3
    assert bq.reduce(CHAIN, PORTS, times=[0]).converged
    refused("mass is singular", BEAM + np.eye(30), PORTS, mass=np.arange(30) % 2, times=[0])


@check
def asymmetry_is_judged_entry_by_entry():
    skew = CHAIN + 0.5 * (np.eye(30, k=1) - np.eye(30, k=-1)) + np.diag([1e30] + [0] * 29)
    refused("not symmetric.*--symmetrise", skew, PORTS, shifts=[0.1])
    model = bq.reduce(skew, PORTS, shifts=[0.1], symmetrise=True)
    assert "½(A + Aᵀ)" in model.info["notes"][0]
    assert_bounded(model.resolvent([0.1]), transfer((skew + skew.T) / 2, PORTS, [0.1]))


@check
def identity_rows_fix_their_unknowns():
    matrix, mass = CHAIN.copy(), MASS.copy()
    matrix[[0, 29]], mass[[0, 29]] = np.eye(30)[[0, 29]], 0
    for ours, theirs in ((None, None), (mass, MASS[1:-1, 1:-1]), (MASS, MASS[1:-1, 1:-1])):
        model = bq.reduce(matrix, PORTS, mass=ours, shifts=[0.01])
        assert "2 rows" in model.info["notes"][0]
        assert_bounded(model.resolvent([0.01]), transfer(CHAIN[1:-1, 1:-1], PORTS[1:-1], [0.01], mass=theirs))
    refused("drives row 0", matrix, np.ones(30), shifts=[1])


@check
def long_sums():
    size = 200_000
    links = sp.eye(size, k=1) + sp.eye(size, k=-1)
    rod, mean = sp.diags(np.ravel(links.sum(axis=1))) - links, np.full(size, 1 / size)
    response = bq.reduce(rod, np.ones(size), receivers=mean, shifts=[4]).resolvent([4])
    assert_bounded(response, np.array([[[size / 4], [mean[0] * size / 4]]]))
    ports = np.column_stack([np.full(1024, 1.038), np.eye(1024)[0] - np.eye(1024)[1]])
    response = bq.reduce(sp.identity(1024) / 2, ports, shifts=[1e3], kernel="petsc").resolvent([1e3])
    assert abs(response.value[0, 0, 0] - 1024 * 1.038**2 / 1000.5) <= response.entry_error[0, 0, 0] / 2


def run_checks():
    return check.failures()


outcome = functools.cache(lambda ranks: on_ranks(ranks, run_checks))


@pytest.mark.parametrize("name", check)
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_every_rank(ranks, name):
    for failures in outcome(ranks):
        assert name not in failures, failures[name]


def test_grids_at_rest_and_at_once():
    assert_bounded(
        bq.reduce(*diffusion_case(), shifts=[0]).resolvent([0]), transfer(*as_matrices(*diffusion_case()), [0])
    )
    model = bq.reduce(*maxwell_case(), frequencies=[0, 1e-7], pole="auto", rtol=1e-8)
    steady, slow = model.frequency_response([0, 1e-7]).value
    np.testing.assert_allclose(steady, slow, atol=1e-4 * abs(steady).max())
    model = bq.reduce(*maxwell_case(), times=[0, 1e-7], waveform="off")
    first, soon = model.transient([0, 1e-7], "off").value
    np.testing.assert_allclose(first, soon, atol=1e-4 * abs(first).max())
    with pytest.raises(bq.InputError, match="infinite electric field"):
        model.transient([0])
