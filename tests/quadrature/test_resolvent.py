import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, strategies as st

import blockquad as bq
from blockquad.model import reduction_of
from blockquad.quadrature.queries import Shifts
from references import CASES, as_matrices, assert_bounded, awkward, laplacian_2d, transfer, units, worst_at_any_step

SHIFTS = [1e-5, 1e-2, 1, 1e3, 1e-3j, 0.1j, 0.2 - 0.1j, -0.3 + 1e-3j, -1e-3 - 1e-5j]


def assert_ordered(model, shifts, truth):
    """F_(m−1) ⪯ F_m ⪯ F ⪯ F̃_(m+1) ⪯ F̃_m, up to the rounding bound."""
    before = None
    for now in reduction_of(model).history(Shifts(np.array(shifts)), range(1, model.steps + 1)):
        chain = [now.gauss, truth.real, now.radau]
        chain = chain if before is None else [before.gauss, *chain, before.radau]
        slack = now.rounding + (0 if before is None else before.rounding)
        for lower, upper in zip(chain, chain[1:], strict=False):
            assert (np.linalg.eigvalsh(upper - lower)[:, 0] >= -slack).all()
        before = now


@pytest.mark.parametrize("case", CASES)
def test_bounds_and_ordering_hold_at_every_step(case):
    operator, ports = CASES[case]()
    model = bq.reduce(operator, ports, steps=250)
    truth = transfer(*as_matrices(operator, ports), SHIFTS)
    assert worst_at_any_step(model, SHIFTS, truth) <= 1
    assert_ordered(model, SHIFTS[:4], truth[:4])
    response = model.resolvent(SHIFTS)
    assert_bounded(response, truth)
    assert (response.error[[2, 3, 5, 6]] < 1e-9 * np.abs(truth).max(axis=(1, 2))[[2, 3, 5, 6]]).all()


@given(st.integers(0, 2**32), st.sampled_from(["csr", "petsc"]))
def test_bounds_hold_when_the_block_nearly_loses_rank(seed, kernel):
    matrix, ports = awkward(seed)
    model = bq.reduce(matrix, ports, steps=30, kernel=kernel)
    truth = transfer(matrix, ports, SHIFTS)
    assert worst_at_any_step(model, SHIFTS, truth) <= 1
    assert_ordered(model, SHIFTS[:4], truth[:4])
    assert np.isfinite(model.resolvent(SHIFTS).error).all()


@pytest.mark.parametrize("seed", [283, 535])
def test_a_tiny_pivot_beside_the_negative_axis_widens_the_bound(seed):
    matrix, ports = awkward(seed)
    shifts = [-0.3 + 1e-3j, -0.3 + 1e-6j, -0.5 + 1e-9j]
    assert worst_at_any_step(bq.reduce(matrix, ports, steps=40), shifts, transfer(matrix, ports, shifts)) <= 1


