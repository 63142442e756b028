"""The solution of (A + sM)X = B in the Lanczos basis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from blockquad.quadrature.tridiagonal import Tridiagonal


def resolvent_coordinates(tridiagonal: Tridiagonal) -> Callable[[complex], np.ndarray]:
    """(T − lowest + s)⁻¹E₁R₀ as a function of s."""
    matrix = tridiagonal.matrix()
    inputs = tridiagonal.inputs().astype(complex)
    identity = scipy.sparse.identity(len(inputs), complex, "csc")

    def solve(shift: complex) -> np.ndarray:
        if len(inputs) == 0:
            return inputs
        return splu(matrix + (shift - tridiagonal.lowest) * identity).solve(inputs)

    return solve
