"""When a fused kernel may take its two shortcuts, and when rounding forbids them.

A Lanczos step forms W = AQᵢ − Qᵢ₋₁βᵀ, and then updates it to W − Qᵢα.

1. One pass: the Gram matrix of the updated W is computed from those of Qᵢ and the first W, with no second pass over the
   blocks. That loses digits if the update cancels most of W.
2. A half step: only the upper triangle of QᵢᵀW is summed, since it is symmetric but for rounding. That leaves the error
   in QᵢᵀQᵢ₊₁ uncorrected, and each such step multiplies this error by at most the condition number of β.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

MAX_CANCELLATION = 50.0
"""How much the update may shrink WᵀW in any direction, for one pass. Cholesky QR loses as much at a condition of 7."""
MAX_ERROR_GROWTH = 4.0
"""Half steps end when the product of the condition numbers of their β passes this."""
MAX_HALF_STEPS = 7
"""They also end after this many in a row."""


@dataclass(frozen=True)
class Shortcuts:
    """What the next pass may leave out. By default, nothing. Checkpoints hold the fields in this order."""

    half_steps: int = 0
    """How many half steps there will have been in a row, with the next. 0 means that it sums all of QᵀW."""
    error_growth: float = 1.0
    """The product of their condition numbers."""
    one_pass: bool = False
    """Whether the update can wait for the next pass."""

    def after(self, before: np.ndarray, predicted: np.ndarray) -> Shortcuts:
        """The next choice, from WᵀW `before` the update and the WᵀW that is `predicted` after it."""
        is_nonzero = before.diagonal() > 0  # Deflation leaves columns of zeros.
        if not is_nonzero.all():
            before = before[np.ix_(is_nonzero, is_nonzero)]
            predicted = predicted[np.ix_(is_nonzero, is_nonzero)]
        if not (is_nonzero.any() and np.isfinite(predicted).all()):
            return Shortcuts()
        lengths = np.sqrt(before.diagonal())
        remaining_shares, eigenvalues = np.linalg.eigvalsh([predicted / lengths / lengths[:, None], predicted])
        if not (remaining_shares[0] * MAX_CANCELLATION >= 1 and eigenvalues[0] > 0):
            return Shortcuts()
        error_growth = self.error_growth * math.sqrt(eigenvalues[-1] / eigenvalues[0])
        if error_growth > MAX_ERROR_GROWTH or self.half_steps == MAX_HALF_STEPS:
            return Shortcuts(one_pass=True)
        return Shortcuts(self.half_steps + 1, error_growth, one_pass=True)
