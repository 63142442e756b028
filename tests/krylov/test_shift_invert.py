import logging
import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings, strategies as st

import blockquad as bq
from blockquad.quadrature.queries import Times
from blockquad.readers.matrices.read import read_matrix
from blockquad.runtime import PETSc
from blockquad.solvers import amg, cholesky
from launch import DATA, needs_data, on_ranks, on_running_ranks, slow
from references import (
    as_matrices,
    assert_bounded,
    awkward,
    decays,
    laplacian_2d,
    spectral,
    transfer,
    units,
    worst_at_any_step,
)


def rod(size):
    """Linear finite elements on a strongly graded mesh: stiffness and consistent mass."""
    lengths = np.geomspace(1e-5, 1e-1, size + 1)

    def assembled(weights, coupling):
        bands = [coupling * weights[1:-1], weights[:-1] + weights[1:], coupling * weights[1:-1]]
        return scipy.sparse.diags(bands, [-1, 0, 1], format="csr")

    return assembled(1 / lengths, -1), assembled(lengths / 3, 0.5)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.floats(-5, 0), st.booleans())
def test_bounds_hold_at_every_step_with_any_pole(seed, log_pole, with_mass):
    matrix, ports = awkward(seed)
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal(matrix.shape))[0]
    mass = (basis * np.geomspace(1e-3, 1, len(basis))) @ basis.T if with_mass else np.eye(len(basis))
    mass, pole = (mass + mass.T) / 2, 10**log_pole
    shifts = [1e-5, pole, pole * (1 + 1e-12), 1, 1e-4j, pole * 1j, 0.1j, -0.3 + 1e-2j]
    model = bq.reduce(matrix, ports, mass=mass, pole=pole, steps=20)
    assert worst_at_any_step(model, shifts, transfer(matrix, ports, shifts, mass=mass)) <= 1
    assert np.isfinite(model.resolvent(shifts).error).all()


def test_exp_with_a_mass():
    matrix, ports, times = laplacian_2d(12), units(144, [5, 70]), np.array([0.1, 1, 10])
    mass = (abs(matrix) + scipy.sparse.identity(144)) / 6
    model = bq.reduce(matrix, ports, mass=mass, times=times, rtol=1e-8)
    assert model.converged
    assert worst_at_any_step(model, Times(times), spectral(matrix, ports, decays(times), mass=mass)) <= 1


def stiff_pair(name):
    """The stiffness, the mass and the ports of a public model, or of a rod that stands in for them."""

    def read(file):
        return read_matrix(f"{DATA}/matrices/{file}").matrix

    if name == "rod":
        return *rod(300), units(300, [20, 250])
    if name == "rail":
        return -read("rail_1357.mat:A"), read("rail_1357.mat:E"), read("rail_1357.mat:B")
    return read("bcsstk26.mtx.gz"), read("bcsstm26.mtx.gz"), units(1922, [0, 1])


def reduce_pair(name, shifts):
    matrix, mass, ports = stiff_pair(name)
    return bq.reduce(matrix, ports, mass=mass, shifts=shifts, pole="auto", rtol=1e-8)


def assert_convergence_over_four_decades(name, lowest, ranks):
    shifts = np.outer([1, 1j], lowest * np.logspace(0, 4, 5)).ravel()
    model = on_running_ranks(ranks, reduce_pair, name, shifts)[0]
    matrix, mass, ports = stiff_pair(name)
    assert model.converged and model.steps <= 150
    assert worst_at_any_step(model, shifts, transfer(matrix, ports, shifts, mass=mass)) <= 1


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_graded_rod_converges_over_four_decades(ranks):
    assert_convergence_over_four_decades("rod", 1.0, ranks)


@needs_data
@pytest.mark.parametrize(
    ("name", "lowest", "ranks"), [("bcsstk26", 1e1, 1), ("bcsstk26", 1e3, 2), ("rail", 1e-4, 3), ("rail", 1e-2, 1)]
)
def test_stiff_pairs_converge_over_four_decades(name, lowest, ranks):
    assert_convergence_over_four_decades(name, lowest, ranks)


