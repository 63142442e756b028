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
    x, y, z = model.property_x, model.property_y, model.property_z
    own = Grid.of(model.grid)
    grid = own if mesh is None else Grid.of(mesh)
    sigmas = {
        id(part): volume_average(model.map.backward(np.asarray(part)), own, grid)
        for part in (x, y, z)
        if part is not None
    }
    medium = Medium([sigmas[id(x if part is None else part)] for part in ((x,) if len(sigmas) == 1 else (x, y, z))])
    return grid, medium, mu * (1.0 if model.mu_r is None else float(np.max(model.mu_r)))


def ports_of(sources: Any, receivers: Any) -> tuple[Any, Any]:
    """Each may be a list, a dict by name, or one. A relative receiver becomes one for each source. Others pass."""
    theirs, listeners = _named(sources), _named(receivers)
    if theirs is not None:
        if any(_is(source, "Receiver") and source.relative for _, source in theirs):
            raise InputError("a relative receiver of emg3d has no place of its own as a port; give it in receivers")
        sources = [_port(source, name) for name, source in theirs]
    if listeners is not None:
        receivers = []
        for index, (name, receiver) in enumerate(listeners):
            if not (_is(receiver, "Receiver") and receiver.relative):
                receivers.append(_port(receiver, name))
            elif theirs is None or not all(_is(source, "Source") for _, source in theirs):
                raise InputError("a relative receiver of emg3d needs its sources too")
            else:
                for place, (own, source) in enumerate(theirs):
                    port = _port(receiver, f"{name or f'R{index}'} of {own or place}")
                    receivers.append(replace(port, at=receiver.center_abs(source)))
    return sources, receivers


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
