"""The block Lanczos recurrence: Algorithm 1 of the paper, with deflation."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from blockquad.krylov.kernels.base import Kernel
from blockquad.krylov.normalise import normalise
from blockquad.quadrature.tridiagonal import Step, Tridiagonal
from blockquad.runtime import MPI

DEFLATION = 1e-13
"""Directions of W with a singular value below this share of ‖A‖ are dropped. The bounds account for them."""


def recur(
    kernel: Kernel, tridiagonal: Tridiagonal, listen: Callable[[Kernel], np.ndarray], comm: MPI.Comm
) -> Iterator[Step]:
    """Append steps to `tridiagonal`, yielding each, until the Krylov space is exhausted. Collective.

    The kernel holds Qᵢ₋₁ and Qᵢ for the next step i. `listen` gives the passive receivers' rows of Qᵢ.
    """
    width = tridiagonal.r0.shape[1]
    beta = tridiagonal.steps[-1].beta if tridiagonal.steps else np.zeros((len(tridiagonal.r0), 0))
    while live := len(beta):
        taps, solve_error = listen(kernel), kernel.solve_error
        alpha = kernel.product(_padded(beta, width))  # W = AQᵢ − Qᵢ₋₁βᵢᵀ and αᵢ = QᵢᵀW
        gram = kernel.update(alpha)  # W −= Qᵢαᵢ, with αᵢ as computed: a symmetrised one ruins convergence.
        beta, dropped = normalise(kernel, gram, live, DEFLATION * tridiagonal.norm, comm)  # Qᵢ₊₁βᵢ₊₁ = W
        alpha = alpha[:live, :live]
        step = Step((alpha + alpha.T) / 2, beta, taps[:, :live], dropped, max(solve_error, kernel.solve_error))
        tridiagonal.steps.append(step)
        yield step


def _padded(matrix: np.ndarray, width: int) -> np.ndarray:
    square = np.zeros((width, width))
    square[: matrix.shape[0], : matrix.shape[1]] = matrix
    return square
