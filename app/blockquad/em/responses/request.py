"""The points at which a model is asked, with the waveform and the kind of field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.responses.signals import Signal
from blockquad.em.survey.waveform import NAMED, Waveform
from blockquad.errors import InputError
from blockquad.quadrature.queries import KINDS, WAVEFORMS, Frequencies, Query, Shifts, Times, checked_points


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords of `reduce` and of a model's methods, which explain them."""

    shifts: ArrayLike | None = None
    times: ArrayLike | None = None
    frequencies: ArrayLike | None = None
    waveform: str | Waveform | None = None
    derivative: bool = False
    secondary: bool = False

    def __post_init__(self) -> None:
        if not (
            isinstance(self.waveform, Waveform | None)
            or (isinstance(self.waveform, str) and self.waveform in WAVEFORMS)
        ):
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
        """The inverse of `record`."""
        waveform = info.get("waveform")
        return Request(
            shifts=info.get("shifts"),
            times=info.get("gates") or info.get("times"),
            frequencies=info.get("frequencies"),
            waveform=Waveform(**waveform) if isinstance(waveform, dict) else waveform,
            derivative=info.get("derivative", False),
            secondary=info.get("secondary", False),
        )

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
        if shifts is None and times is None and frequencies is None:
            shifts, times, frequencies = self.shifts, self.times, self.frequencies
        asked = Request(
            shifts=shifts,
            times=times,
            frequencies=frequencies,
            waveform=waveform or self.waveform,
            derivative=self.derivative and waveform is None if derivative is None else derivative,
            secondary=self.secondary if secondary is None else secondary,
        )
        if (waveform or derivative) and not len(asked.points("times")):
            raise InputError("a waveform applies to times alone")
        return asked

    def record(self) -> dict[str, Any]:
        """Its part of a model's `info`."""
        waveform: Any = self.waveform or "impulse"
        derivative = self.rates > (waveform == "impulse")
        if isinstance(waveform, Waveform):
            points = {"times": list(waveform.times), "currents": list(waveform.currents)}
            waveform = points | {"base_frequency": waveform.base_frequency}
        facts = {kind: self.points(kind).tolist() for kind in KINDS} | {"waveform": waveform}
        gates = None if self.gates is None else self.gates.tolist()
        return facts | {"gates": gates, "derivative": derivative, "secondary": bool(self.secondary)}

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
        for opens, closes in gates[gates[:, 1] < gates[:, 0]][:1]:
            raise InputError(f"a gate is [open, close], but one opens at {opens:g} and closes at {closes:g}")
        return gates.astype(float)

    @property
    def rates(self) -> int:
        """How often the step's or the waveform's fields are differentiated in time."""
        is_own = isinstance(self.waveform, Waveform) and self.waveform.derivative
        return int(self.derivative or is_own) + (self.waveform in (None, "impulse"))

    @property
    def is_shaped(self) -> bool:
        """Whether the times need more than the three plain waveforms at plain times."""
        is_less_primary = self.secondary and self.waveform == "on"
        return isinstance(self.waveform, Waveform) or self.gates is not None or bool(self.derivative or is_less_primary)

    def points(self, name: str) -> np.ndarray:
        """The "shifts", "times" or "frequencies". A gate counts by its middle."""
        given = getattr(self, name)
        if name == "times" and (gates := self.gates) is not None:
            return gates.mean(axis=1)
        is_signed = name == "times" and isinstance(self.waveform, Waveform)
        return checked_points(() if given is None else given, name, real=name != "shifts", signed=is_signed)

    def queries(self, medium: UnitConversion | None) -> list[Query]:
        """One for each kind that has points. Without a Maxwell `medium`, a frequency f stands for the shift 2πif."""
        if self.secondary and medium is None:
            raise InputError("secondary needs a Maxwell problem")
        if self.secondary and medium is not None and medium.electric.all():
            raise InputError("secondary applies to magnetic ports, and there is none")
        frequencies = Frequencies(self.points("frequencies"), medium, bool(self.secondary))
        return [one for one in (Shifts(self.points("shifts")), self._times(medium), frequencies) if len(one.points)]

    def _times(self, medium: UnitConversion | None) -> Query:
        times, gates, waveform = self.points("times"), self.gates, self.waveform or "impulse"
        if isinstance(waveform, str) and not self.is_shaped:
            return Times(times, medium, waveform)
        if medium is None:
            raise InputError("a waveform, gates and derivative need a Maxwell problem")
        gates = np.column_stack([times, times]) if gates is None else gates
        waveform = NAMED[waveform] if isinstance(waveform, str) else waveform
        return Signal(
            times, medium=medium, gates=gates, waveform=waveform, rates=self.rates, is_secondary=bool(self.secondary)
        )
