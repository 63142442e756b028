"""Awkward and bad input to `reduce`, on 1, 2 and 3 ranks. Each launch runs all the checks."""

import functools

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import blockquad as bq
from blockquad.model import reduction_of
from blockquad.runtime import MPI, PETSc, SLEPc
from launch import Checks, on_running_ranks
from references import CASES, assert_bounded, graph_case, laplacian_2d, transfer, units

SHIFTS = [0.3, 0.2j]
GRID = laplacian_2d(9)
RANDOM = np.random.default_rng(0).standard_normal((81, 4))
check = Checks()


def solves(matrix, ports, *, shifts=SHIFTS, accuracy=1e-9, most_steps=10_000, **options):
    """Both kernels give each entry within its bound, and within `accuracy` of the size of its row and column."""
    truth = transfer(matrix, ports, shifts, mass=options.get("mass"))
    sizes = np.sqrt(np.abs(np.einsum("kjj->kj", truth)))
    for kernel in ("csr", "petsc"):
        model = bq.reduce(matrix, ports, shifts=shifts, rtol=1e-10, entry_rtol=1e-10, kernel=kernel, **options)
        response = model.resolvent(shifts)
        assert model.converged and model.steps <= most_steps
        assert_bounded(response, truth)
        assert (response.entry_error <= accuracy * sizes[:, :, None] * sizes[:, None, :]).all()
        for rule in (response.radau, response.averaging2, response.anti_gauss, model.exp([1]).averaging2):
            assert np.isfinite(rule).all()


def refused(matrix, ports, *patterns, **options):
    with pytest.raises(ValueError) as caught:
        bq.reduce(matrix, ports, **{"shifts": [1]} | options)
    assert isinstance(caught.value, bq.InputError)
    for pattern in patterns:
        assert pattern in str(caught.value)


def changed(row, column, value):
    matrix = GRID.toarray().astype(type(value))
    matrix[row, column] = value
    return matrix


def as_mat(matrix):
    mat = PETSc.Mat().createAIJ(matrix.shape, nnz=matrix.shape[1])
    rows = range(*mat.getOwnershipRange())
    mat.setValues(rows, range(matrix.shape[1]), scipy.sparse.csr_matrix(matrix)[rows].toarray())
    mat.assemble()
    return mat


@check
def zero_and_repeated_columns():
    first, second = RANDOM[:, 0], RANDOM[:, 1]
    solves(GRID, np.column_stack([first, 0 * first, second, first, first + 1e-10 * RANDOM[:, 2]]))
    solves(GRID, np.zeros((81, 2)), most_steps=0)


@check
def scales():
    solves(GRID, RANDOM * [1e-6, 1, 1e6, 1e12])
    solves(GRID, RANDOM * [1e-45, 1, 1e-45, 1e45])
    refused(GRID, RANDOM * [1, 1e-80, 1, 1], "column 1 of B")
    lopsided = scipy.sparse.block_diag([laplacian_2d(30), [[1.0]]])
    response = bq.reduce(lopsided, units(901, [400, 900]) * [1e-12, 1], shifts=SHIFTS).resolvent(SHIFTS)
    assert (response.entry_error[:, 0, 0] <= 1e-6 * np.abs(response.value[:, 0, 0])).all()
    for scale in (1e-12, 1e12):
        solves(scale * GRID, RANDOM, shifts=[scale * shift for shift in SHIFTS])


@check
def small_krylov_spaces():
    solves(np.eye(7), RANDOM[:7], most_steps=1)
    solves(np.array([[2.0]]), np.array([3.0]), most_steps=1)
    solves(np.array([[2.0, -1], [-1, 2]]), np.array([1.0, 0]), most_steps=2)
    solves(GRID[:3, :3], RANDOM[:3], most_steps=1)
    solves(GRID[:10, :10], RANDOM[:10], most_steps=3)
    solves(GRID, np.linalg.eigh(GRID.toarray())[1][:, [0, 5, 80]] @ RANDOM[:3, :2], most_steps=2)
    assert bq.reduce(GRID[:10, :10], RANDOM[:10], steps=50).steps == 3


@check
def null_spaces():
    path = np.diag([1.0, 2, 2, 2, 1]) - np.eye(5, k=1) - np.eye(5, k=-1)
    solves(path, np.ones(5), most_steps=1)
    solves(np.zeros((4, 4)), RANDOM[:4, :2], most_steps=1)
    matrix, ports = graph_case()
    solves(matrix, ports[:, 2:], shifts=[1e-3, 1e-3j], most_steps=2)
    solves(matrix, ports, shifts=[1e-3, 1e-3j])


