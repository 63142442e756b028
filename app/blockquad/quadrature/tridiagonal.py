"""What a polynomial Lanczos run leaves behind: the block tridiagonal T_m, and how far rounding may have moved it.

The run factors B = Q₁R₀, and step i finds αᵢ and βᵢ₊₁ with AQᵢ = Qᵢ₋₁βᵢᵀ + Qᵢαᵢ + Qᵢ₊₁βᵢ₊₁, which is (M1) of
docs/method.md. After m steps, T_m has α₁…α_m on its diagonal and β₂…β_m below it. The blocks Qᵢ are not kept.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse

EPS = float(np.finfo(float).eps)
ROUNDING = 30 * EPS
"""The relative rounding error that a step is taken to make: ρ of (M8), for a matrix with short rows."""


@dataclass(frozen=True)
class Step:
    """Step i of the recurrence, whose block Qᵢ has r columns. Deflation makes r shrink."""

    alpha: np.ndarray
    """αᵢ, r×r and symmetric."""
    beta: np.ndarray
    """βᵢ₊₁, with r columns. It has no rows if the Krylov space is exhausted."""
    receiver_projections: np.ndarray
    """CᵀQᵢ, q×r, for the passive receivers C."""
    dropped: float = 0.0
    """The norm of what deflation removed from Qᵢ₊₁βᵢ₊₁."""
    measured_error: float = 0.0
    """The asymmetry of αᵢ as computed, which measures lost orthogonality."""


@dataclass(frozen=True)
class Tridiagonal:
    """R₀ and the steps so far. A run appends to `steps`; nothing else changes."""

    r0: np.ndarray
    """R₀. Its first `ports` columns belong to B, and any others to the random enrichment."""
    ports: int
    """p, the number of columns of B."""
    size: int
    """n, the order of A."""
    norm: float
    """An upper bound on ‖A‖."""
    receiver_norms: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """q; the length of each passive receiver, in the inner product of the run."""
    steps: list[Step] = field(default_factory=list)
    rounding: float = ROUNDING
    """ρ, the change in T that the arithmetic of a step is taken to cause, relative to `norm`."""
    lowest: float = 0.0
    """ℓ. A has no eigenvalue below this. Shifts and nodes are measured from it."""

    @property
    def span(self) -> float:
        """An upper bound on ‖A − ℓI‖."""
        return self.norm + abs(self.lowest)

    @property
    def order(self) -> int:
        """The number of rows of T_m."""
        return sum(len(step.alpha) for step in self.steps)

    @property
    def exact(self) -> bool:
        """Whether the Krylov space is exhausted, so that only rounding separates the Gauss rule from the answer."""
        last_factor = self.steps[-1].beta if self.steps else self.r0
        return len(last_factor) == 0

    def truncated(self, steps: int) -> Tridiagonal:
        """With the first so many steps. A negative number counts from the end."""
        return replace(self, steps=self.steps[:steps])

    def matrix(self, *, last_beta: float = 1.0) -> scipy.sparse.csc_matrix:
        """T_m, with β_m multiplied by `last_beta`."""
        if not self.steps:
            return scipy.sparse.csc_matrix((0, 0))
        alphas = [step.alpha for step in self.steps]
        betas = [step.beta for step in self.steps[:-1]]
        if betas:
            betas[-1] = last_beta * betas[-1]
        # Two empty blocks move the βᵢ one block row down, and keep the matrix square.
        top_rows = np.zeros((len(alphas[0]), 0))
        last_columns = np.zeros((0, len(alphas[-1])))
        below = _block_diagonal([top_rows, *betas, last_columns])
        return (_block_diagonal(alphas) + below + below.T).tocsc()

    def inputs(self) -> np.ndarray:
        """order × p; E₁R₀, the ports in the Lanczos basis."""
        later_blocks = np.zeros((self.order - len(self.r0), self.ports))
        return np.vstack([self.r0[:, : self.ports], later_blocks])

    def outputs(self) -> np.ndarray:
        """(p+q) × order; the ports and then the passive receivers in the Lanczos basis."""
        no_steps = np.zeros((len(self.receiver_norms), 0))
        receivers = np.hstack([no_steps, *(step.receiver_projections for step in self.steps)])
        return np.vstack([self.inputs().T, receivers])

    def output_norms(self) -> np.ndarray:
        """p + q; the lengths of the ports and then of the passive receivers."""
        return np.append(np.linalg.norm(self.r0[:, : self.ports], axis=0), self.receiver_norms)


def _block_diagonal(blocks: list[np.ndarray]) -> scipy.sparse.coo_matrix:
    return scipy.sparse.block_diag([scipy.sparse.coo_matrix(block) for block in blocks])