@pytest.mark.parametrize("height", [-30, 30])
def test_air_gets_a_pole_and_bounds_that_hold(height):
    grid, medium = bq.Grid.padded([10, 10, 10], 40.0, 3), bq.Medium(1e-2, [bq.Layer(1e-8, bottom=0)])
    operator = bq.Maxwell3D(grid, medium)
    ports = [
        bq.ElectricDipole([10, 5, height], [20, 40]),
        bq.MagneticDipole([-50, 0, 20], "z"),
        bq.ElectricDipole([45, 30, -35], "y"),
    ]
    model = bq.reduce(operator, ports, frequencies=[10, 1000], rtol=1e-4)
    assert model.converged and "contrast" in model.info["notes"][-1]
    shifts = np.append(2j * np.pi * np.array([1, 10, 100, 1000]), [60, 6000])
    assert worst_at_any_step(model, shifts, transfer(*as_matrices(operator, ports), shifts)) <= 1


def test_a_hopeless_run_switches_early_and_says_so(caplog):
    (matrix, mass), ports = rod(3000), units(3000, [1500, 2900])
    lumped = scipy.sparse.diags(mass.diagonal())
    with caplog.at_level(logging.WARNING, "blockquad"):
        model = bq.reduce(matrix, ports, mass=lumped, shifts=[1, 10j])
    assert model.converged and model.info["pole"] == pytest.approx(np.sqrt(10))
    assert "heading past max_steps" in caplog.text
    assert_bounded(model.resolvent([1, 10j]), transfer(matrix, ports, [1, 10j], mass=lumped))
    with pytest.warns(bq.AccuracyWarning, match="max_steps"):
        assert bq.reduce(matrix, ports, mass=lumped, shifts=[1], pole="none", max_steps=150).info["pole"] is None


def test_a_pole_rescues_a_shift_lost_in_rounding():
    graded, path = np.diag(np.geomspace(1e-3, 1e13, 30)), np.diag([1.0, 2, 1]) - np.eye(3, k=1) - np.eye(3, k=-1)
    model = bq.reduce(graded, np.ones(30), shifts=[1e-3])
    assert model.converged and model.info["pole"]
    assert_bounded(model.resolvent([1e-3]), transfer(graded, np.ones(30), [1e-3]))
    response = bq.reduce(path, np.eye(3, 1), shifts=[1e-18]).resolvent([1e-18])
    assert abs(response.value.item() - 1e18 / 3) <= response.error[0] + 100 < 1e12


def without_mumps():
    cholesky.has_mumps = lambda: False
    matrix, mass = rod(200)
    with pytest.raises(bq.InputError, match="semidefinite"):
        bq.reduce(laplacian_2d(9) - scipy.sparse.identity(81), np.ones(81), shifts=[0.1], pole="auto")
    return bq.reduce(matrix, units(200, [20, 150]), mass=mass, shifts=[1, 100j])


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_petscs_own_cholesky_stands_in_for_mumps(ranks):
    model, (matrix, mass) = on_ranks(ranks, without_mumps)[0], rod(200)
    assert model.converged
    assert_bounded(model.resolvent([1, 100j]), transfer(matrix, units(200, [20, 150]), [1, 100j], mass=mass))


@pytest.mark.parametrize(("stiff", "shift", "rtol"), [(1e8, 1e-5, 1e-6), (1e7, 1e-4, 1e-9), (1e15, 1e-6, 1e-4)])
def test_a_stiff_pair_that_floats_beside_a_soft_continuum(stiff, shift, rtol):
    """The factor's error is one fixed matrix, or the pole is lost in it altogether."""
    soft = np.linspace(0, 2, 500) ** 2
    matrix = scipy.sparse.block_diag([scipy.sparse.diags(soft), stiff * np.array([[1, -1], [-1, 1]])])
    model = bq.reduce(matrix, np.ones(502), shifts=[shift, 1e5], pole="auto", rtol=rtol)
    assert model.converged
    assert_bounded(model.resolvent([shift]), np.reshape((1 / (soft + shift)).sum() + 2 / shift, (1, 1, 1)))


WIDE = np.outer([1, 1j], np.logspace(0, 10, 11)).ravel()


def wide_sweep(folder, **keywords):
    matrix, mass = rod(300)
    ports = units(300, [20, 250])
    return bq.fields(matrix, ports, mass=mass, shifts=WIDE, output=f"{folder}/out.h5", resume=True, **keywords)


