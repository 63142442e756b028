"""Real numbers as programs, Fortran and spreadsheets spell them."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from blockquad.readers.table import Column

_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[ed](?P<exponent>[+-]?\d+))?"
    r"|(?P<short>[+-]?\d*\.\d+)(?P<bare>[+-]\d{3})"  # Fortran drops the letter before three digits
    r"|[+-]?(?:nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
MAYBE_THOUSANDS = re.compile(rb"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = re.compile(r"[+-]?\d{1,3}[\s,.']\d{3}\b")
_UNGROUP = "; write it without separators between thousands"
_TO_PYTHON = bytes.maketrans(b"dD,", b"ee.")


def parse_number(field: str) -> float | None:
    """The value of `1.5`, `1,5`, `1.5D+02`, `1.5-100` or `nan`; None for anything that is no number."""
    field = field.strip().replace("\N{MINUS SIGN}", "-")
    match = _NUMBER.fullmatch(field)
    if match is None:
        return None
    if match["bare"]:
        return float(f"{match['short']}e{match['bare']}")
    return float(field.encode().translate(_TO_PYTHON))


class NumberReader:
    """Reads the columns of one file, and sees that a comma in them can only be a decimal mark."""

    def __init__(self, advice: str = "") -> None:
        self._advice = advice
        self._point = self._comma = self._certain = False
        self._doubt: Exception | None = None

    def read(self, column: Column) -> np.ndarray:
        """The column as float64. NaN and infinity pass."""
        integers = column.integers()
        if integers is not None:
            return integers.astype(np.float64)
        joined = column.joined()
        values = _read_plain(joined, column)
        if values is None:
            numbers = [parse_number(field.decode()) for field in column.fields()]
            if None in numbers:
                row = numbers.index(None)
                grouped = _GROUPED.match(column.fields()[row].decode())
                raise column.error(row, "is not a number" + (_UNGROUP if grouped else self._advice))
            values = np.array(numbers)
        self._watch_marks(joined, column)
        return values

    def finish(self) -> None:
        """Refuse a file in which every comma may as well separate thousands."""
        if self._doubt is not None and not self._certain:
            raise self._doubt

    def _watch_marks(self, joined: bytes, column: Column) -> None:
        had_comma = self._comma
        self._point |= b"." in joined
        self._comma |= b"," in joined
        if self._point and self._comma:
            odd = b"." if had_comma else b","
            row = next(row for row, field in enumerate(column.fields()) if odd in field)
            raise column.error(row, "is ambiguous: the file's numbers hold both points and commas; write 1234.5")
        if b"," in joined and not self._certain:
            commas = {row: field for row, field in enumerate(column.fields()) if b"," in field}
            self._certain = not all(map(MAYBE_THOUSANDS.fullmatch, commas.values()))
            self._doubt = self._doubt or column.error(
                min(commas), "is ambiguous: the comma may mark decimals or thousands; write 1.234 or 1234"
            )


def _read_plain(joined: bytes, column: Column) -> np.ndarray | None:
    if joined.translate(None, b"0123456789+-.,eEdD ") or (column.starts == column.ends).any():
        return None
    with suppress(ValueError):
        values = np.loadtxt([joined.translate(_TO_PYTHON).decode()], comments=None, ndmin=1)
        if len(values) == len(column.starts):
            return values
    return None