@check
def bad_matrices():
    refused(changed(70, 3, 0.5), RANDOM, "not symmetric", "A[70, 3] = 0.5", "A[3, 70] = 0")
    refused(GRID[:, :80], RANDOM, "not square", "(81, 80)")
    refused(changed(70, 70, 4 + 1j), RANDOM, "complex", "A[70, 70]")
    refused(changed(70, 70, np.nan), RANDOM, "A[70, 70] is nan")
    refused(changed(2, 1, np.inf), RANDOM, "A[2, 1] is inf")
    refused(aslinearoperator(changed(70, 3, 0.5)), RANDOM, "not symmetric")
    refused("matrix.mtx", RANDOM, "real matrix")
    refused(np.zeros((0, 0)), np.zeros(0), "no rows")


@check
def bad_ports():
    refused(GRID, RANDOM[:80], "80 rows", "81")
    refused(GRID, RANDOM * 1j, "complex")
    refused(GRID, np.where(np.arange(81) == 66, np.nan, 1), "B[66, 0] is nan")
    refused(GRID, RANDOM[:, :0], "no columns")
    if MPI.COMM_WORLD.size > 1:
        refused(GRID, RANDOM + MPI.COMM_WORLD.rank, "not the same values")
    refused(GRID, RANDOM, "receivers has 3 rows", receivers=np.ones(3))


@check
def bad_options():
    refused(GRID, RANDOM, "shifts, times", shifts=None)
    for shift in (-1, -0.5 + 0j, np.inf):
        refused(GRID, RANDOM, "off (-inf, 0", shifts=[1, shift])
    bad = {"rtol": -1, "atol": np.nan, "steps": 0, "max_steps": 2.5, "enrich": -1, "kernel": "fast", "pole": -2}
    for name, value in bad.items():
        refused(GRID, RANDOM, name, **{name: value})
    refused(GRID, RANDOM, "does not apply", kernel="stencil")
    refused(GRID, RANDOM, "needs a Maxwell problem", times=[1], waveform="on")


@check
def indefinite_matrices():
    refused(GRID - scipy.sparse.identity(81), RANDOM, "indefinite", "no bound")
    refused(GRID - scipy.sparse.identity(81), RANDOM, "indefinite", shifts=None, steps=20)
    refused(changed(40, 40, -1.0), RANDOM, "indefinite", "A[40, 40] = -1")
    refused(-GRID, RANDOM, "negate")
    for pole in (0.1, 5.0):
        refused(GRID - scipy.sparse.identity(81), RANDOM, "semidefinite", pole=pole, rtol=1e-12, shifts=[0.01])


@check
def asymmetry_from_rounding_is_accepted():
    matrix = changed(1, 0, -1 + 3e-13)
    assert_bounded(
        bq.reduce(matrix, RANDOM, steps=30).resolvent(SHIFTS), transfer((matrix + matrix.T) / 2, RANDOM, SHIFTS)
    )


@check
def tolerance_below_the_floor():
    with pytest.warns(bq.AccuracyWarning, match="attainable relative error is about .*e-1[34]"):
        model = bq.reduce(laplacian_2d(30), units(900, [400]), shifts=SHIFTS, rtol=1e-17)
    assert not model.converged and model.info["stopped"] == "rounding" and model.steps < 150


@check
def max_steps_warns_and_steps_does_not():
    with pytest.warns(bq.AccuracyWarning, match="max_steps = 3"):
        assert not bq.reduce(GRID, RANDOM, shifts=SHIFTS, max_steps=3).converged
    assert not bq.reduce(GRID, RANDOM, shifts=SHIFTS, steps=3).converged
    assert bq.reduce(GRID, RANDOM, shifts=[1e4], steps=9).converged
    assert bq.reduce(GRID, RANDOM, shifts=SHIFTS, rtol=0, atol=1e6).steps == 1


@check
def checking_the_bounds_does_not_change_t():
    checked = bq.reduce(GRID, RANDOM, shifts=SHIFTS, times=[2])
    unchecked = bq.reduce(GRID, RANDOM, steps=checked.steps)
    assert (reduction_of(checked).tridiagonal.matrix() != reduction_of(unchecked).tridiagonal.matrix()).nnz == 0
    values = MPI.COMM_WORLD.allgather(checked.resolvent(SHIFTS).value)
    assert all(np.array_equal(value, values[0]) for value in values)


@check
def every_form_of_a_and_b():
    truth, mat = transfer(GRID, RANDOM, SHIFTS), as_mat(GRID)
    rows, block = range(*mat.getOwnershipRange()), as_mat(RANDOM).convert("dense")
    basis = SLEPc.BV().createFromMat(block)
    basis.setFromOptions()
    vector, before = block.getColumnVector(0), mat.getValuesCSR()[2]
    matrices = [mat, as_mat(GRID).convert("dense"), GRID.toarray().astype(int), GRID.tolil(), aslinearoperator(GRID)]
    for matrix in matrices:
        for ports in (RANDOM, scipy.sparse.csc_matrix(RANDOM), RANDOM[rows], block, basis, vector):
            if isinstance(ports, np.ndarray) and len(ports) < 81 and not isinstance(matrix, PETSc.Mat):
                refused(matrix, ports, "but A has 81")
                continue
            model = bq.reduce(matrix, ports, steps=4 if ports is vector else 3)
            assert_bounded(model.resolvent(SHIFTS), truth[:, :1, :1] if ports is vector else truth)
            assert model.resolvent([100]).error[0] < 1e-8
    assert model.info["kernel"] == "petsc" and np.array_equal(mat.getValuesCSR()[2], before)


