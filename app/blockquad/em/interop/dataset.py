"""An answer as an xarray Dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blockquad.em.responses.queries import FieldQuery
from blockquad.em.responses.signals import gates_of
from blockquad.em.survey.ports import moment_of
from blockquad.errors import InputError
from blockquad.grids.ports import middle
from blockquad.quadrature.queries import Query
from blockquad.quadrature.response import Estimate

_POINT_UNITS = {"time": "s", "frequency": "Hz"}
_FIELD_UNITS = {"electric": "V/m", "magnetic": "A/m"}


def dataset(
    query: Query, estimates: Mapping[str, Estimate], names: Sequence[str], ports: Sequence[Any], attrs: dict[str, Any]
) -> Any:
    """Each estimate gives a variable of its name and one for its bounds. `ports` are those of a grid, or none."""
    try:
        import xarray
    except ImportError:
        raise InputError("a Dataset needs the package xarray; install it with `pip install xarray`") from None

    dimensions = (query.noun, "receiver", "source")
    variables = {}
    for name, estimate in estimates.items():
        variables[name] = (dimensions, estimate.value)
        variables["error" if name == "value" else f"{name}_error"] = (dimensions, estimate.entry_error)
    sources = estimates["value"].value.shape[2]
    coordinates = _of_points(query) | _of_ports("receiver", names, ports)
    coordinates |= _of_ports("source", names[:sources], ports[:sources])
    if isinstance(query, FieldQuery) and ports:
        per_second = "/s" * query.time_derivatives
        coordinates["units"] = ("receiver", [_FIELD_UNITS[port.kind] + per_second for port in ports])
        coordinates["moment"] = ("source", [moment_of(port) for port in ports[:sources]])
    return xarray.Dataset(variables, coordinates, attrs | {"reason": estimates["value"].reason})


def _of_points(query: Query) -> dict[str, Any]:
    units = {"units": _POINT_UNITS[query.noun]} if isinstance(query, FieldQuery) else {}
    coordinates = {query.noun: (query.noun, query.points, units)}
    if (gates := gates_of(query)) is not None:
        coordinates["open"] = ("time", gates[:, 0], units)
        coordinates["close"] = ("time", gates[:, 1], units)
    return coordinates


def _of_ports(role: str, names: Sequence[str], ports: Sequence[Any]) -> dict[str, Any]:
    coordinates: dict[str, Any] = {role: list(names)}
    positions = np.array([middle(port) for port in ports])
    for axis, values in zip("xyz", positions.T, strict=False):
        coordinates[f"{role}_{axis}"] = (role, values)
    return coordinates
