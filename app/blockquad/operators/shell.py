"""Check a matrix that is known only by its products. Every function is collective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.errors import InputError
from blockquad.operators.entries import times
from blockquad.operators.random_rows import normal, scrambled
from blockquad.runtime import MPI, PETSc

PROBES = 8
"""The random vectors whose 28 pairs test the symmetry."""
LARGEST_PROBE_ENTRY = 8
"""The probes hold small whole numbers, so that their products and sums round as little as can be."""
SIGNIFICANT = 4
"""An asymmetry counts once it is this many times what the rounding of the products would feign."""
LARGEST_ASYMMETRY = 1e-10
"""Of ‖A − Aᵀ‖_F/‖A‖. A smaller one may come from the rounding of many entries, and joins the bound."""
SAFETY = 2
"""By which the errors that random vectors show are enlarged."""


@dataclass(frozen=True)
class ShellFacts:
    norm: float
    """Twice an estimate of ‖A‖₂."""
    product_error: float
    """How far the products are from those of one symmetric matrix, relative to `norm`."""


def check_shell(matrix: PETSc.Mat) -> ShellFacts:
    """Refuse a matrix that is clearly unsymmetric, and measure what lesser faults it has."""
    norm, dominant = _power_method(matrix)
    if norm == 0:
        return ShellFacts(0.0, 0.0)
    asymmetry = _asymmetry(matrix, norm)
    noise = _additivity_defect(matrix)
    if asymmetry <= SIGNIFICANT * noise:
        asymmetry = 0.0
    if asymmetry > LARGEST_ASYMMETRY * norm:
        raise InputError(
            f"A is not symmetric: its products with random vectors put the Frobenius norm of A − Aᵀ at about "
            f"{asymmetry:.1e}, beside a norm of about {norm:.3g} for A. Mend the product, or apply ½(A + Aᵀ)"
        )
    inexactness = noise / np.sqrt(matrix.getSize()[0])
    product_error = 4 * _row_rounding(matrix, norm, dominant) + SAFETY * (asymmetry + inexactness) / norm
    return ShellFacts(2 * norm, product_error)


def _length(matrix: PETSc.Mat, vector: np.ndarray) -> float:
    return float(np.sqrt(matrix.comm.tompi4py().allreduce(float(vector @ vector))))


def _power_method(matrix: PETSc.Mat) -> tuple[float, np.ndarray]:
    """An estimate of the norm, from below, and the last iterate."""
    vector = normal(np.arange(*matrix.getOwnershipRange()), 0, 0)
    length = _length(matrix, vector)
    norm = 0.0
    for _ in range(4 + matrix.getSize()[0].bit_length() // 2):
        vector = times(matrix, vector / length)
        length = _length(matrix, vector)
        if not np.isfinite(length):
            raise InputError("a product with A gave NaN or inf")
        if length == 0:
            break
        norm = max(norm, length)
    return norm, vector


def _asymmetry(matrix: PETSc.Mat, norm: float) -> float:
    """An estimate of ‖A − Aᵀ‖_F, which is the standard deviation of xᵀAy − yᵀAx for entries of unit variance.

    A single wrong entry counts in full, however large the matrix is. The sums must then add no rounding of their own,
    so each product is split into its leading bits, whose sums with the probes are exact, and a small rest.
    """
    rows = np.arange(*matrix.getOwnershipRange())
    choices = np.arange(-LARGEST_PROBE_ENTRY, LARGEST_PROBE_ENTRY + 1, dtype=np.int8)
    probes = [choices[scrambled(rows * PROBES + index) % np.uint64(len(choices))] for index in range(PROBES)]
    unit = np.ldexp(1.0, np.frexp(norm)[1] - 16)
    sums = np.zeros((2, PROBES, PROBES))
    for column, probe in enumerate(probes):
        image = times(matrix, probe)
        leading = unit * np.round(image / unit)
        parts = np.stack([leading, image - leading])
        for row, other in enumerate(probes):
            sums[:, row, column] = parts @ other
    matrix.comm.tompi4py().Allreduce(MPI.IN_PLACE, sums)
    differences = (sums - sums.swapaxes(1, 2)).sum(axis=0)
    return float(np.linalg.norm(differences) / np.sqrt(PROBES * (PROBES - 1)) / choices.var())


def _additivity_defect(matrix: PETSc.Mat) -> float:
    """‖A(x + y) − Ax − Ay‖ for entries of unit variance: the error of a product, by rounding or by an inner solve."""
    rows = np.arange(*matrix.getOwnershipRange())
    x = normal(rows, 0, 0)
    y = normal(rows, 1, 0)
    return _length(matrix, times(matrix, x + y) - times(matrix, x) - times(matrix, y)) / 2


def _row_rounding(matrix: PETSc.Mat, norm: float, dominant: np.ndarray) -> float:
    """The worst relative rounding of a row's sum. In a hub's long row the roundings can all go one way."""
    worst = 0.0
    for signs in (np.ones(len(dominant)), np.sign(dominant)):  # The power method lines up the signs along a hub's row.
        sums = times(matrix, signs)
        for factor in (0.003, 1 / 3, 0.7, 0.11):
            change = np.abs(times(matrix, factor * signs) / factor - sums)
            worst = max(worst, (change / np.maximum(np.abs(sums), norm)).max(initial=0))
    return matrix.comm.tompi4py().allreduce(worst, op=MPI.MAX)
