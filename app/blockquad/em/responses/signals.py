"""Fields in SI for any waveform, at times or as means over gates. docs/method.md derives the bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from blockquad.em.responses import windows
from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.survey.waveform import Waveform, steady_current
from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure, best_of
from blockquad.quadrature.queries import Query, Share, nearest

TYPICAL = 7j
"""A shift about as hard as an octave's contour, in its unit."""


@dataclass(frozen=True)
class Signal(Query):
    """The points are the middles of the gates. A time is a gate with no width."""

    _: KW_ONLY
    medium: UnitConversion = field()
    gates: np.ndarray
    waveform: Waveform
    rates: int = 0
    """How often the fields are differentiated in time."""
    is_secondary: bool = False
    only: tuple[int, ...] | None = None
    """With these octaves, it is one pole's part of a whole, and not yet in SI."""
    noun, plural = "time", "times"

    @cached_property
    def octaves(self) -> list[int]:
        return sorted(
            {octave for gate in self._seen for octave in gate.spectra if self.only is None or octave in self.only}
        )

    @cached_property
    def _seen(self) -> list[windows.Seen]:
        return [windows.seen(self.waveform, *gate) for gate in self.gates.tolist()]

    @property
    def needs_static(self) -> bool:
        return bool(self.steady or self.is_secondary)

    @property
    def steady(self) -> float:
        return 0.0 if self.rates else steady_current(self.waveform)

    def shifts(self) -> np.ndarray:
        return (np.append(1, windows.rules()[0]) / np.ldexp(1.0, self.octaves)[:, None]).ravel()

    def typical_shifts(self) -> np.ndarray:
        return TYPICAL / np.ldexp(1.0, [min(gate.spectra) for gate in self._seen])

    def scales(self) -> np.ndarray:
        """The changes before a gate's latest one matter less, so their lags count by half their logarithm."""
        latest = max((min(gate.spectra) for gate in self._seen), default=0)
        return TYPICAL / 2.0 ** np.minimum(self.octaves, (np.array(self.octaves) + latest) / 2)

    def is_singular(self) -> np.ndarray:
        """Where the current has not yet changed."""
        return np.array([not gate.spectra for gate in self._seen], bool)

    def check(self) -> None:
        if self.lowest:
            raise InputError("waveforms and gates take no lowest; a Maxwell operator has the lowest eigenvalue 0")

    def subset(self, which: np.ndarray) -> Signal:
        return replace(self, points=self.points[which], gates=self.gates[which])

    def shares(self, poles: Sequence[float]) -> list[Share]:
        """Each pole answers the octaves that are nearest to it, so a gate may draw on several."""
        homes, found = nearest(TYPICAL / np.ldexp(1.0, self.octaves), poles), []
        for index in np.unique(homes).tolist():
            own = tuple(np.array(self.octaves)[homes == index].tolist())
            places = np.flatnonzero([not gate.spectra.keys().isdisjoint(own) for gate in self._seen])
            found.append(Share(index, places, replace(self.subset(places), only=own)))
        return found

    def assembled(self, parts: Sequence[Enclosure], places: Sequence[np.ndarray]) -> Enclosure:
        return self.in_si(self._total(parts, places))

    def answer(self, resolvents: Enclosure) -> Enclosure:
        each = np.arange(len(resolvents.radius)).reshape(len(self.octaves), -1)
        found = [self._in_octave(octave, resolvents[at]) for octave, at in zip(self.octaves, each, strict=True)]
        total = self._total(*zip(*found, strict=True))
        return total if self.only is not None else self.in_si(total)

    def in_si(self, found: Enclosure) -> Enclosure:
        if not self.is_secondary or self.rates > 1:
            return self.medium.fields(found, self.steady)
        change, slip = np.array([(gate.current[self.rates], gate.slip[self.rates]) for gate in self._seen]).T
        return self.medium.fields(found, self.steady, self.steady + change, slip)

    def terms(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """By the finest rule but for the dense one. The answers are the real parts."""
        nodes, weights, places = windows.rules()
        units, finest = np.ldexp(1.0, self.octaves)[:, None], places[-2]
        shifts = nodes[finest] / units
        spectra = [[gate.spectra.get(octave, 0 * nodes)[finest] for octave in self.octaves] for gate in self._seen]
        weights = np.reshape(spectra, (len(self.points), *shifts.shape)) * weights[finest] / units
        return shifts.ravel(), (weights * shifts ** (order + self.rates - 1)).reshape(len(self.points), shifts.size)

    def _in_octave(self, octave: int, resolvents: Enclosure) -> tuple[Enclosure, np.ndarray]:
        """Its part of each gate that has one, and the places of those."""
        nodes, weights, rules = windows.rules()
        places, ports = np.flatnonzero([octave in gate.spectra for gate in self._seen]), resolvents.centre.shape[2]
        spectra = np.array([self._seen[at].spectra[octave] for at in places])
        masses = np.array([self._seen[at].masses[octave] for at in places])
        is_electric = self.medium.receives_e(ports)
        orders = self.rates - 1 + is_electric
        units, ceiling = np.ldexp(1.0, -octave * (1 + orders)), np.sqrt(resolvents.diagonal_bound[0])
        trials = []
        for rule, part in enumerate(rules):
            factors = (weights[part] * spectra[:, part])[:, :, None, None] * nodes[part, None, None] ** orders * units
            trial = resolvents[1:][part].summed(factors)
            defects = [[windows.defect(rule, self.rates - 1 + e - depth) for e in (0, 1)] for depth in windows.DEPTHS]
            missed = (masses @ defects)[:, is_electric.astype(int)] * units * np.outer(ceiling, ceiling[:ports])
            trials.append(trial.with_missed(missed))
        return best_of(trials), places

    def _total(self, parts: Sequence[Enclosure], places: Sequence[np.ndarray]) -> Enclosure:
        return reduce(
            Enclosure.plus, (part.among(at, len(self.points)) for part, at in zip(parts, places, strict=True))
        )


def gates_of(query: Query) -> np.ndarray | None:
    """k×2, if any of its points has a width."""
    return query.gates if isinstance(query, Signal) and np.diff(query.gates).any() else None
