"""An answer as an xarray Dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blockquad.em.responses.signals import gates_of
from blockquad.em.survey.ports import moment_of
from blockquad.errors import InputError
from blockquad.grids.ports import middle
from blockquad.quadrature.queries import Query
from blockquad.quadrature.response import Estimate


def dataset(
    query: Query, estimates: Mapping[str, Estimate], names: Sequence[str], ports: Sequence[Any], attrs: dict[str, Any]
) -> Any:
    """Each estimate gives a variable of its name and one for its bounds. `ports` are those of a grid, or none."""
    try:
        import xarray
    except ImportError:
        raise InputError("a Dataset needs the package xarray; install it with `pip install xarray`") from None

    dims, count = (query.noun, "receiver", "source"), estimates["value"].value.shape[2]
    unit = {"units": {"time": "s", "frequency": "Hz"}[query.noun]} if query.medium else {}
    coords: dict[str, Any] = {query.noun: (query.noun, query.points, unit)}
    if (gates := gates_of(query)) is not None:
        coords |= {name: ("time", ends, unit) for name, ends in zip(("open", "close"), gates.T, strict=True)}
    for role, end in (("receiver", len(names)), ("source", count)):
        coords[role] = list(names[:end])
        for axis, values in zip("xyz", np.transpose([middle(port) for port in ports[:end]]), strict=False):
            coords[f"{role}_{axis}"] = (role, values)
    if query.medium and ports:
        per_second = "/s" * getattr(query, "rates", 0)
        coords["units"] = ("receiver", [("V/m" if port.kind == "electric" else "A/m") + per_second for port in ports])
        coords["moment"] = ("source", [moment_of(port) for port in ports[:count]])
    variables = {}
    for name, estimate in estimates.items():
        variables[name] = (dims, estimate.value)
        variables["error" if name == "value" else f"{name}_error"] = (dims, estimate.entry_error)
    return xarray.Dataset(variables, coords, attrs | {"reason": estimates["value"].reason})
