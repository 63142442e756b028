"""The coordinates of a field in the Lanczos basis."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from blockquad.quadrature import contour
from blockquad.quadrature.queries import Frequencies, Query, Times
from blockquad.quadrature.tridiagonal import Tridiagonal


def coefficients(tridiagonal: Tridiagonal, query: Query) -> np.ndarray:
    """φ(T)E₁R₀ at each point, k × order × p. For a Maxwell problem in SI it is scaled to give the electric field."""
    matrix, inputs = tridiagonal.matrix(), tridiagonal.inputs().astype(complex)
    identity = scipy.sparse.identity(len(inputs), complex, "csc")

    def solve(shift: complex) -> np.ndarray:
        if len(inputs) == 0:
            return inputs
        if tridiagonal.pole is None:
            return splu(matrix + shift * identity).solve(inputs)
        return splu(identity + (shift / tridiagonal.pole - 1) * matrix).solve(inputs)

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
    else:
        shifts = query.shifts()
        result = np.array([solve(shift) * (1 if medium is None else shift) for shift in shifts])
        result = result if shifts.imag.any() else result.real
    if medium is None:
        return result
    return -np.where(medium.electric[: tridiagonal.ports], 1, np.sqrt(medium.mu)) * result
