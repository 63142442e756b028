"""What one gate sees of a waveform: the changes in the current, by how long ago they were.

A change in the current at the time t′ adds the step response at the *lag* τ = t − t′. So the mean field over a gate is

    ∫ g(τ)·step(τ) dτ

where the density g is the time derivative of the current, convolved with the gate: (M11) of docs/method.md. A waveform
is made of straight ramps, so g is a sum of trapezoids. This file cuts g into linear pieces. Times are in seconds.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from blockquad.em.survey.waveform import Waveform
from blockquad.errors import InputError
from blockquad.quadrature.tridiagonal import EPS

PAST_PULSES = 22
"""With the weights of `_past_weights`, so many half cycles stand for all the earlier ones of a repeated waveform."""
PAST_PULSES_ERROR = 2 / (3 + math.sqrt(8)) ** PAST_PULSES
"""They do so to within this share of the response to the latest of them."""
MOST_PULSES = 1000
"""That one gate may span. Each costs time and memory."""


class Pieces(NamedTuple):
    """The pieces of g, with one number for each in every array. A piece is linear from `start` to `end`, or a point."""

    start: np.ndarray
    end: np.ndarray
    """The least and the greatest lag."""
    width: np.ndarray
    """Kept apart from the ends, whose difference would lose its digits at a long lag."""
    at_start: np.ndarray
    at_end: np.ndarray
    """g times the width, at the two ends. So their mean is the piece's integral, for a point too."""
    integrations: np.ndarray
    """How often the step response is integrated over time before the piece weights it: 0, 1 or 2."""

    def subset(self, which: np.ndarray) -> Pieces:
        return Pieces(*(part[which] for part in self))


class _Instants(NamedTuple):
    """Each is a time as the waveform gives it, plus a whole number of half cycles. Their sum would be rounded."""

    times: np.ndarray
    half_cycles: np.ndarray


class _Ramps(NamedTuple):
    """The straight parts of a waveform, with one number for each in every array."""

    begin: _Instants
    finish: _Instants
    change: np.ndarray
    """Of the current, from one to the other."""
    half_cycle: float
    """In seconds. 0 if the waveform is not repeated."""


def pieces(waveform: Waveform, opens: float, closes: float) -> Pieces:
    """g for the mean over a gate, which may have no width. All the lags are positive."""
    sides = _trapezoid_sides(_ramps(waveform, opens, closes), opens, closes)
    has_effect = (sides.end > 0) & ((sides.at_start != 0) | (sides.at_end != 0))
    in_the_past = sides.subset(has_effect & (sides.start > 0))
    in_progress = sides.subset(has_effect & (sides.start <= 0) & (sides.width > 0))
    points = _integrated_by_parts(in_progress)
    return Pieces(*(np.concatenate(parts) for parts in zip(in_the_past, points, strict=True)))


def _trapezoid_sides(ramps: _Ramps, opens: float, closes: float) -> Pieces:
    """A ramp seen through a gate is a trapezoid in the lag. These are all the rising sides, tops and falling sides."""

    def lag(time: float, then: _Instants) -> np.ndarray:
        now = _Instants(np.full_like(then.times, time), np.zeros_like(then.half_cycles))
        lags = _elapsed(then, now, ramps.half_cycle)
        is_rounding = np.abs(lags) <= 4 * EPS * (np.abs(then.half_cycles) * ramps.half_cycle + np.abs(then.times))
        return np.where(is_rounding, 0, lags)

    top_start, top_end = np.sort([lag(opens, ramps.begin), lag(closes, ramps.finish)], axis=0)
    gate_widths = np.full(len(ramps.change), closes - opens)
    ramp_widths = _elapsed(ramps.begin, ramps.finish, ramps.half_cycle)
    side_width, longer_width = np.sort([ramp_widths, gate_widths], axis=0)
    # The whole trapezoid has the integral `change`. The two sides have this much of it together, and the top the rest.
    in_sides = np.divide(side_width, longer_width, out=np.zeros_like(longer_width), where=longer_width > 0)
    in_sides = in_sides * ramps.change
    in_top = ramps.change - in_sides
    zeros = np.zeros(len(in_top))
    return Pieces(
        start=np.concatenate([lag(opens, ramps.finish), top_start, top_end]),
        end=np.concatenate([top_start, top_end, lag(closes, ramps.begin)]),
        width=np.concatenate([side_width, longer_width - side_width, side_width]),
        at_start=np.concatenate([zeros, in_top, in_sides]),
        at_end=np.concatenate([in_sides, in_top, zeros]),
        integrations=np.zeros(3 * len(in_top), int),
    )


