"""When a step may take one pass and half of QᵀW, and when rounding asks for more."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

MOST_CANCELLATION = 50.0
"""How much smaller than WᵀW its remainder may be, in any direction. Cholesky QR loses as much at a condition of 7."""
MOST_DRIFT = 4.0
MOST_HALVES = 7
"""Half of QᵀW leaves the error in QᵢᵀQᵢ₊₁ uncorrected, and each such step multiplies it by at most the condition number
of β. The whole is taken when their product passes `MOST_DRIFT`, or after this many steps."""


@dataclass(frozen=True)
class Shortcuts:
    """What the next pass may leave out."""

    halves: int = 0
    """How many steps in a row, that one included, take only half of QᵀW."""
    drift: float = 1.0
    one_pass: bool = False
    """Whether the update can wait for it."""

    def after(self, before: np.ndarray, predicted: np.ndarray) -> Shortcuts:
        """Given WᵀW before the update, and what the Gram matrices say that it will be after."""
        live = before.diagonal() > 0
        if not live.all():
            before, predicted = before[np.ix_(live, live)], predicted[np.ix_(live, live)]
        if not (live.any() and np.isfinite(predicted).all()):
            return Shortcuts()
        lengths = np.sqrt(before.diagonal())
        left, values = np.linalg.eigvalsh([predicted / lengths / lengths[:, None], predicted])
        if not (left[0] * MOST_CANCELLATION >= 1 and values[0] > 0):
            return Shortcuts()
        drift = self.drift * math.sqrt(values[-1] / values[0])
        if drift > MOST_DRIFT or self.halves == MOST_HALVES:
            return Shortcuts(one_pass=True)
        return Shortcuts(self.halves + 1, drift, one_pass=True)
