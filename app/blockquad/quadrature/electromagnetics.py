"""From the F of a Maxwell problem to fields in SI."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Electromagnetics:
    """The facts that the conversion needs. Arrays cover the ports, then the passive receivers."""

    mu: float
    electric: np.ndarray
    """True for an electric port, False for a magnetic one."""
    static: np.ndarray | None = None
    """The fields in SI at zero frequency, receivers × sources. A switch-off response needs them."""
    static_error: np.ndarray | None = None

    def factors(self, ports: int) -> np.ndarray:
        """What multiplies each entry of F, apart from the s that an electric receiver's row gets too."""
        root = np.sqrt(self.mu)
        return np.outer(np.where(self.electric, -root, 1.0), np.where(self.electric[:ports], 1 / root, 1.0))
