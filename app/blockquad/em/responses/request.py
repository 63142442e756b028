"""An evaluation request: the points that a user asks for, with the waveform and the kind of field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.responses.queries import WAVEFORMS, FieldsAtFrequencies, FieldsAtTimes, MaxwellShifts
from blockquad.em.responses.signals import Signal
from blockquad.em.survey.waveform import NAMED, Waveform
from blockquad.errors import InputError, warn
from blockquad.quadrature.points import KINDS, checked_points
from blockquad.quadrature.queries import Frequencies, Query, Shifts, Times


@dataclass(frozen=True, kw_only=True)
class Request:
    """The fields are keywords of `reduce`, which explains them."""

    shifts: ArrayLike | None = None
    times: ArrayLike | None = None
    frequencies: ArrayLike | None = None
    waveform: str | Waveform | None = None
    derivative: bool = False
    secondary: bool = False

    def __post_init__(self) -> None:
        is_named = isinstance(self.waveform, str) and self.waveform in WAVEFORMS
        if not (is_named or isinstance(self.waveform, Waveform | None)):
            raise InputError(
                f"the waveform must be one of {', '.join(WAVEFORMS)}, or a Waveform, not {self.waveform!r}"
            )
        for name in ("derivative", "secondary"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}")
        for kind in KINDS:
            self.points(kind)

    @classmethod
    def recorded(cls, info: Mapping[str, Any]) -> Request:
        """That of the run with this `info`: the inverse of `facts`."""
        waveform = info.get("waveform")
        return cls(
            shifts=info.get("shifts"),
            times=info.get("gates") or info.get("times"),
            frequencies=info.get("frequencies"),
            waveform=Waveform(**waveform) if isinstance(waveform, dict) else waveform,
            derivative=info.get("derivative", False),
            secondary=info.get("secondary", False),
        )

    def facts(self) -> dict[str, Any]:
        """Its part of a model's `info`."""
        waveform: Any = self.waveform or "impulse"
        if isinstance(waveform, Waveform):
            waveform = {
                "times": list(waveform.times),
                "currents": list(waveform.currents),
                "base_frequency": waveform.base_frequency,
            }
        return {
            **{kind: self.points(kind).tolist() for kind in KINDS},
            "waveform": waveform,
            "gates": None if self.gates is None else self.gates.tolist(),
            "derivative": self._is_differentiated,
            "secondary": bool(self.secondary),
        }

    def changed(
        self,
        *,
        shifts: ArrayLike | None = None,
        times: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        waveform: str | Waveform | None = None,
        derivative: bool | None = None,
        secondary: bool | None = None,
    ) -> Request:
        """With whatever is not None. Any points replace all of its own, and a waveform replaces its derivative too."""
        keeps_points = shifts is None and times is None and frequencies is None
        own_derivative = self.derivative and waveform is None
        request = Request(
            shifts=self.shifts if keeps_points else shifts,
            times=self.times if keeps_points else times,
            frequencies=self.frequencies if keeps_points else frequencies,
            waveform=waveform or self.waveform,
            derivative=own_derivative if derivative is None else derivative,
            secondary=self.secondary if secondary is None else secondary,
        )
        if (waveform or derivative) and not len(request.points("times")):
            raise InputError("a waveform applies to times alone")
        return request

    def points(self, kind: str) -> np.ndarray:
        """The "shifts", "times" or "frequencies". A gate counts by its middle."""
        if kind == "times" and (gates := self.gates) is not None:
            return gates.mean(axis=1)
        given = getattr(self, kind)
        may_be_negative = kind == "times" and isinstance(self.waveform, Waveform)
        return checked_points(() if given is None else given, kind, real=kind != "shifts", signed=may_be_negative)

    @property
    def has_points(self) -> bool:
        return any(len(self.points(kind)) for kind in KINDS)

    @property
    def gates(self) -> np.ndarray | None:
        """k×2, if the times are gates."""
        try:
            gates = np.asarray(self.times)
        except ValueError:
            raise InputError("times must be a list of numbers, or of gates [open, close]") from None
        if gates.ndim < 2:
            return None
        if gates.shape[1:] != (2,) or gates.dtype.kind not in "iuf":
            raise InputError(f"times must be a flat list, or gates [open, close], not an array of shape {gates.shape}")
        checked_points(np.abs(gates).ravel(), "gates", real=True)
        is_reversed = gates[:, 1] < gates[:, 0]
        if is_reversed.any():
            opens, closes = gates[is_reversed][0]
            raise InputError(f"a gate is [open, close], but one opens at {opens:g} and closes at {closes:g}")
        return gates.astype(float)

    @property
    def time_derivatives(self) -> int:
        """How often the fields of the waveform are differentiated. An impulse is the derivative of a switch-on."""
        return int(self._is_differentiated) + int(self.waveform in (None, "impulse"))

    @property
    def needs_signal(self) -> bool:
        """Whether the times ask for more than the fields of an impulse or a switch, at instants."""
        if isinstance(self.waveform, Waveform) or self.gates is not None or self.derivative:
            return True
        return bool(self.secondary) and self.waveform == "on"  # The current still flows, and has a primary field.

    def queries(self, conversion: UnitConversion | None) -> list[Query]:
        """One for each kind that has points. With the `conversion` of a Maxwell problem they give fields in SI."""
        queries = self._matrix_queries() if conversion is None else self._maxwell_queries(conversion)
        return [query for query in queries if len(query.points)]

    def warn_unless_impulse(self, derivative: bool, remedy: str) -> None:
        """For a caller who gets the impulse response, or its derivative, by default after a run for this request."""
        is_switch_on = self.waveform in (None, "impulse", "on")
        if is_switch_on and self.time_derivatives in (1, 1 + derivative):
            return
        name = "a Waveform" if isinstance(self.waveform, Waveform) else f'the waveform "{self.waveform or "impulse"}"'
        if self.derivative:
            name += " and its derivative"
        warn(f"this is the impulse response, but the run had {name}; {remedy} that you mean")

    @property
    def _is_differentiated(self) -> bool:
        return bool(self.derivative or (isinstance(self.waveform, Waveform) and self.waveform.derivative))

    def _matrix_queries(self) -> list[Query]:
        if self.secondary:
            raise InputError("secondary needs a Maxwell problem")
        if self.needs_signal:
            raise InputError("a waveform, gates and derivative need a Maxwell problem")
        if self.waveform not in (None, "impulse"):
            raise InputError(f"the waveform {self.waveform!r} needs a Maxwell problem")
        return [Shifts(self.points("shifts")), Times(self.points("times")), Frequencies(self.points("frequencies"))]

    def _maxwell_queries(self, conversion: UnitConversion) -> list[Query]:
        if self.secondary and conversion.electric.all():
            raise InputError("secondary applies to magnetic ports, and there is none")
        return [
            MaxwellShifts(self.points("shifts")),
            self._transient(conversion),
            FieldsAtFrequencies(self.points("frequencies"), is_secondary=bool(self.secondary), conversion=conversion),
        ]

    def _transient(self, conversion: UnitConversion) -> Query:
        times = self.points("times")
        waveform = self.waveform or "impulse"
        if isinstance(waveform, str) and not self.needs_signal:
            return FieldsAtTimes(times, waveform=waveform, conversion=conversion)
        return Signal(
            times,
            conversion=conversion,
            gates=np.column_stack([times, times]) if self.gates is None else self.gates,
            waveform=NAMED[waveform] if isinstance(waveform, str) else waveform,
            derivatives=self.time_derivatives,
            is_secondary=bool(self.secondary),
        )
