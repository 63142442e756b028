"""The [evaluate] table of a problem file, and numbers as it and the flags spell them."""

from __future__ import annotations

import cmath
import re
from contextlib import suppress
from typing import Any

import numpy as np

from blockquad.em.responses.queries import WAVEFORMS
from blockquad.em.survey.waveform import Waveform
from blockquad.errors import InputError
from blockquad.problem.toml_table import Table, is_number

LONGEST_RANGE = 1_000_000
_OF_MAXWELL = ("waveform", "gates", "derivative", "secondary")


def parse_evaluate(table: Table, *, is_maxwell: bool) -> dict[str, Any]:
    """As keywords of `reduce`."""
    table.allow("shifts", "times", "frequencies", *_OF_MAXWELL)
    for key in () if is_maxwell else filter(table.get, _OF_MAXWELL):
        raise table.error("applies only to maxwell3d", key)
    parts: dict[str, Any] = {"shifts": _sweep(table, "shifts"), "waveform": _waveform(table)}
    for key, unit in (("times", "seconds"), ("frequencies", "Hz")):
        values = _sweep(table, key)
        is_signed = key == "times" and isinstance(parts["waveform"], Waveform)
        if any(value.imag or (value.real < 0 and not is_signed) for value in values):
            raise table.wrong(key, f"positive numbers or 0, in {unit}")
        parts[key] = tuple(value.real for value in values)
    if gates := _gates(table):
        if parts["times"]:
            raise table.error("stands in place of times; give one of the two", "gates")
        parts["times"] = gates
    return parts | {key: bool(table.flag(key)) for key in ("derivative", "secondary")}


def _waveform(table: Table) -> str | Waveform | None:
    if not isinstance(table.get("waveform"), dict):
        return table.choice("waveform", WAVEFORMS)
    shape = table.table("waveform").allow("times", "currents", "derivative", "base_frequency")
    points = [shape.get(key, required=True) for key in ("times", "currents")]
    derivative = bool(shape.flag("derivative"))
    hertz = shape.number("base_frequency")
    with shape.blamed():
        return Waveform(*points, derivative=derivative, base_frequency=hertz)


def _gates(table: Table) -> list[list[float]]:
    """A list, or {from, to, count} for gates that abut and are evenly spaced in the logarithm."""
    gates = table.content.get("gates", [])
    if isinstance(gates, dict):
        first, *_, last = ends = _sweep(table, "gates")
        edges = [edge.real for edge in log_spaced(first, last, len(ends) + 1) or ()]
        return [list(gate) for gate in zip(edges, edges[1:], strict=False)]
    is_list = isinstance(gates, list) and all(isinstance(gate, list) and len(gate) == 2 for gate in gates)
    if not (is_list and all(is_number(end) for gate in gates for end in gate)):
        raise table.wrong("gates", "a list of [open, close], in seconds")
    return gates


def parse_shift(shift: str | complex) -> complex:
    """A finite complex number from a number, or from text such as "0.05", "0.1i", "i" or "1 + 2j"."""
    value = complex("nan")
    if isinstance(shift, str):
        text = re.sub(r"\s*([-+*])\s*|\s+(?=[ij])", r"\1", shift.strip().lower().replace("−", "-"))
        with suppress(ValueError):
            value = complex(re.sub(r"\*?[ij](?=\)?$)", "j", text))
    elif is_number(shift) or isinstance(shift, complex | np.number):
        value = complex(shift)
    if not cmath.isfinite(value):
        raise InputError(f'{shift!r} is not a shift; write a finite number such as 0.05, "0.1i" or "1+2i"')
    return value


def log_spaced(first: complex, last: complex, count: int) -> list[complex] | None:
    """Points evenly spaced in the logarithm, or None unless both ends are nonzero and have the same phase."""
    if not first or not last or abs(first / abs(first) - last / abs(last)) > 1e-9:
        return None
    return (first / abs(first) * np.geomspace(abs(first), abs(last), count)).tolist()


def _sweep(table: Table, key: str) -> tuple[complex, ...]:
    """One value, a list, or {from, to, count}, which is spaced evenly in the logarithm."""
    given = table.content.get(key, [])
    if not isinstance(given, dict):
        return tuple(_entry(table, key, value) for value in (given if isinstance(given, list | tuple) else [given]))
    span = table.table(key).allow("from", "to", "count")
    first, last = (_entry(table, key, span.get(end, required=True)) for end in ("from", "to"))
    count = span.integer("count", least=2, required=True)
    if count > LONGEST_RANGE:
        raise span.wrong("count", f"at most {LONGEST_RANGE:,}")
    if (values := log_spaced(first, last, count)) is None:
        raise span.error("from and to must be nonzero and have the same sign, or the same phase if they are complex")
    return tuple(values)


def _entry(table: Table, key: str, value: Any) -> complex:
    if key != "shifts" and not (is_number(value) and np.isfinite(float(value))):
        raise table.error(f"must hold finite numbers without quotes, not {value!r}", key)
    with table.blamed(key):
        return parse_shift(value)
