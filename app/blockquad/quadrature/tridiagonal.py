"""What a Lanczos run leaves behind: the block tridiagonal T_m, and how far rounding may have moved it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse

EPS = float(np.finfo(float).eps)
ROUNDING = 30 * EPS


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
    """The norm of what deflation took from W."""
    measured_error: float = 0.0
    """The step's measured error: the asymmetry of αᵢ as computed and, with a pole, the error of the solves."""


@dataclass(frozen=True)
class Tridiagonal:
    """B = Q₁R₀ and the steps so far. A run appends to `steps`; nothing else changes.

    T projects A. In a file of format 1 it may have a pole s₀, and then projects s₀(A + s₀M)⁻¹M.
    """

    r0: np.ndarray
    """R₀. Its first `ports` columns belong to B, and any others to the random enrichment."""
    ports: int
    size: int
    """n, the order of A."""
    norm: float
    """An upper bound on the norm of the operator that T projects."""
    receiver_norms: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The length of each passive receiver, in the inner product of the run."""
    pole: float | None = None
    steps: list[Step] = field(default_factory=list)
    receiver_noise: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The relative error of a solve for each passive receiver. Zero without a pole."""
    rounding: float = ROUNDING
    """ρ, the change in T that the arithmetic of a step is taken to cause, relative to `norm`."""
    lowest: float = 0.0
    """A has no eigenvalue below this. Shifts and nodes are measured from it."""

    @property
    def span(self) -> float:
        """A bound on the norm of A − lowest."""
        return self.norm + abs(self.lowest)

    @property
    def exact(self) -> bool:
        """Whether the Krylov space is exhausted, so that only rounding separates the Gauss rule from the answer."""
        return len(self.steps[-1].beta if self.steps else self.r0) == 0

    def truncated(self, steps: int) -> Tridiagonal:
        return replace(self, steps=self.steps[:steps])

    def matrix(self, *, last_beta: float = 1.0) -> scipy.sparse.csc_matrix:
        """T_m, with β_m multiplied by `last_beta`."""
        if not self.steps:
            return scipy.sparse.csc_matrix((0, 0))
        betas = [step.beta for step in self.steps[:-1]]
        betas[-1:] = [last_beta * beta for beta in betas[-1:]]
        first, last = len(self.steps[0].alpha), len(self.steps[-1].alpha)
        below = scipy.sparse.block_diag(
            list(map(scipy.sparse.coo_matrix, [np.zeros((first, 0)), *betas, np.zeros((0, last))]))
        )
        return (
            scipy.sparse.block_diag([scipy.sparse.coo_matrix(step.alpha) for step in self.steps]) + below + below.T
        ).tocsc()

    def inputs(self) -> np.ndarray:
        """E₁R₀, the ports in the Lanczos basis: one row for each of T's, and one column a port."""
        order = sum(len(step.alpha) for step in self.steps)
        return np.vstack([self.r0[:, : self.ports], np.zeros((order - len(self.r0), self.ports))])

    def outputs(self) -> np.ndarray:
        """The ports and then the passive receivers in the Lanczos basis, one row each."""
        taps = np.hstack([np.zeros((len(self.receiver_norms), 0)), *(step.receiver_projections for step in self.steps)])
        return np.vstack([self.inputs().T, taps])
