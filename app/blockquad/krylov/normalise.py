"""QR of the distributed block W from its Gram matrix alone, with deflation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy.linalg import lapack

from blockquad.errors import InputError
from blockquad.operators.kernel import Kernel
from blockquad.parallel.collective import on_root
from blockquad.runtime import MPI

WELL_CONDITIONED = 10.0
"""The largest condition number of a W that needs no further pass. Cholesky QR loses its square in orthogonality."""
MOST_PASSES = 12


@dataclass(frozen=True)
class _Pass:
    """A call of the kernel, after which the first W is the new one times `factor`, but for a part of norm `dropped`."""

    call: Literal["transform", "purge", "advance"]
    matrix: np.ndarray
    factor: np.ndarray
    dropped: float = 0.0


def normalise(
    kernel: Kernel, gram: np.ndarray, factor: np.ndarray, least: float, comm: MPI.Comm, *, first: bool = False
) -> tuple[np.ndarray, float]:
    """Factor W·factor as Qβ and advance the kernel to Q. W has len(factor) live columns. Collective; rank 0 decides.

    Returns β, without the directions whose singular value is below `least`, and the norm of those. A well-conditioned
    W costs no further pass. Any other goes through Gram-Schmidt until it is well conditioned. Each such pass is
    backward stable and gains six digits or more, so it resolves singular values that one Gram matrix cannot see.
    Scaling up a short direction also scales up its error along Qᵢ, which is then taken out again.
    """
    dropped, purged = 0.0, first
    for _ in range(MOST_PASSES):
        plan = on_root(comm, partial(_plan, gram, factor, least, purged))
        factor, dropped = plan.factor, dropped + plan.dropped
        if plan.call == "advance":
            kernel.advance(plan.matrix)
            return factor, dropped
        purged |= plan.call == "purge"
        gram = kernel.purge() if plan.call == "purge" else kernel.transform(plan.matrix)
    raise InputError("the Lanczos block cannot be orthogonalised")


def _plan(gram: np.ndarray, factor: np.ndarray, least: float, purged: bool) -> _Pass:
    if not np.isfinite(gram).all():
        raise InputError("a product with A gave NaN or inf")
    matrix, live = np.zeros_like(gram), len(factor)
    gram = (gram[:live, :live] + gram[:live, :live].T) / 2
    lengths = np.sqrt(np.abs(np.diag(gram)))
    scaled = lengths[:, None] * factor
    weights = np.linalg.norm(scaled, axis=1)
    alive = np.flatnonzero(weights > least / 4)
    if len(alive) < live:
        matrix[alive, np.arange(len(alive))] = 1 / lengths[alive]
        lost = float(np.linalg.norm(np.delete(scaled, alive, axis=0)))
        return _Pass("transform" if len(alive) else "advance", matrix, scaled[alive], lost)

    cosines = gram / np.outer(lengths, lengths)
    values = np.linalg.eigvalsh(cosines)
    if values[0] * WELL_CONDITIONED**2 < values[-1]:
        multipliers = _gram_schmidt(cosines * np.outer(weights, weights))
        matrix[:live, :live] = (weights / lengths)[:, None] * np.linalg.inv(multipliers)
        return _Pass("transform", matrix, multipliers @ (scaled / weights[:, None]))

    upper = np.linalg.cholesky(cosines).T
    inverse, beta = lapack.dtrtri(upper)[0] / lengths[:, None], upper @ scaled
    left, singular, _ = np.linalg.svd(beta, full_matrices=False)
    kept = int((singular > least).sum())
    if kept < live:
        matrix[:live, :kept] = inverse @ left[:, :kept]
        return _Pass("transform" if kept else "advance", matrix, left[:, :kept].T @ beta, float(singular[kept]))
    if not purged and singular[-1] * WELL_CONDITIONED < singular[0]:
        return _Pass("purge", matrix, factor)
    matrix[:live, :live] = inverse
    return _Pass("advance", matrix, beta)


def _gram_schmidt(gram: np.ndarray) -> np.ndarray:
    """U such that W·U⁻¹ has orthogonal columns, as far as the Gram matrix can tell. Pivoting keeps |U| ≤ 1."""
    multipliers, left, rest = np.eye(len(gram)), gram.copy(), list(range(len(gram)))
    while rest:
        pivot = rest.pop(int(left.diagonal()[rest].argmax()))
        if left[pivot, pivot] <= 1e-12 * gram[pivot, pivot]:
            break
        multipliers[pivot, rest] = left[pivot, rest] / left[pivot, pivot]
        left[np.ix_(rest, rest)] -= np.outer(multipliers[pivot, rest], left[pivot, rest])
    return multipliers
