"""A beam is so stiff that the allowance for its rounding would leave no bound."""

import numpy as np
import pytest
import scipy.sparse as sp

import blockquad as bq
from launch import on_running_ranks

ELEMENTS = 1024
SHIFTS = np.array([1j, 30j, 5.0])


def cantilever():
    """K and M of cubic elements on a unit length, and a force at the tip. K is exact, since h is a power of two."""
    h = 1 / ELEMENTS
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
    gather = sp.vstack([sp.eye(4, 2 * ELEMENTS, k=2 * index - 2) for index in range(ELEMENTS)])
    stiffness, mass = (gather.T @ sp.kron(sp.eye(ELEMENTS), part * lengths) @ gather for part in (bending, inertia))
    return stiffness, mass, np.eye(1, 2 * ELEMENTS, 2 * ELEMENTS - 2)[0]


def tip_response(**options):
    stiffness, mass, force = cantilever()
    return bq.reduce(stiffness, force, mass=mass, shifts=SHIFTS, **{"rtol": 1e-4} | options)


def resumed(path):
    return tip_response(output=path, resume=True)


def check(model):
    """The receptance of Euler and Bernoulli's beam, from which these elements differ by less than 10⁻¹¹."""
    k = (-SHIFTS + 0j) ** 0.25
    exact = (np.sin(k) * np.cosh(k) - np.cos(k) * np.sinh(k)) / (k**3 * (1 + np.cos(k) * np.cosh(k)))
    found = model.resolvent(SHIFTS)
    assert model.converged and (found.error <= 1e-4 * np.abs(found.value[:, 0, 0])).all()
    assert (np.abs(found.value[:, 0, 0] - exact) <= found.error + 1e-11 * np.abs(exact)).all()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_default_settings_give_a_finite_bound(ranks, tmp_path):
    path = str(tmp_path / "beam.h5")
    first = on_running_ranks(ranks, resumed, path)[0]
    check(first)
    assert first.info["semidefinite"].startswith("proved")

    again = resumed(path)
    check(again)
    assert again.info["lowest"] == pytest.approx(first.info["lowest"], rel=0.05)
