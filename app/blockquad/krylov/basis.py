"""A stored basis that is orthonormal in G, and how a new block joins it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg.blas import dgemm

from blockquad.operators.pencil import Pencil, Product
from blockquad.parallel.collective import on_root
from blockquad.quadrature.tridiagonal import EPS
from blockquad.solvers.cholesky import NotDefinite

MOST_PASSES = 8
SHELF = 8
"""Narrow blocks share an array of about this many vectors, so that a pass over it serves them all."""


class Basis:
    """Vectors in rows, in a few arrays that are never copied."""

    def __init__(self, length: int) -> None:
        self.count, self._length = 0, length
        self._shelves: list[np.ndarray] = []
        self._spare = np.empty((0, length))

    def append(self, block: np.ndarray) -> None:
        used = len(self._shelves[-1]) if self._shelves else 0
        if used + len(block) > len(self._spare) or not self._shelves:
            self._spare, used = np.empty((max(1, SHELF // max(len(block), 1)) * len(block), self._length)), 0
            self._shelves.append(self._spare)
        self._spare[used : used + len(block)] = block
        self._shelves[-1] = self._spare[: used + len(block)]
        self.count += len(block)

    def parts(self, first: int = 0, end: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """The vectors from `first` to `end`, as views, with their places counted from `first`."""
        at, end = 0, self.count if end is None else end
        for shelf in self._shelves:
            low, high = max(first, at), min(end, at + len(shelf))
            if low < high:
                yield slice(low - first, high - first), shelf[low - at : high - at]
            at += len(shelf)

    def drained(self) -> Iterator[np.ndarray]:
        """The vectors, a few at a time. The basis lets go of them, and is empty afterwards."""
        self.count, self._spare = 0, np.empty((0, self._length))
        while self._shelves:
            yield self._shelves.pop(0)

    def block(self, first: int, end: int) -> np.ndarray:
        """A view, where it lies in one array."""
        views = [view for _, view in self.parts(first, end)]
        return views[0] if len(views) == 1 else np.concatenate([np.zeros((0, self._length)), *views])

    def inner(self, pencil: Pencil, block: np.ndarray, end: int | None = None) -> np.ndarray:
        """Vᵀ times each vector of the block, as columns. Collective."""
        return np.vstack([np.zeros((0, len(block))), *(pencil.inner(view, block) for _, view in self.parts(0, end))])

    def add_to(self, block: np.ndarray, weights: np.ndarray, first: int = 0) -> None:
        """Add to each vector of the block the combination in its column of `weights`, which starts at `first`."""
        for place, view in self.parts(first, first + len(weights)) if block.size else ():
            dgemm(1.0, view.T, weights[place], beta=1.0, c=block.T, overwrite_c=True)


@dataclass(frozen=True)
class Extension:
    """New vectors, orthonormal in G to the basis and to each other."""

    block: np.ndarray
    product: Product
    gram: np.ndarray
    """[V, block]ᵀG·block, as measured."""
    lost: np.ndarray
    """A bound on the distance of each of the given vectors from the span of both, by rounding and deflation."""


def orthonormalised(pencil: Pencil, basis: Basis, sizes: np.ndarray, block: np.ndarray, noise: np.ndarray) -> Extension:
    """`sizes` are the basis's. What is no longer than the rounding, or a vector's `noise`, is dropped. Collective.

    Each pass subtracts the basis and scales by the eigenvectors of the Gram matrix. That is backward stable and gains
    seven digits, so a few passes resolve any dependence.
    """
    factor, lost = np.eye(len(block)), np.zeros(len(block))  # the given vectors in the present ones, but for V's part
    for turn in range(MOST_PASSES):
        product = pencil.product(block)
        across, own = basis.inner(pencil, product.image), pencil.inner(block, product.image)
        own = (own + own.T) / 2
        blur = 2 * pencil.rounding * product.magnitudes * product.flux_magnitudes
        if pencil.comm.bcast(bool((np.diag(own) < -10 * blur).any())):
            raise NotDefinite
        lengths = np.sqrt(np.abs(np.diag(own)) + blur)
        shares = lengths[:, None] * np.abs(factor)
        alive = pencil.comm.bcast((shares > lost + noise).any(axis=1) & (turn < MOST_PASSES - 1))
        lost += shares[~alive].sum(axis=0)
        gram = np.vstack([across[:, alive], own[np.ix_(alive, alive)]])
        miss = np.abs(gram - np.eye(len(gram), gram.shape[1], k=-basis.count)).max(initial=0)
        if not alive.all():
            block, factor, lengths = block[alive], factor[alive], lengths[alive]
            product = Product(*(part[alive] for part in vars(product).values()))
        if pencil.comm.bcast(bool(miss < (1e-9 if turn < 3 else 0.1 / max(len(gram), 1)))):
            return Extension(block, product, gram, lost)
        across, own = gram[: basis.count], gram[basis.count :]
        scaled = (own - across.T @ across) / np.outer(lengths, lengths)
        values, vectors = on_root(pencil.comm, partial(np.linalg.eigh, scaled))
        if values[0] < -1e-6 - 10 * (blur[alive] / lengths**2).sum() and turn == 0 == basis.count:
            raise NotDefinite
        roots = np.sqrt(values.clip(1e-14))
        spill = ((product.magnitudes + sizes @ np.abs(across)) / lengths).sum()
        lost += 2 * EPS * spill * (lengths @ np.abs(factor))
        del product
        basis.add_to(block, -across)
        block = (vectors / lengths[:, None] / roots).T @ block
        factor = roots[:, None] * vectors.T @ (lengths[:, None] * factor)
    raise AssertionError("the last pass drops all that is left")
