"""Answers as text, CSV and JSON."""

from __future__ import annotations

import csv
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TextIO

import numpy as np

from blockquad.em.responses.queries import FieldQuery, FieldsAtTimes
from blockquad.em.responses.signals import gates_of
from blockquad.krylov.settings import Settings
from blockquad.model import Answer, Model
from blockquad.quadrature.grouped import LEFT_OUT
from blockquad.quadrature.points import spelled
from blockquad.quadrature.response import norms, strongest, told_from_zero
from blockquad.storage.format1 import FORMAT_1_POLE

MOST_ROWS = 60
_TIMES = {
    "impulse": "times in seconds after an impulse",
    "on": "times in seconds after the switch-on",
    "off": "times in seconds after the switch-off",
}


def text(model: Model, answer: Answer, *, brief: bool = False) -> str:
    """Each entry with its bound, and then each point's whole matrix with its bound.

    A `brief` table starts with the strongest couplings, and only counts the entries that are zero within their bounds.
    """
    (query, estimate, ppm) = answer
    names = [_printable(name) for name in model.names]
    value = estimate.value
    ports = estimate.value.shape[2]
    is_given = ~np.isnan(estimate.value[0])
    is_symmetric = np.array_equal(value[:, :ports], value[:, :ports].swapaxes(1, 2))
    places = np.argwhere(np.tril(is_given) if is_symmetric else is_given).tolist()
    parts = ["re", "im"] if np.iscomplexobj(value) else ["value"]
    gates = gates_of(query)
    heads = [query.noun] if gates is None else ["open", "close"]

    def point(k: int) -> list[str]:
        return [spelled(one, digits=6) for one in ([query.points[k]] if gates is None else gates[k])]

    def entry(k: int, row: int, column: int) -> list[str]:
        number = value[k, row, column]
        numbers, error = _printed([number.real, number.imag][: len(parts)], estimate.entry_error[k, row, column], 9)
        cells = [*point(k), names[row], names[column], *numbers, *_bounds(error, abs(number))]
        if ppm is None:
            return cells
        number = ppm.value[k, row, column]
        if np.isnan(number):
            return [*cells, "-", "-", "-"]
        numbers, error = _printed([number.real, number.imag], ppm.entry_error[k, row, column], 6, style="g")
        return [*cells, *numbers, _rounded_up(error)]

    def whole(k: int, size: float) -> list[str]:
        numbers, error = _printed([size], estimate.error[k], 9)
        return [*point(k), *numbers, *_bounds(error, size)]

    if brief:
        known = told_from_zero(estimate)
        cells = [(k, row, column) for row, column in strongest(estimate) for k in np.flatnonzero(known[:, row, column])]
    else:
        cells = [(k, row, column) for k in range(len(value)) for row, column in places]
    most_rows = MOST_ROWS if brief else None
    header = [*heads, "receiver", "source", *parts, "error", "relative"]
    header += [] if ppm is None else ["in-phase/ppm", "quadrature/ppm", "error/ppm"]
    lines = _table(header, itertools.starmap(entry, cells), len(cells), most_rows) if cells else []
    if nulls := len(value) * len(places) - len(cells):
        most = _rounded_up((np.abs(value) + estimate.entry_error)[~known & is_given].max())
        count = (
            f"{nulls:,} {'entry is zero within its bound' if nulls == 1 else 'entries are zero within their bounds'}"
        )
        lines.append(f"{count}, and at most {most} in size")
    wholes = (whole(k, size) for k, size in enumerate(norms(value)))
    return "\n".join(
        [
            *lines,
            "",
            *_table([*heads, "2-norm", "error", "relative"], wholes, len(value), most_rows),
            *_footnotes(model, answer),
        ]
    )


