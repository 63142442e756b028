"""Secondary fields in parts per million of the primary field, as airborne systems and conductivity meters give them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blockquad.em.survey.primary import PRIMARY_ERROR, reference_field
from blockquad.errors import InputError
from blockquad.quadrature.response import Estimate, norms


def in_ppm(secondary: Estimate, ports: Sequence[Any]) -> Estimate:
    """`ports` are the sources and then the receivers. An entry that is not between two separate coils is NaN."""
    if not ports:
        raise InputError("ppm needs the positions of the coils, which this file does not hold; run again")
    _, rows, columns = secondary.value.shape
    is_coil = np.array([port.kind == "magnetic" for port in ports])
    is_computed = ~np.isnan(secondary.value[0])
    factors = np.full((rows, columns), np.nan)
    for row, column in np.argwhere(np.outer(is_coil, is_coil[:columns]) & is_computed):
        factors[row, column] = 1e6 / reference_field(ports[row], ports[column])

    value = secondary.value * factors
    errors = secondary.entry_error * np.abs(factors) + PRIMARY_ERROR * np.abs(value)
    reason = secondary.reason
    if not reason and np.isnan(factors).any():
        reason = "the entries that are NaN have no primary field"
    return Estimate(value, norms(errors), np.where(np.isnan(factors), np.inf, errors), reason)
