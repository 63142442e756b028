"""A transmitter's current as a function of time."""

from __future__ import annotations

import reprlib
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from blockquad.errors import InputError

HALF_CYCLE_TOLERANCE = 1e-4
"""The points may last longer than half a cycle by this share, as they do when a table gives only a few digits."""
LARGEST_NUMBER = 1e60
"""Of a time or a current, so that their products and powers stay finite."""


@dataclass(frozen=True)
class Waveform:
    """A current that runs straight from each of these points to the next, and is constant before and after them.

    Pass it as the `waveform` of `reduce` or of `Model.transient`.

    Parameters
    ----------
    times : array_like, shape (j,)
        Two or more, in seconds, ascending, on the clock of the gates. One that is given twice makes a jump.
    currents : array_like, shape (j,)
        At those times, in multiples of each source's own current. They must not all be zero.
    derivative : bool, default False
        Whether to give the time derivatives dH/dt and dE/dt, in A/m/s and V/m/s, in place of H and E.
    base_frequency : float, optional
        In Hz. The points are then a half cycle, which has always repeated with alternating sign.

    Attributes
    ----------
    times, currents : tuple of float
    derivative : bool
    base_frequency : float or None
        As given.

    Raises
    ------
    InputError
        If the times do not ascend, the lengths differ, or the points last longer than half a cycle.

    Examples
    --------
    A pulse that rises in 1 ms and is switched off in 20 μs, repeated at 25 Hz:

    >>> import blockquad as bq
    >>> pulse = bq.Waveform([-0.01, -0.009, -2e-5, 0], [0, 1, 1, 0], base_frequency=25, derivative=True)
    >>> pulse.currents
    (0.0, 1.0, 1.0, 0.0)
    """

    times: Any
    currents: Any
    _: KW_ONLY
    derivative: bool = False
    base_frequency: float | None = None

    def __post_init__(self) -> None:
        times = _checked_numbers(self.times, "times")
        currents = _checked_numbers(self.currents, "currents")
        _check_points(times, currents)
        if not isinstance(self.derivative, bool | np.bool_):
            raise InputError(f"derivative must be true or false, not {self.derivative!r}")
        # The class is frozen, and its fields become plain Python values, so that a waveform can be the key of a cache.
        if self.base_frequency is not None:
            _check_base_frequency(self.base_frequency, duration=np.ptp(times))
            object.__setattr__(self, "base_frequency", float(self.base_frequency))
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "currents", tuple(currents.tolist()))
        object.__setattr__(self, "derivative", bool(self.derivative))


def _checked_numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
        is_valid = array.dtype.kind in "iuf" and array.ndim == 1 and bool((np.abs(array) < LARGEST_NUMBER).all())
    except ValueError:  # Rows of unequal lengths.
        is_valid = False
    if not is_valid:
        raise InputError(f"a waveform's {name} must be a list of finite numbers, not {reprlib.repr(values)}")
    return array.astype(float)


def _check_points(times: np.ndarray, currents: np.ndarray) -> None:
    if len(times) != len(currents) or len(times) < 2:
        raise InputError(
            f"a waveform needs a current for each of two or more times, not {len(currents)} for {len(times)}"
        )
    descents = np.flatnonzero(np.diff(times) < 0)
    if descents.size:
        first = descents[0]
        raise InputError(f"a waveform's times must ascend, but {times[first + 1]:g} follows {times[first]:g}")
    if not currents.any():
        raise InputError("the waveform's currents are all zero")


def _check_base_frequency(hertz: Any, duration: float) -> None:
    is_number = isinstance(hertz, Real) and not isinstance(hertz, bool)
    if not (is_number and 1e-30 < hertz < 1e30):
        raise InputError(f"base_frequency must be a positive number, in Hz, not {hertz!r}")
    if duration > (1 + HALF_CYCLE_TOLERANCE) / (2 * hertz):
        raise InputError(
            f"the waveform lasts {duration:.6g} s, but half a cycle at {hertz:g} Hz is "
            f"{0.5 / hertz:.6g} s; give the points of one half cycle"
        )


NAMED = {"impulse": Waveform([0, 0], [0, 1]), "on": Waveform([0, 0], [0, 1]), "off": Waveform([0, 0], [1, 0])}
"""The waveforms that have names. The impulse response is the time derivative of the response to a switch-on."""


def steady_current(waveform: Waveform) -> float:
    """Return the DC current that has flowed for ever before the first change. A repeated waveform has none."""
    return 0.0 if waveform.base_frequency else waveform.currents[0]
