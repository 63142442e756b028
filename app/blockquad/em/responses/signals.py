"""Fields in SI for any waveform, at times or as means over gates.

A gate's value is the step response integrated against a weight over the lags τ, the times since the current changed.
The lags are cut into octaves [2ᵏ, 2ᵏ⁺¹), and one contour serves a whole octave. windows.py gives each gate's weights on
those contours. docs/method.md, "Waveforms and gates", derives the bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, reduce

import numpy as np

from blockquad.em.responses import windows
from blockquad.em.responses.queries import FieldQuery
from blockquad.em.survey.waveform import Waveform, steady_current
from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure, best_of
from blockquad.quadrature.queries import Limits, Query, Share, nearest_poles

TYPICAL_FOR_AN_OCTAVE = 7j
"""The octave k is about as hard as the shift of this over 2ᵏ."""


@dataclass(frozen=True)
class Signal(FieldQuery):
    """The points are the middles of the gates. A time is a gate with no width."""

    _: KW_ONLY
    gates: np.ndarray
    """Points × 2: when each opens and closes."""
    waveform: Waveform
    derivatives: int = 0
    """How often the waveform's fields are differentiated in time."""
    is_secondary: bool = False
    only_octaves: tuple[int, ...] | None = None
    """If given, this is one pole's part of a whole, and its answer is not yet in SI."""
    noun = "time"
    plural = "times"
    is_transient = True

    @cached_property
    def _windows(self) -> list[windows.GateIntegrals]:
        """What each gate sees of the waveform. Its `spectra` has an item for each octave that it draws on."""
        return [windows.gate_integrals(self.waveform, opens, closes) for opens, closes in self.gates.tolist()]

    @cached_property
    def octaves(self) -> list[int]:
        octaves = {octave for window in self._windows for octave in window.spectra}
        if self.only_octaves is not None:
            octaves &= set(self.only_octaves)
        return sorted(octaves)

    @property
    def time_derivatives(self) -> int:
        return self.derivatives

    @property
    def dc_current(self) -> float:
        return 0.0 if self.derivatives else steady_current(self.waveform)

    @property
    def needs_dc_field(self) -> bool:
        return bool(self.dc_current or self.is_secondary)

    def shifts(self) -> np.ndarray:
        """For each octave k: 1/2ᵏ, which bounds the rules' own error, and then the nodes of each rule."""
        nodes, _, _ = windows.rules()
        return (np.append(1, nodes) / np.ldexp(1.0, self.octaves)[:, None]).ravel()

    def answer(self, resolvents: Enclosure) -> Enclosure:
        by_octave = np.arange(len(resolvents.radius)).reshape(len(self.octaves), -1)
        places = [self._gates_in(octave) for octave in self.octaves]
        parts = [
            self._part_from(octave, resolvents[shifts], gates)
            for octave, shifts, gates in zip(self.octaves, by_octave, places, strict=True)
        ]
        total = self._sum(parts, places)
        return self._in_si(total) if self.only_octaves is None else total

    def subset(self, which: np.ndarray) -> Signal:
        return replace(self, points=self.points[which], gates=self.gates[which])

    def check(self) -> None:
        if self.lowest:
            raise InputError("waveforms and gates take no lowest; a Maxwell operator has the lowest eigenvalue 0")

    def typical_shifts(self) -> np.ndarray:
        """By each gate's shortest lag."""
        return TYPICAL_FOR_AN_OCTAVE / np.ldexp(1.0, [min(window.spectra) for window in self._windows])

    def scales(self) -> np.ndarray:
        """Lags beyond the last gate's shortest matter less, so their excess counts by half its logarithm."""
        latest = max((min(window.spectra) for window in self._windows), default=0)
        octaves = np.array(self.octaves)
        return TYPICAL_FOR_AN_OCTAVE / 2.0 ** np.minimum(octaves, (octaves + latest) / 2)

    def shares(self, poles: Sequence[float]) -> list[Share]:
        """Each pole answers the octaves that are nearest to it, so a gate may draw on several poles."""
        nearest = nearest_poles(TYPICAL_FOR_AN_OCTAVE / np.ldexp(1.0, self.octaves), poles)
        shares = []
        for pole in np.unique(nearest).tolist():
            octaves = tuple(np.array(self.octaves)[nearest == pole].tolist())
            places = np.flatnonzero([not window.spectra.keys().isdisjoint(octaves) for window in self._windows])
            shares.append(Share(pole, places, replace(self.subset(places), only_octaves=octaves)))
        return shares

    def assembled(self, parts: Sequence[Enclosure], places: Sequence[np.ndarray]) -> Enclosure:
        return self._in_si(self._sum(parts, places))

    def is_singular(self) -> np.ndarray:
        """The gates before which the current has not changed."""
        return np.array([not window.spectra for window in self._windows], bool)

    def at_singular_points(self, limits: Limits) -> Enclosure:
        return self._in_si(limits.zero)

    def terms(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """By the finest rule but for the dense one, which is the last."""
        nodes, node_weights, rules = windows.rules()
        rule = rules[-2]
        lags = np.ldexp(1.0, self.octaves)[:, None]
        shifts = nodes[rule] / lags
        nothing = np.zeros_like(nodes)
        spectra = [[window.spectra.get(octave, nothing)[rule] for octave in self.octaves] for window in self._windows]
        weights = np.reshape(spectra, (len(self.points), *shifts.shape)) * node_weights[rule] / lags
        weights = weights * shifts ** (order + self.derivatives - 1)
        return shifts.ravel(), weights.reshape(len(self.points), shifts.size)

    def _gates_in(self, octave: int) -> np.ndarray:
        return np.flatnonzero([octave in window.spectra for window in self._windows])

    def _part_from(self, octave: int, resolvents: Enclosure, gates: np.ndarray) -> Enclosure:
        """What this octave adds to these gates, by the best of the rules."""
        nodes, node_weights, rules = windows.rules()
        ports = resolvents.centre.shape[2]
        spectra = np.array([self._windows[gate].spectra[octave] for gate in gates])
        masses = np.array([self._windows[gate].masses[octave] for gate in gates])
        receives_e = self.conversion.receives_e(ports)
        magnetic_order = self.derivatives - 1  # The step response is the integral of exp(−tA).
        orders = magnetic_order + receives_e
        lag_factors = np.ldexp(1.0, -octave * (1 + orders))
        roots = np.sqrt(resolvents.diagonal_bound[0])
        trials = []
        for number, rule in enumerate(rules):
            weights = (node_weights[rule] * spectra[:, rule])[:, :, None, None]
            trial = resolvents[1:][rule].summed(weights * nodes[rule, None, None] ** orders * lag_factors)
            defects = [
                [windows.defect(number, order - depth) for order in (magnetic_order, magnetic_order + 1)]
                for depth in windows.INTEGRATIONS
            ]
            rule_error = (masses @ defects)[:, receives_e.astype(int)] * lag_factors * np.outer(roots, roots[:ports])
            trials.append(trial.with_rule_error(rule_error))
        return best_of(trials)

    def _sum(self, parts: Sequence[Enclosure], places: Sequence[np.ndarray]) -> Enclosure:
        padded = (part.among(gates, len(self.points)) for part, gates in zip(parts, places, strict=True))
        return reduce(Enclosure.plus, padded)

    def _in_si(self, response: Enclosure) -> Enclosure:
        """The primary field follows the current, whose second derivative is zero between its corners."""
        if not self.is_secondary or self.derivatives > 1:
            return self.conversion.fields(response, self.dc_current)
        changes = np.array([window.current[self.derivatives] for window in self._windows])
        errors = np.array([window.current_rounding[self.derivatives] for window in self._windows])
        return self.conversion.fields(response, self.dc_current, self.dc_current + changes, errors)


def gates_of(query: Query) -> np.ndarray | None:
    """Points × 2, if any of the query's points has a width."""
    if isinstance(query, Signal) and np.diff(query.gates).any():
        return query.gates
    return None
