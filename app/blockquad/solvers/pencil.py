"""G = K + W, with W = s₀M, as the loop with a pole sees it: products, and bounds on what rounding and residuals do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from blockquad.operators.columns import Columns
from blockquad.parallel import sums
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc
from blockquad.solvers import native


@dataclass(frozen=True)
class Product:
    """G times each vector z of a block. Rounding moves vᵀGz by a few eps times size(v)·flux(z) + flux(v)·size(z)."""

    image: np.ndarray
    magnitudes: np.ndarray
    """At least √(|z|ᵀ|G||z|). A relative change of eps in each entry of z has a G-norm of at most eps times this."""
    flux_magnitudes: np.ndarray
    rounding_error: np.ndarray
    """A bound on the rounding error of the image, in the norm of G⁻¹."""


class Pencil(ABC):
    """A block has one vector in each row, with this rank's `length` entries. Every method is collective."""

    comm: MPI.Comm
    pole: float
    length: int
    unknowns: str
    """What the entries are. A checkpoint's basis suits only a pencil with the same."""
    rows: np.ndarray
    """This rank's rows of `matrix` and `to_rows`."""
    has_sharp_norms = False
    """Whether `dual_norms` is better than `rough_norms`."""
    is_proved = True
    """Whether `dual_norms` rests on an operator that is known to lie below G."""

    @abstractmethod
    def apply(self, vector: np.ndarray, image: np.ndarray) -> float:
        """Set the image to G·vector, and return this rank's part of their inner product."""

    @abstractmethod
    def product(self, block: np.ndarray) -> Product: ...

    @abstractmethod
    def mass_times(self, block: np.ndarray) -> np.ndarray:
        """W times each vector."""

    @abstractmethod
    def dual_norms(self, block: np.ndarray) -> np.ndarray:
        """An upper bound on √(rᵀG⁻¹r) for each vector r. It trusts no solver."""

    @abstractmethod
    def diagonal_below(self) -> np.ndarray:
        """The inverse of a diagonal matrix below G, with zero where there is no unknown."""

    @abstractmethod
    def columns(self, columns: Columns) -> scipy.sparse.csr_matrix:
        """Ports or receivers, one in each row."""

    @abstractmethod
    def matrix(self) -> tuple[PETSc.Mat, np.ndarray]:
        """H and d with G = dHd, by `rows`. The caller destroys H."""

    def mass_solved(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """W⁻¹ times each vector, and each residual's norm in W⁻¹; None if M is singular, or nearly so."""
        return block * self.diagonal_below(), np.zeros(len(block))

    def roots_of_mass(self) -> np.ndarray | float:
        """What turns a column of B, for an A with its mass scaled away, into one of this pencil."""
        return 1.0

    def to_rows(self, block: np.ndarray) -> np.ndarray:
        return block

    def from_rows(self, block: np.ndarray) -> np.ndarray:
        return block

    def fields(self, block: np.ndarray) -> np.ndarray:
        """In the user's units, by `rows`."""
        return block

    @abstractmethod
    def close(self) -> None: ...

    @cached_property
    def rounding(self) -> float:
        """The relative error of `inner` and of the sums in a product."""
        return (3 if self.comm.allreduce(native.available(), min) else 64) * EPS

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left·rightᵀ, summed over the ranks."""
        if not native.available():
            return sums.inner(left.T, right.T, self.comm)
        parts = np.zeros((2, len(left), len(right)))
        native.call("inner", self.length, len(left), left, len(right), right, *parts)
        return self.summed(parts.sum(axis=0))

    def project(self, outputs: scipy.sparse.csr_matrix, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """outputs·blockᵀ, summed as well as by `inner`, and the same for the sizes of their entries."""
        starts, columns = outputs.indptr.astype(np.int64), outputs.indices.astype(np.int32, copy=False)
        found, sizes = np.zeros((2, len(block), outputs.shape[0])), abs(outputs)
        for vector, values, spreads in zip(block, *found, strict=True):
            values[:] = sum(exact_times(starts, columns, outputs.data, vector))
            spreads[:] = (
                scipy.sparse.csr_matrix((sizes.data * np.abs(vector[columns]), columns, starts), sizes.shape)
                .sum(axis=1)
                .A1
            )
        values, spreads = self.summed(found)
        return values.T, spreads.T

    def summed(self, local: np.ndarray) -> np.ndarray:
        total = np.array(local, float)
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def rough_norms(self, block: np.ndarray) -> np.ndarray:
        """A cheap upper bound on the norm in G⁻¹ of each vector, whatever the signs of its entries."""
        weights = self.diagonal_below()
        return np.sqrt(self.summed(np.array([np.einsum("i,i,i", vector, vector, weights) for vector in block])))


def exact_times(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vector: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Compressed rows times a vector, as the sum of two doubles. Without the C loops it has a long double's digits."""
    high, low = np.zeros((2, len(starts) - 1))
    if native.available():
        native.call("exact_product", len(high), starts, columns, values, vector, high, low)
        return high, low
    matrix = scipy.sparse.csr_matrix((values.astype(np.longdouble), columns, starts), (len(high), len(vector)))
    image = matrix @ vector.astype(np.longdouble)
    return image.astype(float), (image - image.astype(float)).astype(float)
