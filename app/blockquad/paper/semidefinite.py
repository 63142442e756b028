"""What the paper claims of both its singular operators, the Maxwell operator and the graph Laplacian."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from blockquad.model import Model
from blockquad.paper import claims
from blockquad.paper.claims import Claim
from blockquad.paper.errors import Errors, tridiagonal_of


def eigenvalue(model: Model, index: int) -> float:
    """One eigenvalue of T, counted from the least, or with a negative index from the greatest."""
    matrix = tridiagonal_of(model).matrix()
    order = matrix.shape[0]
    width = min(2 * len(tridiagonal_of(model).r0), matrix.shape[0])
    bands = np.array([np.pad(matrix.diagonal(-below), (0, below)) for below in range(width)])
    return float(scipy.linalg.eigvals_banded(bands, lower=True, select="i", select_range=[index % order] * 2)[0])


def no_correction(model: Model) -> Claim:
    """The correction acts on eigenvalues below zero. One that is zero but for rounding needs none."""
    tridiagonal = tridiagonal_of(model)
    quantity = f"least eigenvalue of T / ‖A‖ at m = {model.steps:,}"
    least = eigenvalue(model, 0) / tridiagonal.norm
    return Claim("No spectral correction is needed", quantity, least, "LAPACK on T", low=-tridiagonal.rounding)


def at_shift(name: str, errors: Errors, reference: str) -> list[Claim]:
    return [
        claims.holds(f"The gap bounds Gauss's error, {name}", errors, reference),
        claims.tight(f"The bound is tight, {name}", errors, errors.linear, reference),
        claims.gain(f"Averaging is efficient, {name}", errors, reference, claims.EFFICIENT),
        claims.alike(f"Both averages do equally well, {name}", errors, errors.linear, reference),
    ]


def over_sweep(steps: int, errors: Errors, reference: str) -> list[Claim]:
    name = f"at {errors.clear.sum()} shifts, m = {steps}"
    return [
        claims.holds(f"The gap bounds Gauss's error {name}", errors, reference),
        claims.alike(f"Both averages do equally well {name}", errors, errors.clear, reference),
    ]
