"""Every test for what is air. Conductivities are in S/m.

Air is a poor conductor like any other, and nothing marks it. So each test looks at σ, and they differ in what else they
can know:

- `may_be_air` knows one value. It gives the ceiling that the next two also respect.
- `is_air_beside` also knows the neighbouring cell.
- `air_threshold` knows the top and the bottom of the model.
- `without_air` is only a speed-up for a preconditioner. It sees s₀σ, so it can use only ratios.
"""

from __future__ import annotations

from typing import Any

import numpy as np

AIR_CONDUCTIVITY = 1e-8
"""What inactive cells get."""
ROUNDING_ALLOWANCE = 1.001
"""So that a σ which has been averaged, or found as 1/resistivity, still passes a test that its exact value would."""
GREATEST_AIR_CONDUCTIVITY = 1.001e-5
"""That is 10⁵ Ω·m, with the allowance for rounding."""
EARTH_OVER_AIR = 100
"""The earth conducts at least this many times as well as the air over it."""
SPREAD_WITHIN_AIR = 10
"""A cell with up to this many times the least σ at the top of the grid is air too."""

CONTRAST_OF_A_PLANE_WITH_AIR = 1e4
SPREAD_WITHIN_AIR_OF_A_PLANE = 30
"""For `without_air`. Both are relative to the least σ of the whole model."""


def may_be_air(sigma: Any) -> Any:
    """Whether a σ, or each in an array, is low enough for air."""
    return sigma <= GREATEST_AIR_CONDUCTIVITY


def is_air_beside(sigma: np.ndarray, earth: np.ndarray) -> np.ndarray:
    """Whether each σ is that of air, if the better conductor at the same interface has the σ `earth`."""
    return may_be_air(sigma) & (sigma <= (1 / EARTH_OVER_AIR) * earth)


def air_threshold(top: float, bottom: float) -> float:
    """The σ up to which a cell of a model is air, or 0 if the model has none.

    `top` is the least σ in the highest layer of cells, and `bottom` a typical σ in the lowest.
    """
    has_air = may_be_air(top) and top <= bottom / (EARTH_OVER_AIR - 1)  # One less, to allow for rounding.
    if not has_air:
        return 0.0
    threshold = SPREAD_WITHIN_AIR * top
    if bottom > EARTH_OVER_AIR * AIR_CONDUCTIVITY:  # Inactive cells are then air too, however thin the air above is.
        return max(threshold, ROUNDING_ALLOWANCE * AIR_CONDUCTIVITY)
    return threshold


def without_air(plane: np.ndarray, least: float, greatest: float) -> np.ndarray:
    """The values of σ in a part of a plane that belong to the earth, or all if the plane has no earth.

    `least` is the whole model's, and `greatest` the whole plane's.
    """
    if greatest > CONTRAST_OF_A_PLANE_WITH_AIR * least:
        return plane[plane > SPREAD_WITHIN_AIR_OF_A_PLANE * least]
    return plane
