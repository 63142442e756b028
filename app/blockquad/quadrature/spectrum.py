"""The quadrature rules as nodes and weights, from a dense eigendecomposition of T. This costs O((mp)³)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from blockquad.errors import InputError
from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.tridiagonal import EPS, Step, Tridiagonal

LARGEST_ORDER = 20_000


@dataclass(frozen=True)
class Spectrum:
    """The rule Σ φ(λᵢ)·outputs[:, i]·inputs[i, :]."""

    nodes: np.ndarray
    outputs: np.ndarray
    inputs: np.ndarray

    def apply(self, phi: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                values = np.broadcast_to(phi(self.nodes), self.nodes.shape)
            except (TypeError, ValueError):
                values = np.array([phi(node) for node in self.nodes])  # A function of one number, such as math.exp.
            return (self.outputs * values) @ self.inputs


def gauss(tridiagonal: Tridiagonal, *, last_beta: float = 1.0, semidefinite: bool = True) -> Spectrum:
    """The Gauss rule. With `semidefinite`, nodes that rounding has put below `lowest` are moved to it."""
    nodes, vectors = _eigenpairs(tridiagonal, last_beta)
    rule = Spectrum(nodes, tridiagonal.outputs() @ vectors, vectors.T @ tridiagonal.inputs())
    if tridiagonal.pole is not None:
        return unshifted(rule, tridiagonal.pole, semidefinite)
    return replace(rule, nodes=nodes.clip(tridiagonal.lowest)) if semidefinite else rule


def unshifted(rule: Spectrum, pole: float, semidefinite: bool) -> Spectrum:
    """A rule for s₀(A + s₀M)⁻¹M, as one for A."""
    nodes = rule.nodes.clip(EPS) if semidefinite else np.where(np.abs(rule.nodes) < EPS, EPS, rule.nodes)
    roots, values = np.sqrt(pole / np.abs(nodes)), pole * (1 / nodes - 1)
    return Spectrum(
        values.clip(0) if semidefinite else values, rule.outputs * roots * np.sign(nodes), roots[:, None] * rule.inputs
    )


def radau(tridiagonal: Tridiagonal, depth: float) -> Spectrum:
    """The Gauss-Radau rule, whose fixed nodes lie at `lowest` to within `depth`."""
    if tridiagonal.exact:
        return gauss(tridiagonal)
    mirrored = tridiagonal.pole is not None
    fraction = Fraction(tridiagonal.r0[:, :0], np.array([depth]), mirrored=mirrored, lowest=tridiagonal.lowest)
    for step in tridiagonal.steps:
        fraction.advance(step)
    identity = np.eye(fraction.schur.shape[1])
    alpha = fraction.schur[0] + (tridiagonal.lowest - depth) * identity
    taps = np.zeros((len(tridiagonal.receiver_norms), len(identity)))
    last = Step(identity - alpha if mirrored else alpha, identity[:0], taps)
    return gauss(replace(tridiagonal, steps=[*tridiagonal.steps, last]))


def anti_gauss(tridiagonal: Tridiagonal, functions: Sequence[Callable[[np.ndarray], np.ndarray]]) -> np.ndarray:
    """The averaged anti-Gauss rule for each function. Its nodes may well be negative."""
    shorter = gauss(tridiagonal.truncated(-1))
    mirror = gauss(tridiagonal, last_beta=np.sqrt(2), semidefinite=False)
    return np.array([(shorter.apply(phi) + mirror.apply(phi)) / 2 for phi in functions])


def corrected(tridiagonal: Tridiagonal, threshold: float) -> Tridiagonal:
    """The paper's spectral correction: raise T's eigenvalues to `threshold`, and make it block tridiagonal again."""
    nodes, vectors = _eigenpairs(tridiagonal)
    if (nodes >= threshold).all():
        return tridiagonal
    widths = [len(step.alpha) for step in tridiagonal.steps]
    steps, basis = banded(nodes.clip(threshold), vectors[: widths[0]].T, tridiagonal.outputs() @ vectors, widths)
    steps = [replace(step, receiver_projections=step.receiver_projections[tridiagonal.ports :]) for step in steps]
    coupling = tridiagonal.steps[-1].beta @ vectors[-widths[-1] :] @ basis[:, -widths[-1] :]
    return replace(tridiagonal, steps=[*steps[:-1], replace(steps[-1], beta=coupling)])


def banded(
    nodes: np.ndarray, start: np.ndarray, outputs: np.ndarray, widths: list[int]
) -> tuple[list[Step], np.ndarray]:
    """Block Lanczos on diag(nodes) from the orthonormal `start`, fully reorthogonalised: the steps and the basis."""
    basis, steps, done = np.zeros((len(nodes), len(nodes))), [], 0
    block = start
    for width, following in zip(widths, [*widths[1:], 0], strict=True):
        basis[:, done : done + width] = block
        done += width
        image = nodes[:, None] * block
        alpha, new = block.T @ image, image
        for _ in range(3):
            new = new - basis[:, :done] @ (basis[:, :done].T @ new)
            new = np.linalg.svd(new, full_matrices=False)[0][:, :following] if following else new[:, :0]
        steps.append(Step((alpha + alpha.T) / 2, new.T @ image, outputs @ block))
        block = new
    return steps, basis


def _eigenpairs(tridiagonal: Tridiagonal, last_beta: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    matrix = tridiagonal.matrix(last_beta=last_beta)
    if matrix.shape[0] > LARGEST_ORDER:
        raise InputError(
            f"this needs the eigenvalues of the model, whose order {matrix.shape[0]:,} is above the limit of "
            f"{LARGEST_ORDER:,}; truncate the model first"
        )
    if matrix.shape[0] == 0:
        return np.zeros(0), np.zeros((0, 0))
    driver = "evd" if matrix.shape[0] > 1 else "ev"  # SciPy 1.10 fails in the first on one number.
    return scipy.linalg.eigh(matrix.toarray(), driver=driver, overwrite_a=True)
