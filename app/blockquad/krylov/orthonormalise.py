"""Make a new block orthonormal to a stored basis V and within itself, in the inner product of G = A + s₀M."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from blockquad.krylov.basis import Basis
from blockquad.operators.pencil import Pencil, Product
from blockquad.parallel.collective import on_root
from blockquad.quadrature.tridiagonal import EPS
from blockquad.solvers.cholesky import NotDefinite

MOST_PASSES = 8
STRICT_PASSES = 3
ORTHONORMAL = 1e-9
"""The strict passes go on until the Gram matrix is this near to I. Later ones settle for its being well conditioned."""
LEAST_EIGENVALUE = 1e-14
"""Of a Gram matrix with a unit diagonal. A smaller one is rounding error, and is raised to this."""
CLEARLY_NEGATIVE = 1e-6


@dataclass(frozen=True)
class NewBlock:
    vectors: np.ndarray
    product: Product
    """G times the vectors."""
    gram: np.ndarray
    """[V, vectors]ᵀG·vectors as measured, which is close to [0, I]ᵀ."""
    distances: np.ndarray
    """For each of the original vectors, a bound on its distance from the span of V and the new ones."""


def orthonormalised(
    pencil: Pencil, basis: Basis, basis_magnitudes: np.ndarray, block: np.ndarray, block_errors: np.ndarray
) -> NewBlock:
    """The part of the block that is new. The block, which has a vector in each row, is overwritten. Collective.

    Each pass subtracts the components along V, and then scales by the eigenvectors of the Gram matrix. That is
    backward stable and gains seven digits, so a few passes resolve any dependence. A direction is dropped if it adds no
    more to any original vector than the error that this already has: `block_errors`, and the rounding so far.
    `basis_magnitudes` are the `Product.magnitudes` of V, which scale that rounding.
    """
    comm = pencil.comm
    factor = np.eye(len(block))  # Original vector j is Σᵢ factor[i, j]·block[i], apart from its part in V.
    distances = np.zeros(len(block))
    for number in range(MOST_PASSES):
        product = pencil.product(block)
        against_basis = basis.inner(pencil, product.image)
        within_block = pencil.inner(block, product.image)
        within_block = (within_block + within_block.T) / 2
        square_errors = 2 * pencil.rounding * product.magnitudes * product.flux_magnitudes
        if comm.bcast(bool((np.diag(within_block) < -10 * square_errors).any())):
            raise NotDefinite
        lengths = np.sqrt(np.abs(np.diag(within_block)) + square_errors)

        # Deflate. The last pass drops whatever is left, so that the loop always returns.
        contributions = lengths[:, None] * np.abs(factor)
        is_kept = comm.bcast((contributions > distances + block_errors).any(axis=1) & (number < MOST_PASSES - 1))
        distances += contributions[~is_kept].sum(axis=0)
        gram = np.vstack([against_basis[:, is_kept], within_block[np.ix_(is_kept, is_kept)]])
        if not is_kept.all():
            block = block[is_kept]
            factor = factor[is_kept]
            lengths = lengths[is_kept]
            square_errors = square_errors[is_kept]
            product = Product(**{name: values[is_kept] for name, values in vars(product).items()})
        if comm.bcast(_is_orthonormal(gram, number)):
            return NewBlock(block, product, gram, distances)

        against_basis = gram[: basis.count]
        after_subtraction = gram[basis.count :] - against_basis.T @ against_basis
        cosines = after_subtraction / np.outer(lengths, lengths)
        eigenvalues, eigenvectors = on_root(comm, partial(np.linalg.eigh, cosines))
        is_plain_gram = number == 0 and basis.count == 0
        if is_plain_gram and eigenvalues[0] < -CLEARLY_NEGATIVE - 10 * (square_errors / lengths**2).sum():
            raise NotDefinite
        singular_values = np.sqrt(eigenvalues.clip(LEAST_EIGENVALUE))

        cancellation = ((product.magnitudes + basis_magnitudes @ np.abs(against_basis)) / lengths).sum()
        distances += 2 * EPS * cancellation * (lengths @ np.abs(factor))
        del product  # Its image is as large as the block.
        basis.add_to(block, -against_basis)
        block = (eigenvectors / lengths[:, None] / singular_values).T @ block
        factor = singular_values[:, None] * eigenvectors.T @ (lengths[:, None] * factor)
    raise AssertionError("the last pass drops all that is left")


def _is_orthonormal(gram: np.ndarray, pass_number: int) -> bool:
    rows, columns = gram.shape
    deviation = np.abs(gram - np.eye(rows, columns, k=columns - rows)).max(initial=0)
    return bool(deviation < (ORTHONORMAL if pass_number < STRICT_PASSES else 0.1 / max(rows, 1)))
