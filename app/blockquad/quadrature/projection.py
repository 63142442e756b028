"""What a run with a pole leaves behind: G = K + s₀M and W = s₀M on a stored basis V, and how well it was solved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Projection:
    """V has m + 1 blocks, with N columns in all. The model uses m of them, and the last gives its residual.

    The rows of `outputs` are the p ports, the q receivers and then any random columns.
    """

    pole: float
    ports: int
    receivers: int
    widths: np.ndarray
    """Of the blocks. The last is 0 if the Krylov space is exhausted."""
    gram: np.ndarray
    """VᵀGV as measured, which is close to I."""
    mass: np.ndarray
    """VᵀWV."""
    outputs: np.ndarray
    """BᵀV."""
    output_magnitudes: np.ndarray
    """|B|ᵀ|V|, which scales the rounding of `outputs`."""
    magnitudes: np.ndarray
    flux_magnitudes: np.ndarray
    """N each. Rounding has moved gram[i, j] by about rounding·(sizes[i]·fluxes[j] + fluxes[i]·sizes[j]) at most."""
    start_errors: np.ndarray
    """For each port, and each receiver if they are columns of the block: the distance of G⁻¹b from the first block."""
    errors: np.ndarray
    """For each column v of the first m blocks: the distance of G⁻¹Wv from the blocks up to the next, in G's norm."""
    receiver_norms: np.ndarray
    """2×q: upper bounds on the norms of the passive receivers in G⁻¹ and in W⁻¹."""
    rounding: float
    slack: float
    """K is only known to be above this share of its diagonal, negated."""

    @property
    def steps(self) -> int:
        return len(self.widths) - 1

    @property
    def order(self) -> int:
        """The columns of the first m blocks."""
        return len(self.errors)

    @property
    def exact(self) -> bool:
        return bool(self.widths[-1] == 0)

    @property
    def active(self) -> int:
        """How many of the ports and receivers are columns of the block."""
        return len(self.start_errors)

    def truncated(self, steps: int) -> Projection:
        widths = self.widths[: steps + 1]
        kept = slice(widths.sum())
        squares = {name: getattr(self, name)[kept, kept] for name in ("gram", "mass")}
        lines = {
            name: getattr(self, name)[..., kept]
            for name in ("outputs", "output_magnitudes", "magnitudes", "flux_magnitudes")
        }
        return replace(self, widths=widths, errors=self.errors[: widths[:-1].sum()], **squares, **lines)
