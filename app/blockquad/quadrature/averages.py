"""The paper's two averages of the Gauss and Gauss-Radau rules."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def arithmetic(gauss: np.ndarray, radau: np.ndarray) -> np.ndarray:
    """Averaging 1."""
    return (gauss + radau) / 2


def geometric(gauss: np.ndarray, radau: np.ndarray) -> np.ndarray:
    """Averaging 2: exp(½[log H + log A]) for the harmonic mean H and the arithmetic mean A, for stacks of matrices.

    The logarithm needs a regular square matrix. Where ports depend on each other, or the response has decayed to
    nothing, and in the rows of passive receivers, the result is the arithmetic mean.
    """
    ports = gauss.shape[2]
    means = arithmetic(gauss, radau)
    for mean, lower, upper in zip(means[:, :ports], gauss[:, :ports], radau[:, :ports], strict=True):
        if not np.isfinite(mean).all():
            continue
        basis = _regular_part(mean)
        if basis.size:
            middle, lower, upper = (basis.T @ matrix @ basis for matrix in (mean, lower, upper))
            harmonic = lower @ np.linalg.solve(middle, upper)
            result = _apply(np.exp, (_apply(_log, harmonic) + _apply(_log, middle)) / 2)
            mean += basis @ (result - middle) @ basis.T
    return means


def _regular_part(matrix: np.ndarray) -> np.ndarray:
    """A real orthonormal basis of the directions in which the matrix stands clear of rounding."""
    if np.iscomplexobj(matrix):
        vectors, values, _ = np.linalg.svd(np.hstack([matrix.real, matrix.imag]), full_matrices=False)
    else:
        values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values > 1e-10 * np.abs(values).max()]


def _log(values: np.ndarray) -> np.ndarray:
    least = max(1e-16 * np.abs(values).max(), 1e-300)
    return np.log(np.where(np.abs(values) > least, values, least) if np.iscomplexobj(values) else values.clip(least))


def _apply(function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> np.ndarray:
    matrix = (matrix + matrix.T) / 2
    if np.iscomplexobj(matrix):
        values, vectors = np.linalg.eig(matrix)
        return (vectors * function(values)) @ np.linalg.inv(vectors)
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T
