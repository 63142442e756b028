"""Refuse a matrix that the method does not apply to, naming an entry. Every function is collective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.operators.entries import absolute, closing_mat, diagonal, local_rows, times
from blockquad.parallel.collective import collective_errors
from blockquad.parallel.ghosts import LocalMatrix
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc

ROUNDED_ASYMMETRY = 1e-12
"""Relative to √(aᵢᵢaⱼⱼ). A matrix that was computed in floating point may be off by this much."""


def checked_norm(matrix: PETSc.Mat, name: str) -> float:
    """An upper bound on the norm of an AIJ matrix, whose entries must be finite."""
    comm = matrix.comm.tompi4py()
    rows = np.arange(*matrix.getOwnershipRange())
    if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
        with collective_errors(comm):
            entries = local_rows(matrix).tocoo()
            if (at := first_nonzero(~(np.abs(entries.data) < 1e140))) is not None:
                place = f"{name}[{rows[entries.row[at]]}, {entries.col[at]}]"
                raise InputError(f"{place} is {entries.data[at]}; every entry must be finite, and below 1e80")
    with closing_mat(absolute(matrix)) as sizes:
        return _norm(sizes, comm)


@dataclass(frozen=True)
class Asymmetry:
    """The pair of entries that differ most, relative to √|aᵢᵢaⱼⱼ| or, if that is smaller, to themselves."""

    share: float
    row: int
    column: int
    entries: tuple[float, float]
    fixed: np.ndarray
    """Which of this rank's rows have only their diagonal entry, while their columns have more."""

    def described(self, name: str) -> str:
        (i, j) = (self.row, self.column)
        (one, other) = self.entries
        return f"{name}[{i}, {j}] = {one:.15g} but {name}[{j}, {i}] = {other:.15g} (counting from 0)"


def asymmetry(matrix: PETSc.Mat) -> Asymmetry | None:
    """None for an AIJ matrix that is symmetric to the last bit."""
    comm = matrix.comm.tompi4py()
    first = matrix.getOwnershipRange()[0]
    with closing_mat(matrix.transpose(PETSc.Mat())) as mirror:
        own = local_rows(matrix)
        others = local_rows(mirror)
    differences = own - others
    if not comm.allreduce(differences.nnz):
        return None
    entries = diagonal(matrix)
    (rows, columns) = differences.nonzero()
    local = LocalMatrix(differences.copy(), matrix.getOwnershipRanges(), comm)
    roots = np.sqrt(np.abs(local.extended(entries)))
    worst = (0.0, 0, 0, (0.0, 0.0))
    if len(rows):
        pairs = np.array([np.ravel(part[rows, columns]) for part in (own, others)])
        shares = np.abs(local.values) / np.maximum(roots[rows] * roots[local.columns], np.abs(pairs).max(axis=0))
        at = shares.argmax()
        worst = float(shares[at]), int(first + rows[at]), int(columns[at]), (float(pairs[0, at]), float(pairs[1, at]))
    is_alone = np.diff((own != 0).indptr) == 1
    share, row, column, pair = comm.allreduce(worst, max)
    return Asymmetry(share, row, column, pair, is_alone & (entries != 0) & (np.diff(differences.indptr) > 0))


def _norm(sizes: PETSc.Mat, comm: MPI.Comm) -> float:
    """max (|A|x)ᵢ/xᵢ bounds ‖A‖ for any positive x. Power steps improve on x = 1, which is poor at a graph's hubs."""
    vector = np.ones(sizes.getLocalSize()[0])
    bounds = []
    for _ in range(6):
        image = times(sizes, vector)
        bounds.append(comm.allreduce(float((image / vector).max(initial=0)), op=MPI.MAX))
        vector = np.maximum(image / (bounds[-1] or 1), 1e-30)
    return min(bounds)


def largest(values: np.ndarray, rows: np.ndarray, comm: MPI.Comm) -> tuple[float, int]:
    """Over all ranks, with the first row that has it."""
    value, row = comm.allreduce((float(values.max()), -int(rows[values.argmax()])) if len(rows) else (-np.inf, 0), max)
    return value, -row


def check_mass_diagonal(mass: PETSc.Mat, norm: float) -> None:
    depth, row = largest(-diagonal(mass), np.arange(*mass.getOwnershipRange()), mass.comm.tompi4py())
    if depth > 100 * EPS * norm:
        found = f"M[{row}, {row}] = {-depth:.6g}"
        raise InputError(f"M is indefinite, not positive semidefinite, so no bound holds: {found} is negative")
