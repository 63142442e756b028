"""Put a survey's sources and receivers where they belong on a Maxwell operator's grid."""

from __future__ import annotations

from typing import Any, NamedTuple

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ground import placed
from blockquad.em.interop.emg3d_input import ports_of


class PlacedSurvey(NamedTuple):
    """Ports and receivers that were given as numbers stay as they are."""

    ports: Any
    receivers: Any
    notes: list[str]
    has_field_geometry: bool
    """Whether some port or receiver came with a height, a current or a moment, as emg3d's sources always do."""


def place_survey(operator: Maxwell3D, ports: Any, receivers: Any) -> PlacedSurvey:
    """As our own kinds of port, with heights and electrodes resolved against the ground. Collective."""
    results = []
    notes = []
    has_field_geometry = False
    for given, role in zip(ports_of(ports, receivers), ("port", "receiver"), strict=True):
        if not isinstance(given, list):
            results.append(given)
            continue
        has_field_geometry |= any(_has_field_geometry(port) for port in given)
        on_grid, remarks = placed(operator, given, role)
        results.append(on_grid)
        notes += remarks
    return PlacedSurvey(results[0], results[1], notes, has_field_geometry)


def _has_field_geometry(port: Any) -> bool:
    return any(getattr(port, name, None) is not None for name in ("height", "current", "moment"))
