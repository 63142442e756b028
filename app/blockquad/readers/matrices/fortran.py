"""Arrays that Fortran wrote under a format such as (16I5) or (1P,4D20.12), whose fields may touch."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from blockquad.errors import InputError
from blockquad.readers.limits import check_records
from blockquad.readers.table import excerpt

_FORMAT = re.compile(
    r"\((?:(?P<scale>[+-]?\d{1,2})P,?)?(?P<repeat>[1-9]\d{0,3})?\(?(?:(?P<inner>[+-]?\d{1,2})P,?)?(?:(?P<gap>\d{1,2})X,)?"
    r"(?P<letter>[IFDG]|E[SN]?)(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?\)?\)",
    re.ASCII,
)
_BARE_EXPONENT = re.compile(rb"(?<=[\d.])(?=[+-])")
_TO_PYTHON = bytes.maketrans(b"dDqQE", b"eeeee")
_FIELDS_AT_ONCE = 1 << 15

Line = tuple[int, bytes]


@dataclass(frozen=True)
class Format:
    text: str
    repeat: int
    width: int
    whole: bool
    decimals: int
    scale: int


def parse_format(where: str, text: str) -> Format:
    found = _FORMAT.fullmatch(text.upper().replace(" ", ""))
    if found is None:
        raise InputError(f"{where}: cannot follow the format {excerpt(text)}; expected one like (16I5) or (1P,4E20.12)")
    width = int(found["width"]) + int(found["gap"] or 0)
    scale = int(found["inner"] or found["scale"] or 0)
    return Format(text, int(found["repeat"] or 1), width, found["letter"] == "I", int(found["decimals"] or 0), scale)


def read_array(path: str, lines: Iterator[Line], form: Format, count: int, what: str) -> tuple[np.ndarray, np.ndarray]:
    """The next `count` numbers as float64, and the number of each line that they stand on."""
    parts = [np.empty(0)]
    numbers = [np.empty(0, np.int64)]
    left = count
    while left:
        wanted = min(left, _FIELDS_AT_ONCE // form.repeat * form.repeat)
        batch = []
        for number, line in islice(lines, -(-wanted // form.repeat)):
            check_records(path, line, number)
            batch.append((number, line))
        if len(batch) * form.repeat < wanted:
            raise InputError(f"{path}: ends within its {count:,} {what}; the file is cut short, or its header is wrong")
        values = _between_blanks(batch, form, wanted)
        parts.append(_by_position(path, batch, form, wanted, what) if values is None else values)
        numbers.append(np.array([number for number, _ in batch]))
        left -= wanted
    return np.concatenate(parts), np.concatenate(numbers)


def _between_blanks(batch: list[Line], form: Format, count: int) -> np.ndarray | None:
    """Where fields stand apart their width does not matter, and some writers, such as SciPy, declare a wrong one."""
    rows = [line.translate(_TO_PYTHON).split(None, form.repeat) for _, line in batch]
    fields = [field for row in rows for field in row]
    if len(fields) == count and all(len(row) == form.repeat for row in rows[:-1]):
        with suppress(ValueError):
            return _values(fields, form)
    return None


def _by_position(path: str, batch: list[Line], form: Format, count: int, what: str) -> np.ndarray:
    fields: list[bytes] = []
    for number, line in batch:
        expected = min(form.repeat, count - len(fields))
        if len(line.rstrip()) != expected * form.width:
            raise InputError(
                f"{path}, line {number}: expected {expected} of the {what} in the format {form.text}, "
                f"but found {excerpt(line.decode())}"
            )
        fields += [line[at : at + form.width] for at in range(0, expected * form.width, form.width)]
    # Old compilers write a blank for an exponent's plus sign, and all drop the letter before three digits.
    tidy = [field.strip().translate(_TO_PYTHON).replace(b"e ", b"e+") for field in fields]
    with suppress(ValueError):
        return _values(tidy, form)
    tidy = [_BARE_EXPONENT.sub(b"e", field) for field in tidy]
    with suppress(ValueError):
        return _values(tidy, form)
    at, cause = next((at, cause) for at, field in enumerate(tidy) if (cause := _fault(field, form)))
    shown = excerpt(fields[at].decode(errors="replace").strip())
    raise InputError(f"{path}, line {batch[at // form.repeat][0]}: {shown} {cause}")


def _values(fields: list[bytes], form: Format) -> np.ndarray:
    joined = b"".join(fields)
    if joined.translate(None, b"0123456789+-" if form.whole else b"0123456789+-.e"):
        raise ValueError
    values = np.fromiter(map(float, fields), float, len(fields))
    if form.whole:
        return values
    if form.decimals and joined.count(b".") < len(fields) and values[[b"." not in field for field in fields]].any():
        raise ValueError
    if form.scale and joined.count(b"e") < len(fields):  # A scale factor acts only where there is no exponent.
        values[[b"e" not in field for field in fields]] /= 10.0**form.scale
    return values


def _fault(field: bytes, form: Format) -> str | None:
    with suppress(ValueError):
        _values([field], form)
        return None
    if not form.whole and field.lstrip(b"+-").isdigit():
        return f"is ambiguous without a decimal point: under {form.text}, Fortran takes its last digits for decimals"
    kind = "whole number" if form.whole else "number"
    return f"is not a {kind} in the format {form.text}"
