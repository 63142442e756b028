"""QR of the distributed block W from its Gram matrix alone, with deflation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from blockquad.collective import decided
from blockquad.errors import InputError
from blockquad.krylov.kernels.base import Kernel
from blockquad.runtime import MPI

WELL_CONDITIONED = 100.0
"""Cholesky QR loses this factor in orthogonality at most: it is the limit on the scaled Gram matrix's condition."""
MOST_PASSES = 8


@dataclass(frozen=True)
class _Pass:
    """Multiply W by `matrix`, after which the first W is the new one times `factor`, but for `dropped`."""

    matrix: np.ndarray
    factor: np.ndarray
    dropped: float
    final: bool


def normalise(kernel: Kernel, gram: np.ndarray, live: int, least: float, comm: MPI.Comm) -> tuple[np.ndarray, float]:
    """Factor the first `live` columns of W as Qβ and advance the kernel to Q. Collective; rank 0 decides.

    Returns β, without the directions whose singular value is below `least`, and the norm of those. A well-conditioned
    W costs no further pass. Any other is rotated and scaled until it is well conditioned. Each such pass is backward
    stable and gains up to eight digits, so small singular values are resolved though one Gram matrix cannot see them.
    """
    factor, dropped = np.eye(live), 0.0
    for _ in range(MOST_PASSES):
        plan = decided(comm, lambda gram=gram, factor=factor: _plan(gram, factor, least))  # type: ignore[misc]
        factor, dropped = plan.factor, dropped + plan.dropped
        if plan.final:
            kernel.advance(plan.matrix)
            return factor, dropped
        gram = kernel.transform(plan.matrix)
    raise InputError("the Lanczos block cannot be orthogonalised; with a pole, A + pole·M is singular to rounding")


def _plan(gram: np.ndarray, factor: np.ndarray, least: float) -> _Pass:
    if not np.isfinite(gram).all():
        raise InputError("a product with A gave NaN or inf")
    matrix, live = np.zeros_like(gram), len(factor)
    gram = (gram[:live, :live] + gram[:live, :live].T) / 2
    lengths = np.sqrt(np.abs(np.diag(gram)))
    alive = np.flatnonzero(lengths * np.linalg.norm(factor, axis=1) > 1e-3 * least)
    if len(alive) == 0:
        return _Pass(matrix, factor[:0], float(np.linalg.norm(lengths[:, None] * factor)), True)
    if len(alive) < live:
        matrix[alive, np.arange(len(alive))] = 1 / lengths[alive]
        scaled = lengths[:, None] * factor
        return _Pass(matrix, scaled[alive], float(np.linalg.norm(np.delete(scaled, alive, axis=0))), False)

    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    if values[0] * WELL_CONDITIONED < values[-1]:
        # The next pass measures the new columns and scales them, which changes no digit that matters.
        matrix[:live, :live] = vectors / lengths[:, None]
        return _Pass(matrix, vectors.T @ (lengths[:, None] * factor), 0.0, False)

    upper = np.linalg.cholesky(gram).T
    inverse, beta = lapack.dtrtri(upper)[0], upper @ factor
    left, singular, _ = np.linalg.svd(beta, full_matrices=False)
    kept = int((singular > least).sum())
    if kept == live:
        matrix[:live, :live] = inverse
        return _Pass(matrix, beta, 0.0, True)
    matrix[:live, :kept] = inverse @ left[:, :kept]
    return _Pass(matrix, left[:, :kept].T @ beta, float(singular[kept]), kept == 0)
