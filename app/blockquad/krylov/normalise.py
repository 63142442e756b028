"""The QR factorisation of the distributed block W, from its Gram matrix alone, with deflation."""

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
LOST_PIVOT = 1e-12
"""Below this share of its first value, a pivot of the Gram matrix is mostly rounding error."""


@dataclass(frozen=True)
class _Pass:
    """The next call of the kernel. After it, the original block is W·factor, but for a part of norm `dropped`."""

    call: Literal["transform", "purge", "advance"]
    matrix: np.ndarray
    """The argument of that call."""
    factor: np.ndarray
    dropped: float = 0.0


def normalise(
    kernel: Kernel,
    gram: np.ndarray,
    factor: np.ndarray,
    threshold: float,
    comm: MPI.Comm,
    *,
    is_first_block: bool = False,
) -> tuple[np.ndarray, float]:
    """Factor W·factor as Qβ and advance the kernel to Q. W has len(factor) live columns. Collective; rank 0 decides.

    Returns β, without the directions whose singular value is below `threshold`, and the norm of those.

    A well-conditioned W takes one Cholesky QR, which costs no further pass. Any other goes through Gram-Schmidt until
    it is well conditioned. Each such pass is backward stable and gains six digits or more, so it resolves singular
    values that one Gram matrix cannot see. Scaling up a short direction also scales up its error along Qᵢ, which a
    `purge` then takes out again.
    """
    dropped = 0.0
    is_purged = is_first_block  # which has no Qᵢ
    for _ in range(MOST_PASSES):
        next_pass = on_root(comm, partial(_next_pass, gram, factor, threshold, is_purged))
        factor = next_pass.factor
        dropped += next_pass.dropped
        if next_pass.call == "advance":
            kernel.advance(next_pass.matrix)
            return factor, dropped
        if next_pass.call == "purge":
            gram = kernel.purge()
            is_purged = True
        else:
            gram = kernel.transform(next_pass.matrix)
    raise InputError("the Lanczos block cannot be orthogonalised")


def _next_pass(padded_gram: np.ndarray, factor: np.ndarray, threshold: float, is_purged: bool) -> _Pass:
    if not np.isfinite(padded_gram).all():
        raise InputError("a product with A gave NaN or inf")
    live = len(factor)
    matrix = np.zeros_like(padded_gram)
    gram = (padded_gram[:live, :live] + padded_gram[:live, :live].T) / 2
    lengths = np.sqrt(np.abs(np.diag(gram)))
    unit_factor = lengths[:, None] * factor  # for the columns of W at unit length
    weights = np.linalg.norm(unit_factor, axis=1)  # how much each column adds to the original block

    # 1. Drop the columns that add too little.
    needed = np.flatnonzero(weights > threshold / 4)
    if len(needed) < live:
        matrix[needed, np.arange(len(needed))] = 1 / lengths[needed]
        dropped = float(np.linalg.norm(np.delete(unit_factor, needed, axis=0)))
        return _Pass("transform" if len(needed) else "advance", matrix, unit_factor[needed], dropped)

    # 2. Orthogonalise columns that are nearly dependent.
    cosines = gram / np.outer(lengths, lengths)
    eigenvalues = np.linalg.eigvalsh(cosines)
    if eigenvalues[0] * WELL_CONDITIONED**2 < eigenvalues[-1]:
        multipliers = _gram_schmidt(cosines * np.outer(weights, weights))
        matrix[:live, :live] = (weights / lengths)[:, None] * np.linalg.inv(multipliers)
        return _Pass("transform", matrix, multipliers @ (unit_factor / weights[:, None]))

    # 3. Cholesky QR, less any direction of β that is below the threshold.
    upper = np.linalg.cholesky(cosines).T
    to_orthonormal = lapack.dtrtri(upper)[0] / lengths[:, None]
    beta = upper @ unit_factor
    directions, singular_values, _ = np.linalg.svd(beta, full_matrices=False)
    rank = int((singular_values > threshold).sum())
    if rank < live:
        kept = directions[:, :rank]
        matrix[:live, :rank] = to_orthonormal @ kept
        return _Pass("transform" if rank else "advance", matrix, kept.T @ beta, float(singular_values[rank]))
    if not is_purged and singular_values[-1] * WELL_CONDITIONED < singular_values[0]:
        return _Pass("purge", matrix, factor)
    matrix[:live, :live] = to_orthonormal
    return _Pass("advance", matrix, beta)


def _gram_schmidt(gram: np.ndarray) -> np.ndarray:
    """U such that W·U⁻¹ has orthogonal columns, as far as the Gram matrix can tell. Pivoting keeps |U| ≤ 1."""
    multipliers = np.eye(len(gram))
    complement = gram.copy()
    remaining = list(range(len(gram)))
    while remaining:
        pivot = remaining.pop(int(complement.diagonal()[remaining].argmax()))
        if complement[pivot, pivot] <= LOST_PIVOT * gram[pivot, pivot]:
            break
        multipliers[pivot, remaining] = complement[pivot, remaining] / complement[pivot, pivot]
        update = np.outer(multipliers[pivot, remaining], complement[pivot, remaining])
        complement[np.ix_(remaining, remaining)] -= update
    return multipliers