def test_ten_decades_get_several_poles_and_resume_and_export(tmp_path):
    with pytest.warns(bq.AccuracyWarning, match="max_steps"):
        short = wide_sweep(tmp_path, max_steps=20).model
    shares, (matrix, mass), ports = on_running_ranks(3, wide_sweep, tmp_path), rod(300), units(300, [20, 250])
    model, truth = bq.load(tmp_path / "out.h5"), transfer(matrix, ports, WIDE, mass=mass)
    assert model.converged and len(model.info["poles"]) == 3 and worst_at_any_step(model, WIDE, truth) <= 1
    assert np.array_equal(model.truncated(20).resolvent(WIDE).value, short.resolvent(WIDE).value)
    response, sizes = model.resolvent(WIDE), np.linalg.norm(truth, 2, axis=(1, 2))[:, None, None]
    fields = np.concatenate([share.values for share in shares], axis=1)
    assert (abs(ports.T @ fields - response.gauss) <= 1e-9 * sizes).all()
    arrays = model.export(tmp_path / "poles.npz", form="poles")
    exported = np.einsum("ki,ijl->kjl", 1 / (WIDE[:, None] - arrays["poles"]), arrays["residues"])
    assert (arrays["poles"] <= 0).all() and (abs(exported - truth) <= 3e-6 * sizes).all()
    assert (abs(response.anti_gauss - truth) <= 1e-4 * sizes).all()


def heat_cube(side):
    """Trilinear elements."""
    line = [scipy.sparse.diags(bands, [-1, 0, 1], (side, side)) for bands in ([-1.0, 2, -1], [1 / 6, 4 / 6, 1 / 6])]

    def product(axis):
        x, y, z = (line[axis != other] for other in range(3))
        return scipy.sparse.kron(scipy.sparse.kron(x, y), z, format="csr")

    return product(0) + product(1) + product(2), product(None)


def through_ksp(options, with_hypre):
    warnings.simplefilter("ignore")
    amg.has_hypre = lambda: with_hypre and PETSc.Sys.hasExternalPackage("hypre")
    PETSc.Options().insertString(options)
    (matrix, mass), ports = heat_cube(11), units(1331, [400, 700])
    return bq.reduce(matrix, ports, mass=mass, shifts=[0.03, 1j], pole_solver="iterative", max_steps=25)


@pytest.mark.parametrize(
    ("ranks", "options", "with_hypre", "stopped"),
    [
        (1, "", True, "converged"),
        (2, "", False, "converged"),
        slow(3, "-blockquad_ksp_type gmres -blockquad_pc_type jacobi -ksp_max_it 0", True, "converged"),
        (1, "-ksp_type richardson -pc_type jacobi -ksp_richardson_scale 0.5 -ksp_max_it 1", True, "solver"),
    ],
)
def test_ksp_follows_petscs_options_and_its_bounds_hold(ranks, options, with_hypre, stopped):
    model, (matrix, mass) = on_ranks(ranks, through_ksp, options, with_hypre)[0], heat_cube(11)
    assert (model.info["pole_solver"], model.info["stopped"]) == ("iterative", stopped)
    assert worst_at_any_step(model, [0.03, 1j], transfer(matrix, units(1331, [400, 700]), [0.03, 1j], mass=mass)) <= 1


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_gauss_and_radau_bracket_the_answer_at_every_step(solver):
    (matrix, mass), ports, shifts = heat_cube(7), units(343, [100, 200]), [0.01, 0.1, 1, 10]
    model, truth = (
        bq.reduce(matrix, ports, mass=mass, shifts=shifts, pole_solver=solver),
        transfer(matrix, ports, shifts, mass=mass).real,
    )
    for response in (model.truncated(steps).resolvent(shifts) for steps in range(1, model.steps + 1)):
        assert min(np.linalg.eigvalsh([truth - response.gauss, response.radau - truth]).ravel()) > -1e-13


@needs_data
def test_a_stiff_matrix_reaches_ten_digits():
    matrix, mass, ports = stiff_pair("bcsstk26")
    for masses, shifts in ((mass, [1000, 1e4j]), (None, [1, 100j])):
        model = bq.reduce(matrix, ports, mass=masses, shifts=shifts, rtol=1e-10)
        assert model.converged
        assert_bounded(model.resolvent(shifts), transfer(matrix, ports, shifts, mass=masses))
