"""The flags that name shifts, times and frequencies, and the answers to them."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockquad.errors import InputError
from blockquad.model import Model
from blockquad.problem.file import LONGEST_RANGE, log_spaced, parse_shift
from blockquad.quadrature.queries import KINDS, WAVEFORMS, checked_points
from blockquad.quadrature.response import Estimate


@dataclass(frozen=True)
class Answer:
    noun: str
    """"shift", "frequency" or "time"."""
    points: np.ndarray
    estimate: Estimate
    waveform: str | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "where to evaluate", "Lists with commas. FROM:TO:COUNT is spaced evenly in the logarithm."
    )
    group.add_argument("--shifts", metavar="LIST", help="real or complex, such as 0.05,0.1i")
    group.add_argument("--frequencies", metavar="LIST", help="in Hz; a Maxwell problem gives fields in SI")
    group.add_argument("--times", metavar="LIST", help="of exp(-tA); a Maxwell problem gives fields in SI")
    group.add_argument("--waveform", choices=WAVEFORMS, help="of a Maxwell problem's source in time")


def given(arguments: argparse.Namespace) -> dict[str, np.ndarray]:
    """The points of each kind that has its flag."""
    texts = {kind: getattr(arguments, kind) for kind in KINDS}
    return {kind: _parse(text, kind) for kind, text in texts.items() if text is not None}


def answers(model: Model, points: Mapping[str, Any] | None = None, waveform: str | None = None) -> list[Answer]:
    """The model at these points, or else at those of its run."""
    result = []
    for kind, noun in KINDS.items():
        values = checked_points((points or model.info).get(kind, ()), kind, real=kind != "shifts")
        if len(values) and kind == "times":
            shape = waveform or model.info.get("waveform", "impulse")
            result.append(Answer(noun, values, model.transient(values, waveform=shape), shape))
        elif len(values):
            result.append(
                Answer(noun, values, (model.resolvent if kind == "shifts" else model.frequency_response)(values))
            )
    return result


def _parse(text: str, kind: str) -> np.ndarray:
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
    return checked_points(values, kind, real=kind != "shifts")


def _spaced(first: complex, rest: list[complex], flag: str) -> list[complex]:
    last, count = rest[0], rest[-1].real
    if len(rest) != 2 or not count.is_integer() or not 2 <= count <= LONGEST_RANGE:
        raise InputError(f"{flag}: a range is FROM:TO:COUNT, with a count from 2 to {LONGEST_RANGE:,}")
    if (values := log_spaced(first, last, int(count))) is None:
        raise InputError(f"{flag}: FROM and TO must be nonzero and have the same sign or phase")
    return values
