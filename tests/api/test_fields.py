import numpy as np
import pytest
import scipy.linalg

import blockquad as bq
from launch import DATA, needs_data, on_running_ranks
from references import as_matrices, laplacian_2d, maxwell_case, solved, units

MATRIX, PORTS = laplacian_2d(14), units(196, [3, 100, 3])
MASSES = {"none": None, "diagonal": np.diag(np.linspace(1, 4, 196)), "full": (abs(MATRIX).toarray() + np.eye(196)) / 6}
SHIFTS, TIMES = [0.3, 0.1j], [0.5, 4]


def all_fields():
    found = {
        (name, "shifts"): bq.fields(MATRIX, PORTS, mass=mass, shifts=SHIFTS, rtol=1e-12)
        for name, mass in MASSES.items()
    }
    found |= {
        (name, "times"): bq.fields(MATRIX, PORTS, mass=mass, times=TIMES, steps=45) for name, mass in MASSES.items()
    }
    return found | {("maxwell", "frequencies"): bq.fields(*maxwell_case(), frequencies=[0.05], steps=150)}


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_fields_agree_with_a_direct_solve_and_with_the_gauss_rule(ranks):
    shares = on_running_ranks(ranks, all_fields)
    for (name, kind), first in shares[0].items():
        parts = [share[name, kind] for share in shares]
        values = np.concatenate([part.values for part in parts], axis=1)
        values = values[:, np.argsort(np.concatenate([part.rows for part in parts]))]
        if name == "maxwell":
            operator, ports = maxwell_case()
            shift, root = 0.1j * np.pi, np.sqrt(operator.row_mass(np.arange(operator.size)))
            truth = [-shift * solved(*as_matrices(operator, ports), shift) / root[:, None]]
        elif kind == "shifts":
            truth = [solved(MATRIX, PORTS, shift, MASSES[name]) for shift in SHIFTS]
            np.testing.assert_allclose(PORTS.T @ values, first.model.resolvent(SHIFTS).gauss, atol=1e-10)
        else:
            inverse = np.eye(196) if name == "none" else np.linalg.inv(MASSES[name])
            truth = [scipy.linalg.expm(-time * inverse @ MATRIX) @ inverse @ PORTS for time in TIMES]
            np.testing.assert_allclose(PORTS.T @ values, first.model.exp(TIMES).gauss, atol=1e-9)
        np.testing.assert_allclose(
            values, np.array(truth, complex), atol=1e-5 * float(np.abs(truth).max()), err_msg=name
        )


def stiff_fields():
    matrix, mass = (bq.read_matrix(f"{DATA}/matrices/bcsst{letter}26.mtx.gz").matrix for letter in "km")
    found = bq.fields(matrix, units(1922, [0, 1]), mass=mass, shifts=[1e2j, 1e4j, 1e6j], rtol=1e-8, pole="auto")
    return found, [solved(matrix, units(1922, [0, 1]), shift, mass)[found.rows] for shift in (1e2j, 1e4j, 1e6j)]


@needs_data
def test_fields_with_solves_that_do_not_repeat():
    shares = on_running_ranks(3, stiff_fields)
    values = np.concatenate([found.values for found, _ in shares], axis=1)
    truth = np.concatenate([part for _, part in shares], axis=1).astype(complex)
    assert (np.linalg.norm(values - truth, axis=(1, 2)) < 1e-3 * np.linalg.norm(truth, axis=(1, 2))).all()
    np.testing.assert_allclose(values[:, :2], shares[0][0].model.resolvent([1e2j, 1e4j, 1e6j]).gauss, rtol=1e-8)


def test_fields_need_one_kind_of_point():
    with pytest.raises(bq.InputError, match="either"):
        bq.fields(MATRIX, PORTS, shifts=[1], times=[1])
