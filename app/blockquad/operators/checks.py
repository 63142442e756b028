"""Refuse a matrix that the method does not apply to, naming an entry. Every function is collective."""

from __future__ import annotations

import numpy as np

from blockquad.errors import InputError
from blockquad.operators.entries import absolute, diagonal, local_rows, times
from blockquad.operators.noise import normal
from blockquad.parallel.collective import together
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc

ROUNDED_ASYMMETRY = 1e-12
"""Relative to a row's size. A matrix that was computed in floating point may be off by this much."""


def check_entries(matrix: PETSc.Mat, name: str) -> tuple[float, bool]:
    """Check an AIJ matrix. Return an upper bound on its norm, and whether rounding has left it visibly unsymmetric."""
    comm, rows = matrix.comm.tompi4py(), np.arange(*matrix.getOwnershipRange())
    if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
        with together(comm):
            entries = local_rows(matrix).tocoo()
            for at in np.flatnonzero(~(np.abs(entries.data) < 1e140))[:1]:
                place = f"{name}[{rows[entries.row[at]]}, {entries.col[at]}]"
                raise InputError(f"{place} is {entries.data[at]}; every entry must be finite, and below 1e80")
    sizes = absolute(matrix)
    try:
        norm = _norm(sizes, comm)
        probe = np.tanh(normal(rows, 0, 0))
        probe = np.copysign(0.5, probe) + probe / 2
        scale = times(sizes, np.abs(probe)) + 1e-3 * norm * (name == "A") + np.finfo(float).tiny
    finally:
        sizes.destroy()
    misses = np.abs(times(matrix, probe) - times(matrix, probe, matrix.multTranspose)) / scale
    miss, row = _largest(misses, rows, comm)
    if miss > ROUNDED_ASYMMETRY:
        _refuse_asymmetry(matrix, name, row, comm)
    _check_diagonal(diagonal(matrix), rows, norm, name, comm)
    return norm, miss > 16 * EPS


def check_shell(matrix: PETSc.Mat) -> tuple[float, int]:
    """Check a matrix by its products alone.

    Return twice an estimate of its norm by the power method, and the length of a row that would round as badly as it.
    """
    comm, rows = matrix.comm.tompi4py(), np.arange(*matrix.getOwnershipRange())

    def dot(left: np.ndarray, right: np.ndarray) -> float:
        return comm.allreduce(float(left @ right))

    x, y = (vector / np.sqrt(dot(vector, vector)) for vector in (normal(rows, 0, 0), normal(rows, 1, 0)))
    ax, ay = times(matrix, x), times(matrix, y)
    one, other, image, norm = dot(y, ax), dot(x, ay), ax, 0.0
    for _ in range(4 + matrix.getSize()[0].bit_length() // 2):
        length = np.sqrt(dot(image, image))
        if not np.isfinite(length):
            raise InputError("a product with A gave NaN or inf")
        if length == 0:
            break
        norm, image = max(norm, length), times(matrix, image / length)
    if abs(one - other) > ROUNDED_ASYMMETRY * norm:
        raise InputError(f"A is not symmetric: for two random vectors, yᵀAx = {one:.15g} but xᵀAy = {other:.15g}")
    slip = 0.0
    for signs in (np.ones(len(rows)), np.sign(image)):  # The power method lines up the signs along a hub's row.
        sums = times(matrix, signs)
        for factor in (0.003, 1 / 3, 0.7, 0.11):
            change = np.abs(times(matrix, factor * signs) / factor - sums)
            slip = max(slip, (change / np.maximum(np.abs(sums), norm or 1)).max(initial=0))
    return 2 * norm, int(16 * comm.allreduce(slip, op=MPI.MAX) / EPS)


def _norm(sizes: PETSc.Mat, comm: MPI.Comm) -> float:
    """max (|A|x)ᵢ/xᵢ bounds ‖A‖ for any positive x. Power steps improve on x = 1, which is poor at a graph's hubs."""
    vector, bounds = np.ones(sizes.getLocalSize()[0]), []
    for _ in range(6):
        image = times(sizes, vector)
        bounds.append(comm.allreduce(float((image / vector).max(initial=0)), op=MPI.MAX))
        vector = np.maximum(image / (bounds[-1] or 1), 1e-30)
    return min(bounds)


def _largest(values: np.ndarray, rows: np.ndarray, comm: MPI.Comm) -> tuple[float, int]:
    value, row = comm.allreduce((float(values.max()), -int(rows[values.argmax()])) if len(rows) else (-np.inf, 0), max)
    return value, -row


def _refuse_asymmetry(matrix: PETSc.Mat, name: str, row: int, comm: MPI.Comm) -> None:
    rows = np.arange(*matrix.getOwnershipRange())
    down, across = times(matrix, rows == row), times(matrix, rows == row, matrix.multTranspose)
    _, column = _largest(np.abs(down - across), rows, comm)
    one, other = (comm.allreduce(float(line[rows == column].sum())) for line in (across, down))
    raise InputError(
        f"{name} is not symmetric: {name}[{row}, {column}] = {one:.15g} but {name}[{column}, {row}] = {other:.15g} "
        "(counting from 0)"
    )


def _check_diagonal(entries: np.ndarray, rows: np.ndarray, norm: float, name: str, comm: MPI.Comm) -> None:
    depth, row = _largest(-entries, rows, comm)
    if depth <= 100 * EPS * norm:
        return
    found = f"{name}[{row}, {row}] = {-depth:.6g}"
    if name == "A" and _largest(entries, rows, comm)[0] <= 0:
        raise InputError(
            f"A is not positive semidefinite: {found}, and no diagonal entry is positive. If A is negative definite, "
            "as in x′ = Ax, negate it (--negate, or negate = true in a problem file)"
        )
    raise InputError(f"{name} is indefinite, not positive semidefinite, so no bound holds: {found} is negative")
