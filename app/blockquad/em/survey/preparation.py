"""What a Maxwell task has beyond its columns: placed ports, the facts for SI, and which couplings it gets."""

from __future__ import annotations

from typing import Any

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ground import placed
from blockquad.em.interop.emg3d_input import ports_of
from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.survey.couplings import chosen_couplings
from blockquad.em.survey.ports import moment_of
from blockquad.errors import InputError
from blockquad.krylov.settings import WIDEST_BLOCK, Settings
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.parallel.memory import available_bytes


def surveyed(operator: Maxwell3D, ports: Any, receivers: Any) -> tuple[Any, Any, list[str]]:
    """As our own ports, on the ground where they belong; and notes on that."""
    found, notes = [], []
    for given, role in zip(ports_of(ports, receivers), ("port", "receiver"), strict=True):
        given, remarks = placed(operator, given, role) if isinstance(given, list) else (given, [])
        found.append(given)
        notes += remarks
    return found[0], found[1], notes


def medium_of(operator: Operator, everyone: list[Any]) -> UnitConversion | None:
    if not isinstance(operator, Maxwell3D) or None in everyone:
        return None
    electric, moments = np.array([port.kind == "electric" for port in everyone]), np.array([*map(moment_of, everyone)])
    return UnitConversion(operator.mu, electric, moments=None if (moments == 1).all() else moments)


def has_field_geometry(ports: Any, receivers: Any) -> bool:
    """Whether some port or receiver has a height, a current or a moment, as emg3d's sources always do."""
    everyone = [port for given in ports_of(ports, receivers) if isinstance(given, list) for port in given]
    return any(getattr(port, name, None) is not None for port in everyone for name in ("height", "current", "moment"))


def couplings_of(
    operator: Operator, ports: Columns, receivers: Columns, settings: Settings, has_field_geometry: bool
) -> Any:
    """Those that are asked for, or what "auto" stands for. Collective.

    A program may rely on "auto" for every entry between unit sources, and for the paper's F. So it leaves couplings
    out only in what is plainly a field survey, or where one block cannot be had.
    """
    has_ports = len(ports.ports) + len(receivers.ports) == ports.count + receivers.count
    may_split = isinstance(operator, Maxwell3D) and has_ports and settings.steps is None
    if settings.coupling_name not in ("auto", "all") and not may_split:
        raise InputError(
            f'couplings = "{settings.coupling_name}" needs a Maxwell problem, and a tolerance in place of steps'
        )
    if settings.coupling_name != "auto":
        return settings.couplings
    if not (isinstance(operator, Maxwell3D) and may_split) or len(settings.points("shifts")):
        return "all"
    is_field_survey = has_field_geometry or settings.secondary or settings.is_shaped or settings.keeps_bases
    is_too_wide = ports.count > WIDEST_BLOCK or 24 * operator.size * ports.count > available_bytes(operator.comm)
    if is_field_survey or is_too_wide or settings.resumes_groups:
        return chosen_couplings(operator, ports.ports, receivers.ports)
    return "all"


def note_on_width(operator: Operator, ports: Columns, receivers: Columns) -> list[str]:
    """For a run that "auto" has given every entry: how it could be faster. Collective."""
    if not (isinstance(operator, Maxwell3D) and ports.ports and receivers.ports):
        return []
    if (faster := chosen_couplings(operator, ports.ports, receivers.ports)) == "all":
        return []
    return [f'all {ports.count:,} ports are one block; couplings = "{faster}" is far faster, if that is all you need']
