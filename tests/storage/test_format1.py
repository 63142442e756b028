"""The model in a file of format 1 with a pole, which no run makes now."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import blockquad as bq
from blockquad.model import reduction_of
from blockquad.quadrature.queries import Shifts
from blockquad.storage.format1 import Format1PoleReduction
from references import laplacian_2d, transfer, units

SAMPLE = Path(__file__).with_name("samples") / "version1-pole.h5"

pytestmark = pytest.mark.filterwarnings("ignore:this is a file of format 1")


def test_the_sample_keeps_its_errors_and_its_format_when_saved_again(tmp_path):
    bq.load(SAMPLE).save(tmp_path / "again.h5")
    with h5py.File(tmp_path / "again.h5") as file:
        assert file.attrs["format_version"] == 1
    for path in (SAMPLE, tmp_path / "again.h5"):
        model = bq.load(path)
        assert reduction_of(model).shape.poles == (2.0,)
        expected = [0.006494351546883302, 0.00332094397752342, 0.01286405093057079]
        np.testing.assert_allclose(model.resolvent([0.5, 30, 1j]).error, expected, rtol=1e-9)
        np.testing.assert_allclose(model.exp([1]).error, [0.01132338572992137], rtol=1e-9)


def test_a_long_run_agrees_with_a_direct_solve_on_both_sides_of_the_pole():
    pole = 0.5
    matrix = laplacian_2d(12)
    ports = units(144, [5, 70])
    # With W = s₀(A + s₀I)⁻¹, such a run had the operator W and the start √(W/s₀)·B.
    eigenvalues, vectors = np.linalg.eigh(matrix.toarray())
    start = vectors.T @ ports / np.sqrt(eigenvalues + pole)[:, None]
    run = bq.reduce(np.diag(pole / (eigenvalues + pole)), start, steps=60, pole="none", lowest=0)
    model = Format1PoleReduction(reduction_of(run).tridiagonal, pole=pole, receiver_solve_errors=np.zeros(0))

    # With so many shifts, those near the pole leave the sweep early.
    shifts = np.geomspace(1e-2, 1e2, 24) * np.exp(1j * np.linspace(0, 2, 24))
    truth = transfer(matrix, ports, shifts)
    enclosure = model.answer(Shifts(shifts))
    assert (np.abs(enclosure.centre - truth) <= enclosure.entry_error).all()
    assert (enclosure.error <= 1e-8 * np.linalg.norm(truth, 2, axis=(1, 2))).all()
