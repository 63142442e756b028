"""The queries of a Maxwell problem whose answers are fields in SI: at frequencies, and after an impulse or a switch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from blockquad.em.responses.conversion import UnitConversion
from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.group import Group
from blockquad.quadrature.queries import Frequencies, Limits, Query, Shifts, Times

WAVEFORMS = ("impulse", "on", "off")
SINGULAR_AT_ZERO = (
    "a Maxwell operator is singular, so s = 0 lies on (-inf, 0] among its poles; f = 0 gives the steady fields"
)


@dataclass(frozen=True)
class FieldQuery(Query):
    """Its answers are H in A/m and E in V/m, and its fields are E."""

    conversion: UnitConversion = field(kw_only=True)

    @property
    def dc_current(self) -> float:
        """The current that has flowed for ever before a transient, in multiples of each source's own."""
        return 0.0

    @property
    def needs_dc_field(self) -> bool:
        return bool(self.dc_current)

    @property
    def time_derivatives(self) -> int:
        """How often the fields are differentiated in time, so that their units are per second or per second squared."""
        return 0

    def within(self, group: Group) -> FieldQuery:
        return replace(self, conversion=self.conversion.within(group))

    def field_coordinates(self, solve: Callable[[complex], np.ndarray]) -> np.ndarray:
        coordinates = self.summed_solutions(solve, order=1)
        return self.conversion.field_factors(coordinates.shape[2]) * coordinates


@dataclass(frozen=True)
class FieldsAtFrequencies(FieldQuery, Frequencies):
    """At frequencies in Hz, for the time factor exp(+iωt)."""

    is_secondary: bool = False
    """Whether the couplings between coils are less those of free space."""

    @property
    def needs_dc_field(self) -> bool:
        return self.is_secondary or not self.points.all()

    def answer(self, resolvents: Enclosure) -> Enclosure:
        receives_e = self.conversion.receives_e(resolvents.centre.shape[2])
        times_s = resolvents.scaled(np.where(receives_e, self.shifts()[:, None, None], 1))
        return self.conversion.fields(times_s, primary_current=float(self.is_secondary))

    def at_singular_points(self, limits: Limits) -> Enclosure:
        complex_zero = limits.zero.scaled(np.array(1 + 0j))
        return self.conversion.fields(complex_zero, dc_current=1.0, primary_current=float(self.is_secondary))


@dataclass(frozen=True)
class FieldsAtTimes(FieldQuery, Times):
    """At times in seconds after an impulse, a switch-on or a switch-off.

    The switch-on is the integral of the impulse response, and the switch-off is the DC field less that. `Signal` could
    answer these too, but it has no value for the instant after a switch, and its contours need other poles.
    """

    waveform: str = "impulse"

    @property
    def dc_current(self) -> float:
        return 1.0 if self.waveform == "off" else 0.0

    @property
    def time_derivatives(self) -> int:
        return 1 if self.waveform == "impulse" else 0

    def derivative_orders(self, ports: int) -> np.ndarray:
        """An electric field has the factor s, which is one more derivative."""
        return self.conversion.receives_e(ports).astype(int) + self.time_derivatives - 1

    def answer(self, resolvents: Enclosure) -> Enclosure:
        return self._in_si(super().answer(resolvents))

    def check_singular_points(self, ports: int) -> None:
        if self.is_singular().any() and self.derivative_orders(ports).max() > 0:
            raise InputError(
                'at t = 0 an impulse gives an infinite electric field; the waveforms "on" and "off" do not'
            )

    def at_singular_points(self, limits: Limits) -> Enclosure:
        return self._in_si(super().at_singular_points(limits))

    def terms(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        shifts, weights = super().terms(order + self.time_derivatives - 1)
        return shifts, -weights if self.waveform == "off" else weights

    def _in_si(self, response: Enclosure) -> Enclosure:
        if self.waveform == "off":
            return self.conversion.fields(response.scaled(np.array(-1.0)), self.dc_current)
        return self.conversion.fields(response)


@dataclass(frozen=True)
class MaxwellShifts(Shifts):
    """The paper's F(s), with no conversion. Only its message for s = 0 differs from a matrix's."""

    def at_singular_points(self, limits: Limits) -> Enclosure:
        raise InputError(SINGULAR_AT_ZERO)


def conversion_of(query: Query) -> UnitConversion | None:
    """None if its answers are not fields in SI."""
    return query.conversion if isinstance(query, FieldQuery) else None


def dc_current_of(query: Query) -> float:
    return query.dc_current if isinstance(query, FieldQuery) else 0.0


def needs_dc_field(query: Query) -> bool:
    return isinstance(query, FieldQuery) and query.needs_dc_field