def _footnotes(model: Model, answer: Answer) -> Iterator[str]:
    query, estimate, _ = answer
    if isinstance(query, FieldQuery):
        yield from _conventions(query)
    elif query.noun == "frequency":
        yield "This is the first-order response Bᵀ(K + iωM)⁻¹B at ω = 2πf, not the structural one of K − ω²M."
    tolerances: dict[str, Any] = {name: model.info.get(name) or None for name in ("entry_rtol", "entry_atol")}
    is_given = ~np.isnan(estimate.value)
    allowed = Settings(**tolerances).allowed_entry_error(np.abs(estimate.value[is_given]))
    if missed := np.count_nonzero(estimate.entry_error[is_given] > allowed):
        asked = " and ".join(f"{name} = {value:g}" for name, value in tolerances.items() if value)
        yield f"{missed:,} of {allowed.size:,} entries are less accurate than {asked}."
    if estimate.reason == LEFT_OUT:
        yield 'The other couplings were not computed; couplings = "all" gives them.'
    elif estimate.reason == FORMAT_1_POLE:
        yield f"No bound is sure: {estimate.reason}."
    elif estimate.reason:
        yield f"Where the error is inf, no bound holds: {estimate.reason}."


def _conventions(query: FieldQuery) -> Iterator[str]:
    source = "a source of unit moment" if query.conversion.moments is None else "each source's own current or moment"
    points = "frequencies in Hz, for exp(+iwt)"
    if query.is_transient:
        points = (
            _TIMES[query.waveform] if isinstance(query, FieldsAtTimes) else "times in seconds on the waveform's clock"
        )
        points = ["", "both per second, at ", "both per second squared, at "][query.time_derivatives] + points
        points += "" if gates_of(query) is None else ", as means over the gates"
    yield f"H in A/m and E in V/m for {source}, with z up; {points}."
    if getattr(query, "is_secondary", False):
        ppm = "; ppm are of its true field" if query.noun == "frequency" else ""
        yield f"The magnetic couplings are secondary, less those of free space{ppm}."


def write_csv(stream: TextIO, model: Model, answer: Answer) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    for index, record in enumerate(_records(answer, [_as_text(name) for name in model.names])):
        if index == 0:
            writer.writerow(record)
        writer.writerow(record.values())


def as_json(model: Model, answers: Sequence[Answer]) -> str:
    """Strict JSON, in which an infinite error is the string "inf" and a complex shift is a string too."""
    rows = [record for answer in answers for record in _records(answer, model.names)]
    wholes = [
        {
            answer.query.noun: _point(point),
            "norm": size,
            "error": error,
            "reason": "" if error < np.inf and FORMAT_1_POLE not in answer.estimate.reason else answer.estimate.reason,
        }
        for answer in answers
        for point, size, error in zip(
            answer.query.points, norms(answer.estimate.value), answer.estimate.error, strict=True
        )
    ]
    content = {"steps": model.steps, "names": model.names, "info": model.info, "points": wholes, "entries": rows}
    return json.dumps(_strict(content), indent=1)


def _records(answer: Answer, names: Sequence[str]) -> Iterator[dict[str, Any]]:
    (query, estimate, ppm) = answer
    gates = gates_of(answer.query)
    for k, row, column in np.argwhere(~np.isnan(estimate.value)).tolist():
        record: dict[str, Any] = {query.noun: _point(query.points[k])}
        record |= {} if gates is None else dict(zip(("open", "close"), gates[k].tolist(), strict=True))
        number = complex(estimate.value[k, row, column])
        parts = {"value": number.real} if query.is_transient else {"re": number.real, "im": number.imag}
        record |= {"receiver": names[row], "source": names[column]} | parts
        record["error"] = float(estimate.entry_error[k, row, column])
        if ppm is not None:
            number = complex(ppm.value[k, row, column])
            parts = {"ppm_re": number.real, "ppm_im": number.imag, "ppm_error": float(ppm.entry_error[k, row, column])}
            record |= dict.fromkeys(parts) if np.isnan(number) else parts
        yield record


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


def _printed(parts: Sequence[float], error: float, fewest_digits: int, *, style: str = "e") -> tuple[list[str], float]:
    """The parts of a number with as many digits as its error deserves, and the error of what is printed."""
    for digits in range(fewest_digits, 18):
        texts = [f"{part:.{digits}{style}}" for part in parts]
        lost = math.hypot(*(float(text) - part for text, part in zip(texts, parts, strict=True)))
        if not lost > error / 10:
            break
    return texts, error + lost if lost > 0 else error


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
