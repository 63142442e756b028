"""Harwell-Boeing and Rutherford-Boeing files. SciPy reads only the unsymmetric ones, and few of their formats.

The lines are: a title; the numbers of lines in each part; the type and the sizes; the Fortran formats; and, if there
are right-hand sides, one on those. Then come the matrix's column pointers, row indices and values, counted from 1.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.readers.limits import check_size
from blockquad.readers.matrices.entries import assembled, mirrored
from blockquad.readers.matrices.fortran import Format, Line, parse_format, read_array
from blockquad.readers.matrices.stored import MatrixFile
from blockquad.readers.text import numbered_lines, read_pieces, read_start

_HEADER = re.compile(
    rb"^(?P<cards>(?:[ \t]*\d{1,14}\b){3,5})[ \t]*\n\s*"
    rb"(?P<type>[rcpiq][suhzr][ae])(?P<sizes>(?:[ \t]+\d{1,14}){3,4})[ \t]*\n\s*(?P<formats>\(.*)",
    re.IGNORECASE | re.MULTILINE,
)
_HEADER_BYTES = 2048
_BRACKETED = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_NOT_READ = {
    "C..": "complex; only real matrices are supported",
    "Q..": "a pattern whose values are in another file; save the whole matrix in one",
    ".Z.": "skew-symmetric; only symmetric and general matrices are supported",
    "..E": "elemental, a list of element matrices; assemble them first",
}


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    symmetric: bool
    formats: list[Format]  # of the pointers, the indices and, unless it is a pattern, the values
    right_hand_sides: bool
    last_line: int


def is_harwell_boeing(start: bytes) -> bool:
    return _HEADER.search(start[:_HEADER_BYTES]) is not None


def read_harwell_boeing(path: str) -> MatrixFile:
    """Read an assembled real, integer or pattern matrix."""
    header = _read_header(path)
    notes = ["ignored the right-hand sides"] if header.right_hand_sides else []
    with closing(read_pieces(path)) as pieces:
        lines = (line for line in numbered_lines(pieces) if line[0] > header.last_line)
        if header.right_hand_sides:
            next(lines, None)
        rows, columns = _read_positions(path, lines, header)
        if pattern := len(header.formats) == 2:
            values = np.ones(header.entries)
        else:
            values = read_array(path, lines, header.formats[2], header.entries, "values")[0]
        if not header.right_hand_sides and (more := next(lines, None)):
            notes.append(f"ignored what follows the matrix, from line {more[0]} on")
    matrix = assembled(rows, columns, values, header.shape, notes, pattern=pattern)
    if header.symmetric:
        matrix = mirrored(matrix, 1, notes)
    matrix.eliminate_zeros()
    return MatrixFile(matrix, tuple(notes))


def _read_header(path: str) -> _Header:
    start = read_start(path)[:_HEADER_BYTES]
    found = _HEADER.search(start)
    if found is None:
        raise InputError(f"{path}: has no Harwell-Boeing header")
    type_line, format_line = (start.count(b"\n", 0, found.start(part)) + 1 for part in ("type", "formats"))
    kind = found["type"].decode().upper()
    where = f"{path}, line {type_line}"
    for pattern, description in _NOT_READ.items():
        if re.fullmatch(pattern, kind):
            raise InputError(f"{where}: the Harwell-Boeing type {kind} is {description}")
    rows, columns, entries = map(int, found["sizes"].split()[:3])
    symmetric = kind[1] in "SH"
    if symmetric and rows != columns:
        raise InputError(f"{where}: a {rows} × {columns} matrix cannot be symmetric, as the type {kind} says")
    check_size(where, rows, columns, entries, mirrored=symmetric)
    where = f"{path}, line {format_line}"
    needed = 2 if kind[0] == "P" else 3
    formats = [parse_format(where, text) for text in _BRACKETED.findall(found["formats"].decode("latin-1"))[:needed]]
    if len(formats) < needed or not (formats[0].whole and formats[1].whole):
        raise InputError(f"{where}: the type {kind} needs {needed} formats, of which the first two are for integers")
    right_hand_sides = any(map(int, found["cards"].split()[4:]))
    return _Header((rows, columns), entries, symmetric, formats, right_hand_sides, format_line)


def _read_positions(path: str, lines: Iterator[Line], header: _Header) -> tuple[np.ndarray, np.ndarray]:
    (height, width) = header.shape
    last = header.entries + 1
    pointers, numbers = read_array(path, lines, header.formats[0], width + 1, "column pointers")
    wrong = (pointers > last) | np.append(pointers[0] != 1, pointers[1:] < pointers[:-1])
    wrong[-1] |= pointers[-1] != last
    if (at := first_nonzero(wrong)) is not None:
        raise InputError(
            f"{path}, line {numbers[at // header.formats[0].repeat]}: the column pointer {pointers[at]:.0f} is wrong; "
            f"the pointers must rise from 1 to {last}, one more than the entries"
        )
    rows, numbers = read_array(path, lines, header.formats[1], header.entries, "row indices")
    if (at := first_nonzero((rows < 1) | (rows > height))) is not None:
        raise InputError(
            f"{path}, line {numbers[at // header.formats[1].repeat]}: the row index {rows[at]:.0f} is out of range "
            f"1 to {height}"
        )
    return rows.astype(np.int32) - 1, np.repeat(np.arange(width, dtype=np.int32), np.diff(pointers).astype(np.int64))
