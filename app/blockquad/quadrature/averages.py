"""The paper's two averages of the Gauss and Gauss-Radau rules.

At a real shift the two rules lie on either side of the true value, so an average is often closer than either.
Both functions take stacks of (p+q)×p matrices: the rows of the p ports, then those of the q passive receivers.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

REGULAR = 1e-10
"""A direction counts as regular if the matrix's singular value there is above this share of its largest."""
LEAST_EIGENVALUE = 1e-16
"""Before a logarithm, eigenvalues are raised to this share of the largest. Smaller ones are rounding errors."""


def arithmetic(gauss: np.ndarray, radau: np.ndarray) -> np.ndarray:
    """Averaging 1."""
    return (gauss + radau) / 2


def geometric(gauss: np.ndarray, radau: np.ndarray) -> np.ndarray:
    """Averaging 2: exp(½[log H + log A]) for the harmonic mean H and the arithmetic mean A.

    The logarithm needs a regular square matrix. Where ports depend on each other, or the response has decayed to
    nothing, and in the rows of passive receivers, the result is the arithmetic mean.
    """
    ports = gauss.shape[2]
    means = arithmetic(gauss, radau)
    for point in range(len(means)):
        mean = means[point, :ports]  # a view
        if not np.isfinite(mean).all():
            continue
        basis = _regular_directions(mean)
        if basis.size == 0:
            continue
        arithmetic_mean = basis.T @ mean @ basis
        lower = basis.T @ gauss[point, :ports] @ basis
        upper = basis.T @ radau[point, :ports] @ basis
        harmonic_mean = lower @ np.linalg.solve(arithmetic_mean, upper)
        mean_logarithm = (_matrix_function(_log, harmonic_mean) + _matrix_function(_log, arithmetic_mean)) / 2
        geometric_mean = _matrix_function(np.exp, mean_logarithm)
        mean += basis @ (geometric_mean - arithmetic_mean) @ basis.T
    return means


def _regular_directions(matrix: np.ndarray) -> np.ndarray:
    """A real orthonormal basis of the directions in which the matrix is well above rounding."""
    if np.iscomplexobj(matrix):
        vectors, values, _ = np.linalg.svd(np.hstack([matrix.real, matrix.imag]), full_matrices=False)
    else:
        values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values > REGULAR * np.abs(values).max()]


def _log(eigenvalues: np.ndarray) -> np.ndarray:
    least = max(LEAST_EIGENVALUE * np.abs(eigenvalues).max(), 1e-300)
    if np.iscomplexobj(eigenvalues):
        return np.log(np.where(np.abs(eigenvalues) > least, eigenvalues, least))
    return np.log(eigenvalues.clip(least))


def _matrix_function(function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> np.ndarray:
    """The function of the matrix's symmetric part, by its eigenvalues. A complex one is not Hermitian."""
    symmetric = (matrix + matrix.T) / 2
    if np.iscomplexobj(symmetric):
        values, vectors = np.linalg.eig(symmetric)
        return (vectors * function(values)) @ np.linalg.inv(vectors)
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * function(values)) @ vectors.T