@pytest.mark.parametrize("options", [{"kernel": "csr"}, {"kernel": "petsc"}, {"pole": 0.1}], ids=str)
def test_long_sums_of_like_terms_stay_within_the_rounding_bound(options):
    size = 6000 if "pole" in options else 99_999  # MUMPS takes quadratic time on these matrices.
    shifts = np.array([1e-4, 1, 1e3])
    values = np.array([0.1, 0.7, 1.3])
    model = bq.reduce(scipy.sparse.diags(np.tile(values, size // 3)), np.full(size, 0.1), steps=6, **options)
    assert_bounded(model.resolvent(shifts), size / 300 * (1 / (values + shifts[:, None])).sum(axis=1)[:, None, None])

    leaves = scipy.sparse.coo_matrix(np.full((1, size), -(size**-0.5)))
    star = scipy.sparse.bmat([[scipy.sparse.identity(1), leaves], [leaves.T, scipy.sparse.identity(size)]])
    model = bq.reduce(star, np.eye(size + 1, 1), steps=6, **options)
    s = shifts.astype(np.longdouble)
    coupling = size * np.longdouble(size**-0.5) ** 2
    assert_bounded(model.resolvent(shifts), (1 / (1 + s - coupling / (1 + s))).astype(float)[:, None, None])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_row_in_a_shell_matrix_stays_within_the_rounding_bound(sign):
    size = 16384
    shifts = np.array([1e-4, 1])
    signs = sign ** np.arange(size)
    leaves = scipy.sparse.coo_matrix(signs[None] / -128)
    star = scipy.sparse.bmat([[scipy.sparse.identity(1), leaves], [leaves.T, scipy.sparse.identity(size)]], "csr")
    model = bq.reduce(scipy.sparse.linalg.aslinearoperator(star), np.append(1, 0.003 * signs), shifts=shifts)
    exact = (1 + 0.384) ** 2 / 2 / shifts + (1 - 0.384) ** 2 / 2 / (2 + shifts)
    assert_bounded(model.resolvent(shifts), exact[:, None, None])


def test_the_bound_is_sharp():
    matrix = laplacian_2d(30)
    ports = units(900, [0, 444])
    model = bq.reduce(matrix, ports, steps=40)
    assert 0.9 < worst_at_any_step(model, SHIFTS, transfer(matrix, ports, SHIFTS)) <= 1


def projection(matrix, ports, steps):
    """T and E₁R₀ from an orthonormal Krylov basis."""
    width = ports.shape[1]
    basis = np.linalg.qr(ports)[0]
    for _ in range(steps - 1):
        basis = np.linalg.qr(np.hstack([basis, matrix @ basis[:, -width:]]))[0]
    return basis.T @ matrix @ basis, basis.T @ ports


@pytest.mark.parametrize("shift", [0.05, 0.02 + 0.3j])
def test_each_rule_is_the_papers(shift):
    matrix = laplacian_2d(12).toarray()
    ports = np.random.default_rng(0).standard_normal((144, 3))
    steps = 5
    longer, inputs = projection(matrix, ports, steps + 1)
    short = longer[:-3, :-3]

    def rule(tridiagonal):
        start = inputs[: len(tridiagonal)]
        return start.T @ np.linalg.solve(tridiagonal + shift * np.eye(len(tridiagonal)), start)

    singular = longer.copy()
    doubled = short.copy()
    singular[-3:, -3:] = longer[-3:, :-3] @ np.linalg.solve(short, longer[:-3, -3:])
    doubled[-3:, :-3] *= np.sqrt(2)
    doubled[:-3, -3:] *= np.sqrt(2)
    gauss = rule(short)
    radau = rule(singular)
    harmonic = 2 * np.linalg.inv(np.linalg.inv(gauss) + np.linalg.inv(radau))
    expected = {
        "gauss": gauss,
        "radau": radau,
        "averaging1": (gauss + radau) / 2,
        "averaging2": scipy.linalg.expm((scipy.linalg.logm(harmonic) + scipy.linalg.logm((gauss + radau) / 2)) / 2),
        "anti_gauss": (rule(short[:-3, :-3]) + rule(doubled)) / 2,
    }
    model = bq.reduce(matrix, ports, steps=steps)
    for response in (model.resolvent([shift]), pickle.loads(pickle.dumps(model.resolvent(shift)))):
        for name, value in expected.items():
            np.testing.assert_allclose(getattr(response, name)[0], value, atol=1e-9 * np.abs(value).max(), err_msg=name)
    by_eigenvalues = model.function(lambda values: 1 / (values + shift))
    for name in ("gauss", "radau", "anti_gauss"):
        np.testing.assert_allclose(getattr(by_eigenvalues, name)[0], expected[name], atol=1e-9 * np.abs(gauss).max())
    assert np.iscomplexobj(response.value) == isinstance(shift, complex)


def test_value_is_closer_than_gauss_once_convergence_is_linear():
    operator = bq.Diffusion2D(bq.Grid.padded([120, 120], 1.0, 10), 1.0)
    ports = [bq.Point([0, 0]), bq.Point([15, 0])]
    shifts = np.array([4e-3, 4e-3j])
    model = bq.reduce(operator, ports, shifts=shifts)
    truth = transfer(*as_matrices(operator, ports), shifts)
    gains = [
        np.linalg.norm(at.gauss - truth, 2, axis=(1, 2)) / np.linalg.norm(at.centre - truth, 2, axis=(1, 2))
        for at in reduction_of(model).history(Shifts(shifts), range(1, model.steps + 1))
    ]
    assert (np.median(gains[len(gains) // 3 :], axis=0) > 5).all()


def test_many_shifts_at_once_equal_each_alone():
    matrix = laplacian_2d(20)
    ports = units(400, [3, 210])
    model = bq.reduce(matrix, ports, steps=120)
    shifts = np.geomspace(1e-4, 1e4, 30) * np.exp(1j * np.linspace(0, 2, 30))
    together = model.resolvent(shifts)
    assert_bounded(together, transfer(matrix, ports, shifts))
    for index in range(0, 30, 4):
        alone = model.resolvent(shifts[index])
        assert together.error[index] == pytest.approx(alone.error[0], rel=0.01)


def test_truncated_is_the_shorter_run():
    matrix = laplacian_2d(20)
    ports = units(400, [3, 210])
    short = bq.reduce(matrix, ports, steps=7)
    cut = bq.reduce(matrix, ports, shifts=[0.1]).truncated(7)
    assert cut.steps == 7 and not cut.converged
    np.testing.assert_array_equal(cut.resolvent([0.1]).value, short.resolvent([0.1]).value)
    with pytest.raises(ValueError, match="7 steps"):
        short.truncated(8)


def test_no_bound_is_given_where_rounding_hides_the_shift():
    model = bq.reduce(*CASES["graph"](), steps=30)
    response = model.resolvent([1e-17, -0.5 + 1e-17j, 1])
    assert np.isinf(response.error[:2]).all() and np.isinf(response.entry_error[:2]).all()
    assert np.isfinite(response.error[2]) and np.isfinite(response.value).all()
    assert "too near the spectrum" in response.reason
