"""A transmitter's current, and what a gate sees of it: the changes in the current, by how long ago they were."""

from __future__ import annotations

import math
import reprlib
from dataclasses import KW_ONLY, dataclass
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.tridiagonal import EPS

PAST_PULSES = 22
UNSUMMED = 2 / (3 + math.sqrt(8)) ** PAST_PULSES
"""With the weights of `_fading`, so many pulses stand for all earlier ones to within this share of the latest."""
MOST_PULSES = 1000


@dataclass(frozen=True)
class Waveform:
    """A current that runs straight from each of these points to the next, and is constant before and after them.

    times: in seconds, ascending, on the clock of the gates. One that is given twice makes a jump.
    currents: in multiples of each source's own.
    derivative: give the rates dH/dt and dE/dt in place of H and E.
    base_frequency: in Hz. The points are then a half cycle, which has always repeated with alternating sign.
    """

    times: Any
    currents: Any
    _: KW_ONLY
    derivative: bool = False
    base_frequency: float | None = None

    def __post_init__(self) -> None:
        times, currents = _numbers(self.times, "times"), _numbers(self.currents, "currents")
        if len(times) != len(currents) or len(times) < 2:
            raise InputError(
                f"a waveform needs a current for each of two or more times, not {len(currents)} for {len(times)}"
            )
        for at in np.flatnonzero(np.diff(times) < 0)[:1]:
            raise InputError(f"a waveform's times must ascend, but {times[at + 1]:g} follows {times[at]:g}")
        if not currents.any():
            raise InputError("the waveform's currents are all zero")
        if not isinstance(self.derivative, bool | np.bool_):
            raise InputError(f"derivative must be true or false, not {self.derivative!r}")
        if (hertz := self.base_frequency) is not None:
            if isinstance(hertz, bool) or not isinstance(hertz, Real) or not 1e-30 < hertz < 1e30:
                raise InputError(f"base_frequency must be a positive number, in Hz, not {hertz!r}")
            if np.ptp(times) > (1 + 1e-4) / (2 * hertz):
                raise InputError(
                    f"the waveform lasts {np.ptp(times):.6g} s, but half a cycle at {hertz:g} Hz is "
                    f"{0.5 / hertz:.6g} s; give the points of one half cycle"
                )
            object.__setattr__(self, "base_frequency", float(hertz))
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "currents", tuple(currents.tolist()))
        object.__setattr__(self, "derivative", bool(self.derivative))


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not (np.abs(array) < 1e60).all():
        raise InputError(f"a waveform's {name} must be a list of finite numbers, not {reprlib.repr(values)}")
    return array.astype(float)


NAMED = {"impulse": Waveform([0, 0], [0, 1]), "on": Waveform([0, 0], [0, 1]), "off": Waveform([0, 0], [1, 0])}
"""The impulse is the rate of the switch-on."""


class Pieces(NamedTuple):
    """The response is Σ ∫ρ(τ)·step(τ)dτ over lags τ. Each ρ is linear from `start` to `end`, or an atom."""

    start: np.ndarray
    end: np.ndarray
    width: np.ndarray
    """Known apart from the ends, which would lose its digits at a long lag."""
    near: np.ndarray
    far: np.ndarray
    """ρ times the width at the two ends, so that their mean is its mass."""
    depth: np.ndarray
    """How often the step response is first integrated over time."""


def steady_current(waveform: Waveform) -> float:
    """What has flowed for ever before the first change."""
    return 0.0 if waveform.base_frequency else waveform.currents[0]


def pieces(waveform: Waveform, opens: float, closes: float) -> Pieces:
    """For the mean over a gate, which may have no width. All lags are positive."""
    times, changes, delays = _ramps(waveform, opens, closes)
    early, late = times.T

    def lag(now: float, then: np.ndarray) -> np.ndarray:
        lags = (now + delays) - then
        return np.where(np.abs(lags) <= 4 * EPS * (np.abs(delays) + np.abs(then)), 0, lags)

    # A ramp seen through a gate is a trapezoid in the lag.
    middle = np.sort([lag(opens, early), lag(closes, late)], axis=0)
    corners = np.array([lag(opens, late), *middle, lag(closes, early)])
    short, long = np.sort([late - early, np.full(len(late), closes - opens)], axis=0)
    slope = np.divide(short, long, out=np.zeros_like(long), where=long > 0) * changes
    start, end, width = corners[:-1].ravel(), corners[1:].ravel(), np.concatenate([short, long - short, short])
    near, far = np.concatenate([0 * slope, changes - slope, slope]), np.concatenate([slope, changes - slope, 0 * slope])
    counts = (end > 0) & ((near != 0) | (far != 0))
    whole, cut = counts & (start > 0), counts & (start <= 0) & (width > 0)

    # No contour reaches down to the lag 0. Integrating by parts leaves terms at the far end alone.
    masses = np.concatenate([far[cut] / width[cut], (near - far)[cut] / width[cut] ** 2])
    ends, depths, kept = np.tile(end[cut], 2), np.repeat([1, 2], cut.sum()), masses != 0
    atoms = (ends, ends, 0 * ends, masses, masses, depths)
    spread = (start, end, width, near, far, np.zeros(len(start), int))
    return Pieces(*(np.concatenate([one[whole], other[kept]]) for one, other in zip(spread, atoms, strict=True)))


def _ramps(waveform: Waveform, opens: float, closes: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two times of each straight part, its change in current, and how much earlier than those times it was."""
    times, currents = np.array(waveform.times), np.array(waveform.currents)
    if waveform.base_frequency is None:
        return np.column_stack([times[:-1], times[1:]]), np.diff(currents), np.zeros(len(times) - 1)
    half = 0.5 / waveform.base_frequency
    if closes - opens > MOST_PULSES * half:
        raise InputError(f"a gate of {closes - opens:g} s spans over {MOST_PULSES:,} half cycles of the waveform")
    # As a pulse from zero to zero, a half cycle leaves only decaying modes behind.
    last = times[0] + half
    times, currents = np.r_[times[0], times.clip(max=last), last, last], np.r_[0, currents, currents[-1], 0]
    latest, ended = math.floor((closes - times[0]) / half), math.floor((opens - last) / half)
    pulses = np.arange(latest, ended - PAST_PULSES, -1)
    weights = np.append(np.ones(latest - ended), _fading()) * (1 - 2 * (pulses % 2))
    ramps = np.column_stack([times[:-1], times[1:]])
    changes = np.outer(weights, np.diff(currents)).ravel()
    return np.tile(ramps, (len(pulses), 1)), changes, np.repeat(-half * pulses, len(ramps))


@cache
def _fading() -> np.ndarray:
    """Weights c with Σ cₙ(−x)ⁿ ≈ 1/(1 + x) on [0, 1], after Cohen, Rodriguez Villegas and Zagier."""
    n = PAST_PULSES
    terms = [n * math.comb(n + m, 2 * m) * 4**m // (n + m) for m in range(n + 1)]  # of the Chebyshev Tₙ(1 + 2x)
    return np.array([sum(terms[k + 1 :]) / sum(terms) for k in range(n)])
