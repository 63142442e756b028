"""What a Maxwell task has beyond its columns: placed ports, the facts for SI, and which couplings it gets."""

from __future__ import annotations

from typing import Any

import numpy as np

from blockquad.errors import InputError
from blockquad.krylov.couplings import chosen_couplings
from blockquad.krylov.settings import Settings
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.grids.emg3d_input import ports_of
from blockquad.operators.grids.ground import placed
from blockquad.operators.grids.maxwell import Maxwell3D
from blockquad.operators.grids.ports import moment_of
from blockquad.quadrature.electromagnetics import Electromagnetics


def surveyed(operator: Maxwell3D, ports: Any, receivers: Any) -> tuple[Any, Any, list[str]]:
    """As our own ports, on the ground where they belong; and notes on that."""
    found, notes = [], []
    for given, role in zip(ports_of(ports, receivers), ("port", "receiver"), strict=True):
        given, remarks = placed(operator, given, role) if isinstance(given, list) else (given, [])
        found.append(given)
        notes += remarks
    return found[0], found[1], notes


def medium_of(operator: Operator, everyone: list[Any]) -> Electromagnetics | None:
    if not isinstance(operator, Maxwell3D) or None in everyone:
        return None
    electric, moments = np.array([port.kind == "electric" for port in everyone]), np.array([*map(moment_of, everyone)])
    return Electromagnetics(operator.mu, electric, moments=None if (moments == 1).all() else moments)


def couplings_of(operator: Operator, ports: Columns, receivers: Columns, settings: Settings, is_survey: bool) -> Any:
    """Shifts and a number of steps belong to the paper's F, which has all its entries."""
    is_survey = is_survey and settings.steps is None
    if settings.coupling_name not in ("auto", "all") and not is_survey:
        raise InputError(
            f'couplings = "{settings.coupling_name}" needs a Maxwell problem, and a tolerance in place of steps'
        )
    if settings.coupling_name != "auto":
        return settings.couplings
    if not (isinstance(operator, Maxwell3D) and is_survey) or len(settings.points("shifts")):
        return "all"
    return chosen_couplings(operator, ports.ports, receivers.ports)
