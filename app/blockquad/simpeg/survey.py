"""A SimPEG survey as ports and receivers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from simpeg.electromagnetics import frequency_domain as fdem

from blockquad.em.survey.ports import ElectricDipole, Loop, MagneticDipole, wire_or_loop
from blockquad.em.survey.primary import primary
from blockquad.errors import InputError
from blockquad.grids.medium import MU0
from blockquad.simpeg.settings import is_constant

_CORNERS = 64
"""Of the polygon that stands for a circular loop."""
_RECEIVERS = {
    fdem.receivers.PointElectricField: (ElectricDipole, 1.0, False),
    fdem.receivers.PointMagneticField: (MagneticDipole, 1.0, False),
    fdem.receivers.PointMagneticFluxDensity: (MagneticDipole, MU0, False),
    fdem.receivers.PointMagneticFieldSecondary: (MagneticDipole, 1.0, True),
    fdem.receivers.PointMagneticFluxDensitySecondary: (MagneticDipole, MU0, True),
}
"""Our dipole, the factor from our field to theirs, and whether that is secondary."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A survey as ports and receivers. Datum d is Re(factors[d]·value[places][d]) + offsets[d]."""

    ports: list[Any]
    receivers: list[Any]
    frequencies: list[float]
    places: tuple[np.ndarray, ...]
    factors: np.ndarray
    offsets: np.ndarray

    def equals(self, other: Layout) -> bool:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(a == b if isinstance(a, list) else np.array_equal(a, b) for a, b in pairs)

    def keywords(self) -> dict[str, Any]:
        """Those of `reduce` that ask for these data."""
        wanted = np.zeros((len(self.receivers), len(self.ports)), bool)
        wanted[self.places[1] - len(self.ports), self.places[2]] = True
        has_coils = all(any(port.kind == "magnetic" for port in side) for side in (self.ports, self.receivers))
        return {
            "receivers": self.receivers,
            "frequencies": self.frequencies,
            "secondary": has_coils,
            "couplings": wanted,
        }


class _Distinct:
    """Ports in the order of their first use, each named for where the survey first has it."""

    def __init__(self) -> None:
        self.named: list[Any] = []
        self._indices: dict[Any, int] = {}

    def index(self, port: Any, name: str) -> int:
        if port not in self._indices:
            self._indices[port] = len(self.named)
            self.named.append(replace(port, name=name))
        return self._indices[port]


def layout_of(survey: Any) -> Layout:
    """Refuses, by name, whatever is not supported."""
    if survey is None:
        raise InputError("the simulation has no survey; set its survey to a frequency_domain.Survey")
    if type(survey) is not fdem.Survey:
        raise InputError(f"{_named(survey)} is not supported; the survey must be a frequency_domain.Survey")
    ports = _Distinct()
    receivers = _Distinct()
    frequencies = sorted({float(source.frequency) for source in survey.source_list})
    data = []
    for i, source in enumerate(survey.source_list):
        port = _port(source)
        for j, receiver in enumerate(source.receiver_list):
            for k, (dipole, factor, offset) in enumerate(_data(receiver, source, port)):
                row = receivers.index(dipole, f"source_list[{i}].receiver_list[{j}].locations[{k}]")
                column = ports.index(port, f"source_list[{i}]")
                data.append((frequencies.index(source.frequency), row, column, factor, offset))
    if not data:
        raise InputError("the survey has no receivers")
    points, rows, columns, factors, offsets = map(np.array, zip(*data, strict=True))
    places = (points, rows + len(ports.named), columns)
    return Layout(ports.named, receivers.named, frequencies, places, factors, offsets)


def _port(source: Any) -> Any:
    """With a current of 1 or unit moment, so that sources at one place share their solves."""
    kind = type(source)
    if not is_constant(getattr(source, "mu", MU0), MU0):
        raise InputError(f"a {_named(source)} has a mu other than that of free space, which is not supported")
    if kind in (fdem.sources.MagDipole, fdem.sources.MagDipole_Bfield):
        return MagneticDipole(source.location, source.orientation)
    if kind is fdem.sources.CircularLoop:
        across, along, _ = (np.array(one.direction) for one in MagneticDipole.triaxial([0, 0, 0], source.orientation))
        angles = 2 * np.pi / _CORNERS * np.arange(_CORNERS)[:, None]
        radius = source.radius * np.sqrt(angles[1] / np.sin(angles[1]))  # for the same area
        return Loop(source.location + radius * (np.cos(angles) * across + np.sin(angles) * along), current=1)
    if kind is fdem.sources.LineCurrent:
        return wire_or_loop(source.location, current=1)
    raise InputError(f"the source {_named(source)} is not supported; use MagDipole, CircularLoop or LineCurrent")


def _data(receiver: Any, source: Any, port: Any) -> list[tuple[Any, complex, float]]:
    """Each datum's dipole, factor and offset. Our magnetic couplings are secondary, so the offset is the primary."""
    if type(receiver) not in _RECEIVERS:
        raise InputError(
            f"the receiver {_named(receiver)} is not supported; use {', '.join(k.__name__ for k in _RECEIVERS)}"
        )
    if receiver.component not in ("real", "imag") or receiver.data_type != "field":
        form = f"component {receiver.component!r} and data_type {receiver.data_type!r}"
        raise InputError(f"a {_named(receiver)} with {form} is not supported; use 'real' or 'imag', and 'field'")
    kind, unit, is_secondary = _RECEIVERS[type(receiver)]
    unit *= source.moment if isinstance(port, MagneticDipole) else source.current * getattr(source, "n_turns", 1)
    # SimPEG's line currents have no primary field, so their secondary field is the whole.
    has_primary = port.kind == kind.kind == "magnetic" and receiver.component == "real"
    has_primary &= not is_secondary or isinstance(source, fdem.sources.LineCurrent)
    found = []
    for at in receiver.locations + (source.location if receiver.use_source_receiver_offset else 0):
        dipole = kind(at, receiver.orientation)
        offset = unit * primary(dipole, port, null=-1) if has_primary else 0.0
        if np.isnan(offset):
            raise InputError(f"a {_named(receiver)} at {at} lies on its source, whose field is infinite there")
        found.append((dipole, unit * (1 + 0j if receiver.component == "real" else -1j), offset))
    return found


def _named(thing: Any) -> str:
    package = type(thing).__module__.removeprefix("simpeg.").removeprefix("electromagnetics.").rpartition(".")[0]
    return f"{package}.{type(thing).__name__}".lstrip(".")
