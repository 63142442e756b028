"""What a shift-and-invert run leaves behind: small matrices on its basis, and how accurately it solved.

For a pole s₀, let W = s₀M and G = A + W. The run builds a basis V of the block Krylov space of G⁻¹W, starting from
G⁻¹B. Each step solves with G for one block. docs/pole.md has the bound that is computed from these numbers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Projection:
    """V has m + 1 blocks, with N columns in all. The model uses m of them, and the last gives its residual.

    The rows of `outputs` are the p ports, the q receivers and then any random columns.
    """

    pole: float
    """s₀."""
    ports: int
    """p."""
    receivers: int
    """q."""
    widths: np.ndarray
    """m + 1; the columns in each block. The last is 0 if the Krylov space is exhausted."""
    gram: np.ndarray
    """N × N; VᵀGV as measured, which is close to I."""
    mass: np.ndarray
    """N × N; VᵀWV."""
    outputs: np.ndarray
    """BᵀV, with N columns."""
    output_magnitudes: np.ndarray
    """|B|ᵀ|V|, which scales the rounding of `outputs`."""
    magnitudes: np.ndarray
    """N; the size aᵢ of each column of V, for the rounding bound (P12)."""
    flux_magnitudes: np.ndarray
    """N; the size fᵢ of the terms in G times that column. Rounding moves gram[i, j] by about ρ(aᵢfⱼ + fᵢaⱼ) at most."""
    start_errors: np.ndarray
    """δ₀ of (P4), for each active output b: a bound on the distance of G⁻¹b from the first block, in G's norm."""
    errors: np.ndarray
    """δ of (P4), for each column v of the first m blocks: the same for G⁻¹Wv and the blocks up to the one after v's."""
    receiver_norms: np.ndarray
    """2 × q; upper bounds on the norms of the passive receivers in G⁻¹ and in W⁻¹."""
    rounding: float
    """ρ, the relative rounding error of an inner product."""
    slack: float
    """A is only known to satisfy A ⪰ −slack·diag(A)."""

    @property
    def steps(self) -> int:
        """m."""
        return len(self.widths) - 1

    @property
    def order(self) -> int:
        """The number of columns in the first m blocks."""
        return len(self.errors)

    @property
    def exact(self) -> bool:
        """Whether the Krylov space is exhausted."""
        return bool(self.widths[-1] == 0)

    @property
    def active(self) -> int:
        """How many of the ports and receivers are columns of the first block. The ports always are."""
        return len(self.start_errors)

    def truncated(self, steps: int) -> Projection:
        """The projection as it was after this many steps."""
        widths = self.widths[: steps + 1]
        columns = widths.sum()
        return replace(
            self,
            widths=widths,
            gram=self.gram[:columns, :columns],
            mass=self.mass[:columns, :columns],
            outputs=self.outputs[:, :columns],
            output_magnitudes=self.output_magnitudes[:, :columns],
            magnitudes=self.magnitudes[:columns],
            flux_magnitudes=self.flux_magnitudes[:columns],
            errors=self.errors[: widths[:-1].sum()],
        )
