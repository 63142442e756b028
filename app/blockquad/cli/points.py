"""The flags that name shifts, times and frequencies."""

from __future__ import annotations

import argparse
from contextlib import suppress
from typing import Any

import numpy as np

from blockquad.em.responses.queries import WAVEFORMS
from blockquad.em.survey.waveform import Waveform
from blockquad.errors import InputError
from blockquad.problem.evaluate import LONGEST_RANGE, log_spaced, parse_shift
from blockquad.quadrature.points import KINDS, checked_points


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "where to evaluate", "Lists with commas. FROM:TO:COUNT is spaced evenly in the logarithm."
    )
    group.add_argument("--shifts", metavar="LIST", help="real or complex, such as 0.05,0.1i")
    group.add_argument("--frequencies", metavar="LIST", help="in Hz; a Maxwell problem gives fields in SI")
    group.add_argument("--times", metavar="LIST", help="of exp(-tA); a Maxwell problem gives fields in SI")
    group.add_argument("--waveform", choices=WAVEFORMS, help="of a Maxwell problem's source in time")
    group.add_argument("--gates", metavar="LIST", help="in place of --times: means over OPEN:CLOSE, in seconds")
    group.add_argument("--currents", metavar="LIST", help="in place of --waveform: its points, as TIME:CURRENT")
    group.add_argument("--base-frequency", metavar="HZ", type=float, help="--currents repeats with alternating sign")
    group.add_argument("--derivative", action=argparse.BooleanOptionalAction, help="dH/dt and dE/dt")
    group.add_argument("--secondary", action=argparse.BooleanOptionalAction, help="less the field of free space")


def given(arguments: argparse.Namespace) -> dict[str, Any]:
    """As the keywords of `plot`, with None for what has no flag."""
    found: dict[str, Any] = {kind: _parse(getattr(arguments, kind), kind) for kind in KINDS}
    if arguments.gates is not None:
        if arguments.times is not None:
            raise InputError("--gates stands in place of --times; give one of the two")
        found["times"] = _pairs(arguments.gates, "--gates", "1e-5:2e-5,2e-5:4e-5")
    found |= {name: getattr(arguments, name) for name in ("waveform", "derivative", "secondary")}
    if arguments.currents is not None:
        if arguments.waveform is not None:
            raise InputError("--currents stands in place of --waveform; give one of the two")
        points = _pairs(arguments.currents, "--currents", "-1e-4:1,0:0")
        found["waveform"] = Waveform(*points.T, base_frequency=arguments.base_frequency)
    elif arguments.base_frequency is not None:
        raise InputError("--base-frequency applies to --currents")
    return found


def _pairs(text: str, flag: str, example: str) -> np.ndarray:
    with suppress(ValueError):
        pairs = np.array([[float(number) for number in item.split(":")] for item in filter(str.strip, text.split(","))])
        if pairs.shape[1:] == (2,):
            return pairs
    raise InputError(f"{flag} takes pairs of numbers such as {example}, not {text!r}")


def _parse(text: str | None, kind: str) -> np.ndarray | None:
    if text is None:
        return None
    values: list[complex] = []
    for item in filter(str.strip, text.split(",")):
        try:
            first, *rest = map(parse_shift, item.split(":"))
        except InputError:
            example = "0.05,0.1i,1+2i" if kind == "shifts" else "0.1,1e3"
            raise InputError(f"--{kind} takes finite numbers such as {example}, not {item!r}") from None
        values += _spaced(first, rest, f"--{kind} {item}") if rest else [first]
    if not values:
        raise InputError(f"--{kind} is empty")
    return checked_points(values, kind, real=kind != "shifts", signed=kind == "times")


def _spaced(first: complex, rest: list[complex], flag: str) -> list[complex]:
    last = rest[0]
    count = rest[-1].real
    if len(rest) != 2 or not count.is_integer() or not 2 <= count <= LONGEST_RANGE:
        raise InputError(f"{flag}: a range is FROM:TO:COUNT, with a count from 2 to {LONGEST_RANGE:,}")
    if (values := log_spaced(first, last, int(count))) is None:
        raise InputError(f"{flag}: FROM and TO must be nonzero and have the same sign or phase")
    return values
