"""Answers as text, CSV and JSON."""

from __future__ import annotations

import csv
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TextIO

import numpy as np

from blockquad.cli.points import Answer
from blockquad.model import Model, reduction_of
from blockquad.quadrature.enclosure import spectral_norm
from blockquad.quadrature.queries import spelled
from blockquad.quadrature.response import strongest, told_from_zero

MOST_ROWS = 60
_CONVENTIONS = {
    None: "frequencies in Hz, for exp(+iwt)",
    "impulse": "both per second, at times in seconds after an impulse",
    "on": "times in seconds after the switch-on",
    "off": "times in seconds after the switch-off",
}


def text(model: Model, answer: Answer, *, brief: bool = False) -> str:
    """Each entry with its bound, and then each point's whole matrix with its bound.

    A `brief` table starts with the strongest couplings, and only counts the entries that are zero within their bounds.
    """
    estimate, names = answer.estimate, [_printable(name) for name in model.names]
    value, ports = estimate.value, estimate.value.shape[2]
    is_symmetric = np.array_equal(value[:, :ports], value[:, :ports].swapaxes(1, 2))
    places = [(row, column) for row, column in np.ndindex(value.shape[1:]) if row >= column or not is_symmetric]
    parts = ["re", "im"] if np.iscomplexobj(value) else ["value"]

    def entry(k: int, row: int, column: int) -> list[str]:
        number, error = value[k, row, column], estimate.entry_error[k, row, column]
        numbers = [f"{part:.9e}" for part in (number.real, number.imag)[: len(parts)]]
        return [spelled(answer.points[k], digits=6), names[row], names[column], *numbers, *_bounds(error, abs(number))]

    def whole(k: int, size: float) -> list[str]:
        return [spelled(answer.points[k], digits=6), f"{size:.9e}", *_bounds(estimate.error[k], size)]

    if brief:
        known = told_from_zero(estimate)
        cells = [(k, row, column) for row, column in strongest(estimate) for k in np.flatnonzero(known[:, row, column])]
    else:
        cells = [(k, *place) for k in range(len(value)) for place in places]
    most_rows, header = MOST_ROWS if brief else None, [answer.noun, "receiver", "source", *parts, "error", "relative"]
    lines = _table(header, itertools.starmap(entry, cells), len(cells), most_rows) if cells else []
    if nulls := len(value) * len(places) - len(cells):
        most = _rounded_up((np.abs(value) + estimate.entry_error)[~known].max())
        count = (
            f"{nulls:,} {'entry is zero within its bound' if nulls == 1 else 'entries are zero within their bounds'}"
        )
        lines.append(f"{count}, and at most {most} in size")
    wholes = (whole(k, size) for k, size in enumerate(spectral_norm(value)))
    lines += ["", *_table([answer.noun, "2-norm", "error", "relative"], wholes, len(value), most_rows)]
    if reduction_of(model).medium is not None and answer.noun != "shift":
        lines.append(f"H in A/m and E in V/m for a source of unit moment, with z up; {_CONVENTIONS[answer.waveform]}.")
    elif answer.noun == "frequency":
        lines.append("This is the first-order response Bᵀ(K + iωM)⁻¹B at ω = 2πf, not the structural one of K − ω²M.")
    entry_rtol, entry_atol = (model.info.get(name) or 0 for name in ("entry_rtol", "entry_atol"))
    missed = np.count_nonzero(estimate.entry_error > np.maximum(entry_atol, entry_rtol * np.abs(value)))
    if missed and (entry_rtol or entry_atol):
        asked = [f"{name} = {model.info[name]:g}" for name in ("entry_rtol", "entry_atol") if model.info.get(name)]
        lines.append(f"{missed:,} of {value.size:,} entries are less accurate than {' and '.join(asked)}.")
    if estimate.reason:
        lines.append(f"Where the error is inf, no bound holds: {estimate.reason}.")
    return "\n".join(lines)


def write_csv(stream: TextIO, model: Model, answer: Answer) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    for index, record in enumerate(_records(answer, [_as_text(name) for name in model.names])):
        if index == 0:
            writer.writerow(record)
        writer.writerow(record.values())


def as_json(model: Model, answers: Sequence[Answer]) -> str:
    """Strict JSON, in which an infinite error is the string "inf" and a complex shift is a string too."""
    rows = [record for answer in answers for record in _records(answer, model.names)]
    norms = [
        {
            answer.noun: _point(point),
            "norm": size,
            "error": error,
            "reason": "" if error < np.inf else answer.estimate.reason,
        }
        for answer in answers
        for point, size, error in zip(
            answer.points, spectral_norm(answer.estimate.value), answer.estimate.error, strict=True
        )
    ]
    content = {"steps": model.steps, "names": model.names, "info": model.info, "points": norms, "entries": rows}
    return json.dumps(_strict(content), indent=1)


def _records(answer: Answer, names: Sequence[str]) -> Iterator[dict[str, Any]]:
    value, errors = answer.estimate.value, answer.estimate.entry_error
    for k, row, column in np.ndindex(value.shape):
        number = complex(value[k, row, column])
        parts = {"value": number.real} if answer.noun == "time" else {"re": number.real, "im": number.imag}
        place = {answer.noun: _point(answer.points[k]), "receiver": names[row], "source": names[column]}
        yield place | parts | {"error": float(errors[k, row, column])}


def _point(point: complex) -> float | str:
    return spelled(point) if point.imag else float(point.real)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, complex):
        return _point(value)
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _as_text(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{name}" if re.match(r"\s*[=+\-@]|[\t\r]", name) and not re.fullmatch(r"-[0-9]+", name) else name


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)[1:-1]


def _bounds(error: float, size: float) -> list[str]:
    return [_rounded_up(error), _rounded_up(error / size) if size else "-"]


def _rounded_up(bound: float) -> str:
    nearest = f"{bound:.1e}"
    return nearest if not float(nearest) < bound else f"{float(nearest) + 10.0 ** (int(nearest[4:]) - 1):.1e}"


def _table(header: list[str], rows: Iterable[list[str]], count: int, most_rows: int | None) -> list[str]:
    shown = [header, *itertools.islice(rows, most_rows)]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in shown]
    if count >= len(shown):
        lines.append(f"... and {count + 1 - len(shown):,} more rows, which `blockquad eval` shows")
    return lines
