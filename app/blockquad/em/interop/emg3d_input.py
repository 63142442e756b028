"""emg3d's models, sources and receivers as ours. They are told by their classes' names, so emg3d is never imported."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from blockquad.em.survey.ports import Dipole, ElectricDipole, Loop, MagneticDipole, Wire, wire_or_loop
from blockquad.errors import InputError
from blockquad.grids.grid import Grid
from blockquad.grids.medium import Medium
from blockquad.grids.ports import Point
from blockquad.grids.regrid import volume_average


def is_model(given: Any) -> bool:
    return _is(given, "Model")


def is_survey(given: Any) -> bool:
    return _is(given, "Survey")


def earth(model: Any, mesh: Any, mu: float) -> tuple[Grid, Medium, float]:
    """The grid, the medium and the permeability of a Model with any mapping, on `mesh` or else on its own grid."""
    if model.epsilon_r is not None:
        raise InputError("the emg3d Model has an epsilon_r, but there are no displacement currents here; leave it out")
    if model.mu_r is not None and np.ptp(model.mu_r) > 0:
        raise InputError("the emg3d Model's mu_r differs between cells, but the permeability must be uniform")
    model_grid = Grid.of(model.grid)
    grid = model_grid if mesh is None else Grid.of(mesh)

    def conductivity(values: Any) -> np.ndarray:
        return volume_average(model.map.backward(np.asarray(values)), model_grid, grid)

    along_x = conductivity(model.property_x)
    others = [
        along_x if values is None or values is model.property_x else conductivity(values)
        for values in (model.property_y, model.property_z)
    ]
    is_isotropic = all(values is along_x for values in others)
    relative_mu = 1.0 if model.mu_r is None else float(np.max(model.mu_r))
    return grid, Medium([along_x] if is_isotropic else [along_x, *others]), mu * relative_mu


def ports_of(sources: Any, receivers: Any) -> tuple[Any, Any]:
    """As lists of our ports. Each may be given as a list, as a dict by name, or alone. Anything else passes."""
    named_sources = _named(sources)
    named_receivers = _named(receivers)
    if named_sources is not None:
        if any(_is_relative(source) for _, source in named_sources):
            raise InputError("a relative receiver of emg3d has no place of its own as a port; give it in receivers")
        sources = [_port(source, name) for name, source in named_sources]
    if named_receivers is not None:
        receivers = []
        for index, (name, receiver) in enumerate(named_receivers):
            if _is_relative(receiver):
                receivers += _beside_each_source(receiver, name or f"R{index}", named_sources)
            else:
                receivers.append(_port(receiver, name))
    return sources, receivers


def _is_relative(given: Any) -> bool:
    """Whether it is a receiver that moves with the source."""
    return _is(given, "Receiver") and bool(given.relative)


def _beside_each_source(receiver: Any, name: str, sources: list[tuple[str | None, Any]] | None) -> list[Any]:
    if sources is None or not all(_is(source, "Source") for _, source in sources):
        raise InputError("a relative receiver of emg3d needs its sources too")
    return [
        replace(_port(receiver, f"{name} of {source_name or index}"), at=receiver.center_abs(source))
        for index, (source_name, source) in enumerate(sources)
    ]


def _is(given: Any, name: str) -> bool:
    return any(kind.__name__ == name and kind.__module__.startswith("emg3d") for kind in type(given).__mro__)


def _named(given: Any) -> list[tuple[str | None, Any]] | None:
    if isinstance(given, Mapping):
        return [(str(name), port) for name, port in given.items()]
    if isinstance(given, list | tuple):
        return [(None, port) for port in given]
    return [(None, given)] if _is(given, "Wire") or isinstance(given, Point | Dipole | Wire | Loop) else None


def _port(given: Any, name: str | None) -> Any:
    if not _is(given, "Wire"):
        return replace(given, name=name) if name and hasattr(given, "kind") else given
    strength = getattr(given, "strength", None)
    if np.imag(strength or 0):
        raise InputError(f"the strength of an emg3d source must be real, not {strength}; scale the result instead")
    strength = None if strength is None else float(np.real(strength))
    if _is(given, "Point"):
        dipole = MagneticDipole if given.xtype == "magnetic" else ElectricDipole
        return dipole(given.center, [given.azimuth, given.elevation], name=name, moment=strength)
    return wire_or_loop(given.points, name=name, current=strength)