@check
def masses():
    diagonal = np.linspace(0.1, 3, 81)
    solves(GRID, RANDOM, mass=np.diag(diagonal))
    truth = transfer(GRID, RANDOM, SHIFTS, mass=np.diag(diagonal))
    for matrix in (GRID, aslinearoperator(GRID)):
        model = bq.reduce(matrix, RANDOM, mass=diagonal, shifts=SHIFTS)
        assert model.info["pole"] is None
        assert_bounded(model.resolvent(SHIFTS), truth)
    vector = PETSc.Vec().createMPI(81)
    vector.array[:] = diagonal[slice(*vector.getOwnershipRange())]
    assert_bounded(bq.reduce(GRID, RANDOM, mass=vector, shifts=SHIFTS).resolvent(SHIFTS), truth)
    refused(GRID, RANDOM, "real matrix", mass=["a"] * 81)
    consistent = (abs(GRID) + scipy.sparse.identity(81)) / 6
    solves(GRID, RANDOM, mass=consistent)
    solves(GRID, RANDOM, mass=np.diag(diagonal * (np.arange(81) % 2)))
    solves(GRID[:2, :2], RANDOM[:2], mass=consistent[:2, :2])
    mixed = bq.reduce(as_mat(GRID), RANDOM, mass=consistent, steps=12)
    assert_bounded(mixed.resolvent(SHIFTS), transfer(GRID, RANDOM, SHIFTS, mass=consistent))
    refused(GRID, RANDOM, "needs a pole", mass=consistent, pole="none")
    refused(GRID, RANDOM, "80 rows", mass=np.eye(80))
    refused(GRID, RANDOM, "M is not symmetric", mass=changed(3, 70, 1.0))
    refused(GRID, RANDOM, "M[0, 0] = -0.1", mass=diagonal * np.where(np.arange(81) == 0, -1, 1))
    refused(aslinearoperator(GRID), RANDOM, "entries of A", pole=1.0)


@check
def a_communicator_of_the_users():
    world = MPI.COMM_WORLD
    half, scale = world.Split(world.rank % 2), 1 + world.rank % 2
    model = bq.reduce(scale * GRID, RANDOM, shifts=SHIFTS, comm=half)
    assert model.info["ranks"] == half.size
    assert_bounded(model.resolvent(SHIFTS), transfer(scale * GRID, RANDOM, SHIFTS))


def run_checks():
    failures = check.failures()
    runs = {
        (case, kernel, enrich): bq.reduce(
            *make(), shifts=SHIFTS, steps=12 if enrich else None, kernel=kernel, enrich=enrich
        )
        for case, make in CASES.items()
        for kernel in ("petsc", "csr", "stencil")[: 2 if case == "graph" else 3]
        for enrich in (0, 2)
    }
    return failures, runs


@functools.cache
def outcome(ranks):
    return on_running_ranks(ranks, run_checks)


@pytest.mark.parametrize("name", check)
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_every_rank(ranks, name):
    for failures, _ in outcome(ranks):
        assert name not in failures, failures[name]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_and_kernels_agree(ranks):
    """Within their errors; and an enriched run to rounding after 12 steps, which shows the same random columns."""
    for (case, kernel, enrich), model in outcome(ranks)[0][1].items():
        reference = outcome(1)[0][1][case, "petsc", enrich]
        ours, theirs = model.resolvent(SHIFTS), reference.resolvent(SHIFTS)
        assert (model.info["ranks"], model.info["kernel"]) == (ranks, kernel)
        assert (np.abs(ours.value - theirs.value) <= (1e-9 if enrich else ours.entry_error + theirs.entry_error)).all()
        assert abs(model.steps - reference.steps) <= 0.05 * reference.steps


def test_enrichment_keeps_the_ports_block_and_follows_its_seed():
    one, again, other = (bq.reduce(GRID, RANDOM[:, :2], steps=4, enrich=3, seed=seed) for seed in (1, 1, 2))
    plain = bq.reduce(GRID, RANDOM[:, :2], steps=4).resolvent([0.3])
    assert_bounded(one.resolvent(SHIFTS), transfer(GRID, RANDOM[:, :2], SHIFTS))
    assert one.resolvent([0.3]).error < plain.error
    assert one.resolvent([0.3]).error == again.resolvent([0.3]).error != other.resolvent([0.3]).error
