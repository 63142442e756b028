"""The quadrature rules as nodes and weights, from a dense eigendecomposition of the Lanczos matrix T.

If T = U·diag(λ)·Uᵀ, the Gauss rule for Bᵀφ(A)B is (UᵀE₁R₀)ᵀ·φ(λ)·(UᵀE₁R₀), where B = Q₁R₀. This serves any function
φ, but costs O((mp)³) for m steps and p ports, and gives no error bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from blockquad.errors import InputError
from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.tridiagonal import EPS, Step, Tridiagonal

LARGEST_ORDER = 20_000
"""Of a T whose eigenvectors are computed. They then take 3.2 GB."""
ANTI_GAUSS_BETA = np.sqrt(2)
"""The anti-Gauss rule is the Gauss rule of T_m with its last β multiplied by this."""
ORTHOGONALISATION_PASSES = 3
"""Two are enough for a block of full rank. The third is for directions that the first made out of rounding errors."""


@dataclass(frozen=True)
class Spectrum:
    """The rule Σᵢ φ(nodes[i])·outputs[:, i]·inputs[i, :], for p ports and q passive receivers."""

    nodes: np.ndarray
    outputs: np.ndarray
    """(p+q) × nodes."""
    inputs: np.ndarray
    """nodes × p."""

    def apply(self, phi: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(p+q)×p; the rule's value for φ."""
        with np.errstate(all="ignore"):
            try:
                values = np.broadcast_to(phi(self.nodes), self.nodes.shape)
            except (TypeError, ValueError):
                values = np.array([phi(node) for node in self.nodes])  # A function of one number, such as math.exp.
            return (self.outputs * values) @ self.inputs


def gauss(tridiagonal: Tridiagonal, *, last_beta: float = 1.0, semidefinite: bool = True) -> Spectrum:
    """The Gauss rule of T_m, with β_m multiplied by `last_beta`.

    With `semidefinite`, nodes that rounding has put below the lowest eigenvalue of A are moved up to it.
    """
    nodes, vectors = _eigenpairs(tridiagonal, last_beta)
    if semidefinite:
        nodes = nodes.clip(tridiagonal.lowest)
    return Spectrum(nodes, tridiagonal.outputs() @ vectors, vectors.T @ tridiagonal.inputs())


def unshifted(rule: Spectrum, pole: float, semidefinite: bool) -> Spectrum:
    """Turn a rule for the shift-and-invert operator s₀(A + s₀M)⁻¹M into one for A.

    A node θ becomes s₀(1/θ − 1), and its weight is multiplied by s₀/θ. With `semidefinite` no new node is negative.
    """
    if semidefinite:
        theta = rule.nodes.clip(EPS)
        nodes = (pole * (1 / theta - 1)).clip(0)
    else:
        theta = np.where(np.abs(rule.nodes) < EPS, EPS, rule.nodes)
        nodes = pole * (1 / theta - 1)
    roots = np.sqrt(pole / np.abs(theta))
    return Spectrum(nodes, rule.outputs * roots * np.sign(theta), roots[:, None] * rule.inputs)


def radau_extension(tridiagonal: Tridiagonal, depth: float) -> Tridiagonal:
    """T_m with one more block, whose Gauss rule is the Gauss-Radau rule with fixed nodes at `lowest` − `depth`."""
    if tridiagonal.exact:
        return tridiagonal
    no_ports = tridiagonal.r0[:, :0]
    fraction = Fraction(no_ports, np.array([depth]), lowest=tridiagonal.lowest)
    for step in tridiagonal.steps:
        fraction.advance(step)
    width = fraction.schur.shape[1]
    # With this α the last pivot is zero at the node, which makes the node an eigenvalue.
    alpha = fraction.schur[0] + (tridiagonal.lowest - depth) * np.eye(width)
    last = Step(alpha, np.zeros((0, width)), np.zeros((len(tridiagonal.receiver_norms), width)))
    return replace(tridiagonal, steps=[*tridiagonal.steps, last])


def corrected(tridiagonal: Tridiagonal, threshold: float) -> Tridiagonal:
    """The paper's spectral correction: raise T's eigenvalues to `threshold`, and make it block tridiagonal again."""
    nodes, vectors = _eigenpairs(tridiagonal)
    if (nodes >= threshold).all():
        return tridiagonal
    widths = [len(step.alpha) for step in tridiagonal.steps]
    first_block = vectors[: widths[0]].T
    steps, basis = block_tridiagonalise(nodes.clip(threshold), first_block, tridiagonal.outputs() @ vectors, widths)
    steps = [replace(step, receiver_projections=step.receiver_projections[tridiagonal.ports :]) for step in steps]
    # βₘ₊₁ couples the last block to the one outside T. Express it in the new last block.
    last_beta = tridiagonal.steps[-1].beta @ vectors[-widths[-1] :] @ basis[:, -widths[-1] :]
    steps[-1] = replace(steps[-1], beta=last_beta)
    return replace(tridiagonal, steps=steps)


def block_tridiagonalise(
    nodes: np.ndarray, start: np.ndarray, outputs: np.ndarray, widths: list[int]
) -> tuple[list[Step], np.ndarray]:
    """Block Lanczos on diag(nodes) from the orthonormal `start`, fully reorthogonalised: the steps and the basis.

    The blocks have the given widths. The rows of `outputs` are treated as passive receivers.
    """
    basis = np.zeros((len(nodes), len(nodes)))
    steps = []
    columns = 0
    block = start
    for width, next_width in zip(widths, [*widths[1:], 0], strict=True):
        basis[:, columns : columns + width] = block
        columns += width
        image = nodes[:, None] * block
        alpha = block.T @ image
        next_block = _orthonormal_to(basis[:, :columns], image, next_width)
        steps.append(Step((alpha + alpha.T) / 2, next_block.T @ image, outputs @ block))
        block = next_block
    return steps, basis


def _orthonormal_to(basis: np.ndarray, block: np.ndarray, width: int) -> np.ndarray:
    """So many orthonormal columns, for the leading directions of `block` outside the span of `basis`."""
    if width == 0:
        return block[:, :0]
    for _ in range(ORTHOGONALISATION_PASSES):
        block = block - basis @ (basis.T @ block)
        block = np.linalg.svd(block, full_matrices=False)[0][:, :width]
    return block


def _eigenpairs(tridiagonal: Tridiagonal, last_beta: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    matrix = tridiagonal.matrix(last_beta=last_beta)
    order = matrix.shape[0]
    if order > LARGEST_ORDER:
        raise InputError(
            f"this needs the eigenvalues of the model, whose order {order:,} is above the limit of "
            f"{LARGEST_ORDER:,}; truncate the model first"
        )
    if order == 0:
        return np.zeros(0), np.zeros((0, 0))
    driver = "evd" if order > 1 else "ev"  # SciPy 1.10 fails in the first on one number.
    return scipy.linalg.eigh(matrix.toarray(), driver=driver, overwrite_a=True)
