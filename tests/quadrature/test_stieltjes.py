import numpy as np
import pytest

import blockquad as bq
from blockquad.quadrature.stieltjes import s_fraction
from references import CASES, laplacian_2d, units

SHIFTS = np.array([1e-3, 0.7, 0.05j, -0.2 + 0.1j])


@pytest.mark.parametrize(("case", "steps"), [("diffusion", 25), ("maxwell", 8)])
def test_the_s_fraction_equals_the_pivot_form(case, steps):
    model = bq.reduce(*CASES[case](), steps=steps)
    gamma, gamma_hat = model.stieltjes_parameters()
    assert gamma.shape == gamma_hat.shape == (steps, 3, 3)
    assert min(np.linalg.eigvalsh(gamma).min(), np.linalg.eigvalsh(gamma_hat).min()) > 0
    gauss = model.resolvent(SHIFTS).gauss
    radau = model.truncated(steps - 1).resolvent(SHIFTS).radau
    np.testing.assert_allclose(s_fraction(gamma, gamma_hat, SHIFTS), gauss, atol=1e-11 * np.abs(gauss).max())
    np.testing.assert_allclose(s_fraction(gamma, gamma_hat, SHIFTS, radau=True), radau, atol=1e-8 * np.abs(radau).max())


@pytest.mark.parametrize("pole", [None, 0.5])
def test_ports_need_not_be_orthonormal(pole):
    ports = np.random.default_rng(0).standard_normal((100, 2)) @ [[1, 5], [0, 0.3]]
    model = bq.reduce(laplacian_2d(10), ports, steps=5, pole=pole)
    np.testing.assert_allclose(
        s_fraction(*model.stieltjes_parameters(), SHIFTS), model.resolvent(SHIFTS).gauss, rtol=1e-8
    )


def test_parameters_that_do_not_exist_are_refused():
    with pytest.raises(bq.InputError, match="deflation"):
        bq.reduce(laplacian_2d(10), units(100, [3, 3]), steps=4).stieltjes_parameters()
    gapped = np.diag(np.append(1e-9, np.linspace(1, 2, 400)))
    with pytest.raises(bq.InputError, match="singular"):
        bq.reduce(gapped, np.random.default_rng(0).standard_normal((401, 2)), steps=40).stieltjes_parameters()
