"""The coordinates of a field in the basis of a run."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from blockquad.quadrature import contour
from blockquad.quadrature.queries import Frequencies, Query, Times
from blockquad.quadrature.tridiagonal import Tridiagonal


def solver_of(tridiagonal: Tridiagonal) -> Callable[[complex], np.ndarray]:
    """(T − lowest + s)⁻¹E₁R₀ as a function of s."""
    matrix, inputs = tridiagonal.matrix(), tridiagonal.inputs().astype(complex)
    identity = scipy.sparse.identity(len(inputs), complex, "csc")
    return lambda shift: splu(matrix + (shift - tridiagonal.lowest) * identity).solve(inputs) if len(inputs) else inputs


def coefficients(solve: Callable[[complex], np.ndarray], query: Query) -> np.ndarray:
    """k × order × p, from the coordinates of (A + sM)⁻¹B. For a Maxwell problem in SI they give the electric field."""
    medium = query.medium if isinstance(query, Times | Frequencies) else None
    if isinstance(query, Times):
        order = (medium is not None) - (query.waveform != "impulse")
        nodes, weights = contour.rule(contour.SIZES[-1])
        result = np.array(
            [
                sum(w / time * (z / time) ** order * solve(z / time) for z, w in zip(nodes, weights, strict=True)).real
                for time in query.points
            ]
        )
        result *= np.exp(-query.lowest * query.points)[:, None, None]
    else:
        shifts = query.shifts()
        result = np.array([solve(shift) * (1 if medium is None else shift) for shift in shifts])
        result = result if shifts.imag.any() else result.real
    if medium is None:
        return result
    return -np.where(medium.electric[: result.shape[2]], 1, np.sqrt(medium.mu)) * result
