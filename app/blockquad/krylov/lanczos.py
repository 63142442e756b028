"""The block Lanczos recurrence: Algorithm 1 of the paper, with deflation."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from blockquad.errors import InputError
from blockquad.krylov.normalise import normalise
from blockquad.operators.kernel import Kernel
from blockquad.quadrature.tridiagonal import EPS, Step, Tridiagonal
from blockquad.runtime import MPI

DEFLATION = 1e-13
"""Directions of W with a singular value below this share of ‖A‖ are dropped. The bounds account for them."""
DEPENDENT_PORTS = 8 * EPS
"""The same for the columns of B, each scaled to unit length."""


def begin(kernel: Kernel, block: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Factor B = Q₁R₀ from this rank's rows of B, which are overwritten, and return R₀. Collective.

    Columns count as dependent by their directions, whatever their lengths.
    """
    largest = np.maximum(block.max(axis=0, initial=0), -block.min(axis=0, initial=0))
    comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
    is_extreme = (largest > 1e50) | ((largest < 1e-50) & (largest > 0))
    if is_extreme.any():
        column = is_extreme.argmax()
        raise InputError(f"column {column} of B has the size {largest[column]:.1e}; scale it into 1e-50 to 1e50")
    powers_of_two = np.ldexp(1.0, np.frexp(largest)[1])
    block /= powers_of_two
    gram = kernel.start(block)
    lengths = np.sqrt(np.abs(np.diag(gram)))
    to_unit_length = np.diag(1 / np.where(lengths > 0, lengths, 1))
    r0, _ = normalise(kernel, gram, to_unit_length, DEPENDENT_PORTS, comm, is_first_block=True)
    return r0 * (lengths * powers_of_two)


def recur(
    kernel: Kernel, tridiagonal: Tridiagonal, project: Callable[[Kernel], np.ndarray], comm: MPI.Comm
) -> Iterator[Step]:
    """Append steps to `tridiagonal`, yielding each, until the Krylov space is exhausted. Collective.

    The kernel holds Qᵢ₋₁ and Qᵢ for the next step i. `project` gives CᵀQᵢ for the passive receivers C.
    """
    width = tridiagonal.r0.shape[1]
    beta = tridiagonal.steps[-1].beta if tridiagonal.steps else np.zeros((len(tridiagonal.r0), 0))
    while live := len(beta):  # the columns of Qᵢ that deflation has left
        projections = project(kernel).reshape(-1, width)
        alpha = kernel.product(_padded(beta, width))  # W = AQᵢ − Qᵢ₋₁βᵢᵀ and αᵢ = QᵢᵀW
        gram = kernel.update(alpha)  # W −= Qᵢαᵢ, with αᵢ as computed: a symmetrised one ruins convergence.
        beta, dropped = normalise(kernel, gram, np.eye(live), DEFLATION * tridiagonal.norm, comm)  # Qᵢ₊₁βᵢ₊₁ = W
        alpha = alpha[:live, :live]
        asymmetry = float(np.linalg.norm(alpha - alpha.T))
        step = Step((alpha + alpha.T) / 2, beta, projections[:, :live], dropped, asymmetry)
        tridiagonal.steps.append(step)
        yield step


def _padded(matrix: np.ndarray, width: int) -> np.ndarray:
    square = np.zeros((width, width))
    square[: matrix.shape[0], : matrix.shape[1]] = matrix
    return square
