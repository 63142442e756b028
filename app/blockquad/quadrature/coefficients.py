"""The coordinates of a field in the basis of a run."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from blockquad.em.responses.signals import Signal
from blockquad.quadrature.queries import Query, Times
from blockquad.quadrature.tridiagonal import Tridiagonal


def solver_of(tridiagonal: Tridiagonal) -> Callable[[complex], np.ndarray]:
    """(T − lowest + s)⁻¹E₁R₀ as a function of s."""
    matrix, inputs = tridiagonal.matrix(), tridiagonal.inputs().astype(complex)
    identity = scipy.sparse.identity(len(inputs), complex, "csc")
    return lambda shift: splu(matrix + (shift - tridiagonal.lowest) * identity).solve(inputs) if len(inputs) else inputs


def coefficients(solve: Callable[[complex], np.ndarray], query: Query) -> np.ndarray:
    """k × order × p, from the coordinates of (A + sM)⁻¹B. For a Maxwell problem in SI they give the electric field."""
    medium = query.medium
    if isinstance(query, Times | Signal):
        shifts, weights = query.terms(order=int(medium is not None))
        result = np.zeros((len(weights), *solve(1.0).shape))
        for shift, column in zip(shifts, weights.T, strict=True):
            result[column != 0] += (column[column != 0, None, None] * solve(shift)).real
    else:
        shifts = query.shifts()
        result = np.array([solve(shift) * (1 if medium is None else shift) for shift in shifts])
        result = result if shifts.imag.any() else result.real
    if medium is None:
        return result
    ports = result.shape[2]
    moments = 1 if medium.moments is None else medium.moments[:ports]
    return -np.where(medium.electric[:ports], 1, np.sqrt(medium.mu)) * moments * result
