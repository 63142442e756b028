"""The interface of G = K + W, as shift-and-invert Lanczos sees it: products, norms and rounding-error bounds.

K is the stiffness matrix, M the mass, s₀ > 0 the pole (the shift of the method), and W = s₀M.
The norm of x in G is √(xᵀGx). The norm of a residual r in G⁻¹, √(rᵀG⁻¹r), is that of the error G⁻¹r in G.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from blockquad import native
from blockquad.operators.columns import Columns
from blockquad.operators.compensated import exact_times
from blockquad.parallel import sums
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc

Preconditioner = Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], None]
"""Called with residuals and solutions, which may be the same arrays. Sets each solution to about G⁻¹r. Collective."""

COMPENSATED_SUM_ROUNDING = 3 * EPS
"""The relative error of an inner product by the C loops, which carry the rounding errors along."""
PAIRWISE_SUM_ROUNDING = 64 * EPS
"""The same without the C loops, when BLAS adds 64 terms in a row."""


@dataclass(frozen=True)
class Product:
    """G times each vector z of a block, with one number for each vector in the other three fields.

    Rounding moves vᵀGz by a few eps times magnitude(v)·flux_magnitude(z) + flux_magnitude(v)·magnitude(z).
    """

    image: np.ndarray
    """Gz."""
    magnitudes: np.ndarray
    """At least √(|z|ᵀ|G||z|). A relative change of eps in each entry of z has a G-norm of at most eps times this."""
    flux_magnitudes: np.ndarray
    """The size of the terms that are rounded in Gz. It may be the magnitude, or less if G is applied with care."""
    rounding_error: np.ndarray
    """A bound on the rounding error of the image, in the norm of G⁻¹."""


class Pencil(ABC):
    """G and W on blocks. A block has one vector in each row, with this rank's `length` entries of it.

    A subclass sets `comm`, `pole`, `length` and `rows`, and defines the five abstract methods. The defaults of the
    other methods suit vectors that hold the entries of `rows`, for a diagonal mass. Every method is collective.

    The error bounds of a run rest on `product`, `diagonal_below`, `dual_norms` and `sharpened_norms`. Nothing checks
    what they claim.
    """

    comm: MPI.Comm
    pole: float
    """s₀."""
    length: int
    rows: np.ndarray
    """The global numbers of this rank's rows of `matrix` and `to_rows`, ascending."""
    unknowns: str = "rows"
    """What the entries of a vector are. A checkpoint's basis suits only a pencil with the same."""
    has_sharp_norms = False
    """Whether `dual_norms` is better than `rough_norms`."""
    is_proved = True
    """Whether `dual_norms` rests on a matrix that is known to lie below G, and not on an estimate."""

    @abstractmethod
    def apply(self, vector: np.ndarray, image: np.ndarray) -> float:
        """Set `image` to G·vector, and return this rank's part of their inner product."""

    @abstractmethod
    def product(self, block: np.ndarray) -> Product:
        """G times each vector, with bounds on the rounding errors."""

    @abstractmethod
    def mass_times(self, block: np.ndarray) -> np.ndarray:
        """W times each vector."""

    @abstractmethod
    def diagonal_below(self) -> np.ndarray:
        """The entries of D⁻¹, for a diagonal D ⪯ G, with zero where there is no unknown. A diagonal W must be D."""

    @abstractmethod
    def matrix(self) -> tuple[PETSc.Mat, np.ndarray]:
        """A matrix H and the entries of a diagonal d, both by `rows`, with G = dHd. The caller destroys H."""

    def dual_norms(self, block: np.ndarray) -> np.ndarray:
        """An upper bound on √(rᵀG⁻¹r) for each vector r. It must not rely on a solver."""
        return self.rough_norms(block)

    def sharpened_norms(self, block: np.ndarray, norms: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """Given the `dual_norms` of a block, bounds that may be lower, where those are far above the `estimates`.

        The estimates only say where more work may pay. The bounds must not rest on them.
        """
        return norms

    def columns(self, columns: Columns) -> scipy.sparse.csr_matrix:
        """Ports or receivers as vectors of this pencil, one in each row."""
        return columns.local(self.rows, scaled=True)

    def mass_solved(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """W⁻¹ times each vector, and the norm of each residual in W⁻¹. None if M is singular, or nearly so."""
        return block * self.diagonal_below(), np.zeros(len(block))

    def roots_of_mass(self) -> np.ndarray | float:
        """The factors that turn a column of B, for an A with its mass scaled away, into a vector of this pencil."""
        return 1.0

    def to_rows(self, block: np.ndarray) -> np.ndarray:
        """The same vectors, spread over the ranks as `rows` says."""
        return block

    def from_rows(self, block: np.ndarray) -> np.ndarray:
        """The inverse of `to_rows`."""
        return block

    def fields(self, block: np.ndarray) -> np.ndarray:
        """The vectors in the user's units, by `rows`."""
        return block

    def estimate_diagonal_below(self, solve: Callable[[np.ndarray], np.ndarray]) -> None:  # noqa: B027
        """Prepare `diagonal_below`, with a function that applies G⁻¹. Called once, and only if not `is_proved`."""

    def is_pole_below(self, share: float) -> bool:
        """Whether s₀ is known to be below this share of ‖A‖, so that rounding may wipe out W in `matrix`."""
        return False

    def with_null_space_correction(self, preconditioner: Preconditioner) -> Preconditioner:
        """Improve a preconditioner that is poor on the null space of K, as a factor is when W has been wiped out."""
        return preconditioner

    def close(self) -> None:  # noqa: B027
        """Destroy any PETSc and MPI objects."""

    # The rest is built on the methods above, and is the same for all pencils.

    @cached_property
    def rounding(self) -> float:
        """The relative error of `inner` and of the sums in a product."""
        return COMPENSATED_SUM_ROUNDING if native.available_on_all_ranks(self.comm) else PAIRWISE_SUM_ROUNDING

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner product of each vector of `left` with each of `right`, summed over the ranks."""
        if not native.available():
            return sums.inner(left.T, right.T, self.comm)
        high, low = np.zeros((2, len(left), len(right)))
        native.call("inner", self.length, len(left), left, len(right), right, high, low)
        return self.summed(high + low)

    def project(self, outputs: scipy.sparse.csr_matrix, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """outputs·blockᵀ, summed as accurately as by `inner`, and |outputs|·|block|ᵀ for its rounding-error bound."""
        starts = outputs.indptr.astype(np.int64)
        columns = outputs.indices.astype(np.int32, copy=False)
        absolute = abs(outputs)
        local = np.zeros((2, len(block), outputs.shape[0]))
        for index, vector in enumerate(block):
            local[0, index] = sum(exact_times(starts, columns, outputs.data, vector))
            terms = scipy.sparse.csr_matrix((absolute.data * np.abs(vector[columns]), columns, starts), outputs.shape)
            local[1, index] = terms.sum(axis=1).A1
        projections, magnitudes = self.summed(local)
        return projections.T, magnitudes.T

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The sum of an array over the ranks."""
        total = np.array(local, float)
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def rough_norms(self, block: np.ndarray) -> np.ndarray:
        """√(rᵀD⁻¹r) for each vector r: a cheap upper bound on its norm in G⁻¹, whatever the signs of its entries."""
        inverse = self.diagonal_below()
        return np.sqrt(self.summed(np.array([np.einsum("i,i,i", vector, vector, inverse) for vector in block])))