def _elapsed(first: _Instants, last: _Instants, half_cycle: float) -> np.ndarray:
    """The time from one to the other, rounded only once. The bounds allow only for a relative error in a lag."""
    leading_part = float(np.float32(half_cycle))  # Both parts have few enough digits that their multiples are exact.
    half_cycles = last.half_cycles - first.half_cycles
    terms = [last.times, -first.times, half_cycles * leading_part, half_cycles * (half_cycle - leading_part)]
    return np.array([math.fsum(row) for row in np.transpose(terms).tolist()])


def _integrated_by_parts(linear: Pieces) -> Pieces:
    """Points that stand for pieces which reach down to the lag 0, where no contour can follow.

    Integrating by parts twice leaves g and −g′ at the far end, times the step response integrated once and twice.
    """
    densities = linear.at_end / linear.width
    negated_slopes = (linear.at_start - linear.at_end) / linear.width**2
    weights = np.concatenate([densities, negated_slopes])
    lags = np.tile(linear.end, 2)
    integrations = np.repeat([1, 2], len(linear.end))
    return Pieces(lags, lags, np.zeros(len(lags)), weights, weights, integrations).subset(weights != 0)


def _ramps(waveform: Waveform, opens: float, closes: float) -> _Ramps:
    times = np.array(waveform.times)
    currents = np.array(waveform.currents)
    if waveform.base_frequency is None:
        unshifted = np.zeros(len(times) - 1, int)
        return _Ramps(_Instants(times[:-1], unshifted), _Instants(times[1:], unshifted), np.diff(currents), 0.0)
    return _repeated_ramps(times, currents, 0.5 / waveform.base_frequency, opens, closes)


def _repeated_ramps(times: np.ndarray, currents: np.ndarray, half_cycle: float, opens: float, closes: float) -> _Ramps:
    """Those of every half cycle that overlaps the gate, and of `PAST_PULSES` before them."""
    if closes - opens > MOST_PULSES * half_cycle:
        raise InputError(f"a gate of {closes - opens:g} s spans over {MOST_PULSES:,} half cycles of the waveform")
    # As a pulse from zero to zero, a half cycle leaves only decaying modes behind.
    pulse_start = times[0]
    pulse_end = pulse_start + half_cycle
    corners = np.r_[pulse_start, times, pulse_end, pulse_end]
    is_at_end = corners >= pulse_end  # That is exactly the start of the next pulse.
    pulse_times = np.where(is_at_end, pulse_start, corners)
    pulse_currents = np.r_[0, currents, currents[-1], 0]

    # Pulse n comes n half cycles after the one that was given.
    last_begun = math.floor((closes - pulse_start) / half_cycle)
    last_ended = math.floor((opens - pulse_end) / half_cycle)
    pulses = np.arange(last_begun, last_ended - PAST_PULSES, -1)
    signs = 1 - 2 * (pulses % 2)
    weights = np.append(np.ones(last_begun - last_ended), _past_weights()) * signs
    return _Ramps(
        begin=_Instants(np.tile(pulse_times[:-1], len(pulses)), np.add.outer(pulses, is_at_end[:-1]).ravel()),
        finish=_Instants(np.tile(pulse_times[1:], len(pulses)), np.add.outer(pulses, is_at_end[1:]).ravel()),
        change=np.outer(weights, np.diff(pulse_currents)).ravel(),
        half_cycle=half_cycle,
    )


@cache
def _past_weights() -> np.ndarray:
    """Weights c with Σ cₙ(−x)ⁿ ≈ 1/(1 + x) on [0, 1], after Cohen, Rodriguez Villegas and Zagier.

    x is the decay of a mode in one half cycle, so 1/(1 + x) is the alternating sum over all earlier ones.
    """
    n = PAST_PULSES
    terms = [n * math.comb(n + m, 2 * m) * 4**m // (n + m) for m in range(n + 1)]  # of the Chebyshev Tₙ(1 + 2x)
    return np.array([sum(terms[k + 1 :]) / sum(terms) for k in range(n)])
