"""Matrix Market files. SciPy's reader silently misreads `1.5D+02`, `1,5` and a symmetric file with both triangles."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blockquad.errors import InputError
from blockquad.readers.decimals import NumberReader
from blockquad.readers.limits import check_records, check_size
from blockquad.readers.matrices.entries import assembled, mirrored
from blockquad.readers.matrices.stored import MatrixFile, refuse_complex
from blockquad.readers.table import Column, Rows, excerpt, split_rows
from blockquad.readers.text import read_pieces, read_start, read_text

BANNER = re.compile(
    rb"^[ \t\"]*(?:%+ ?matrixmarket\b|%%matrix ?market\b|(?:(?:[%#]+[ \t]*)?[\w-]+[ \t,;]+|%+ ?)?(?:market[ \t]+)?"
    rb"matrix[ \t,;]+(?:coordinate|array)[ \t,;]+(?:real|double|integer|pattern|complex)\b).*",
    re.IGNORECASE | re.MULTILINE,
)
_EXAMPLE = "'%%MatrixMarket matrix coordinate real symmetric'"
_VALUE_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "pattern": 0, "complex": 2}
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


@dataclass(frozen=True)
class _Header:
    coordinate: bool
    value_fields: int
    mirror_sign: int
    shape: tuple[int, int]
    entries: int
    line: int  # of the sizes
    separator: str | None
    notes: tuple[str, ...]


def read_matrix_market(path: str) -> MatrixFile:
    """Read the coordinate or array form."""
    header = _read_header(path, read_start(path)) or _read_header(path, read_text(path).encode())
    if header is None:
        raise InputError(f"{path}: ends after the banner; a line with the matrix's size must follow")
    numbers = NumberReader()
    blocks = [_read_block(rows, header, numbers) for rows in _entry_rows(path, header)]
    numbers.finish()
    nothing = (np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
    rows, columns, values = map(np.concatenate, zip(nothing, *blocks, strict=True))
    del blocks
    if not header.coordinate:
        rows, columns = _array_positions(header)
    notes = list(header.notes)
    if header.value_fields == 2:
        refuse_complex(path, rows, columns, values)
        notes.append("stored as complex, but every imaginary part is zero")
    matrix = assembled(rows, columns, values.real, header.shape, notes, pattern=not header.value_fields)
    del rows, columns, values
    if header.mirror_sign:
        matrix = mirrored(matrix, header.mirror_sign, notes)
    matrix.eliminate_zeros()
    return MatrixFile(matrix, tuple(notes))


def _read_header(path: str, text: bytes) -> _Header | None:
    """None if the text ends before the line of sizes."""
    banner = BANNER.search(text)
    if banner is None:
        raise InputError(f"{path}: has no Matrix Market banner, such as {_EXAMPLE}")
    line = text.count(b"\n", 0, banner.start()) + 1
    spelled = banner[0].decode(errors="replace")
    words = re.findall(r"[\w-]+", spelled.lower())
    notes: tuple[str, ...] = (
        () if banner[0].lower().lstrip().startswith(b"%%matrixmarket") else ("read a misspelt banner",)
    )
    if text[: banner.start()].strip():
        notes += (f"skipped what stands above the banner on line {line}",)
    form = next((words[at : at + 3] for at, word in enumerate(words) if word in ("coordinate", "array")), [])
    if (
        len(form) < 3
        or form[1] not in _VALUE_FIELDS
        or form[2] not in _MIRROR_SIGNS
        or form[:2] == ["array", "pattern"]
    ):
        raise InputError(
            f"{path}, line {line}: the banner {excerpt(spelled)} must name the form (coordinate or array), "
            f"the values (real, integer or pattern) and the symmetry (general or symmetric), as in {_EXAMPLE}"
        )
    stream = io.BytesIO(text)
    stream.seek(banner.end())
    for number, raw in enumerate(stream, line):
        record = re.split(b"[%#]", raw, maxsplit=1)[0]
        check_records(path, record, number)
        fields = re.findall(r'[^\s,;"]+', record.decode(errors="replace"))
        if fields:
            coordinate = form[0] == "coordinate"
            sign = _MIRROR_SIGNS[form[2]]
            shape, entries = _read_sizes(f"{path}, line {number}", fields, coordinate, sign)
            separator = _separator(stream, coordinate, raw)
            return _Header(coordinate, _VALUE_FIELDS[form[1]], sign, shape, entries, number, separator, notes)
    return None


def _read_sizes(where: str, fields: list[str], coordinate: bool, mirror_sign: int) -> tuple[tuple[int, int], int]:
    if len(fields) != 2 + coordinate or not all(re.fullmatch("[0-9]{1,30}", field) for field in fields):
        expected = "rows, columns and entries" if coordinate else "rows and columns"
        raise InputError(f"{where}: expected the numbers of {expected}, but found {excerpt(' '.join(fields))}")
    rows = int(fields[0])
    columns = int(fields[1])
    if mirror_sign and rows != columns:
        raise InputError(f"{where}: a {rows} × {columns} matrix cannot be symmetric; write 'general' in the banner")
    entries = int(fields[2]) if coordinate else rows * (rows + mirror_sign) // 2 if mirror_sign else rows * columns
    check_size(where, rows, columns, entries, mirrored=bool(mirror_sign))
    return (rows, columns), entries


def _separator(lines: Iterator[bytes], coordinate: bool, sizes: bytes) -> str | None:
    """What follows the first index. An array has no indices, and its values may hold a comma, so its sizes tell."""
    starts = (re.match(rb'[ \t"]*\d+[ \t"]*([,;]?)', line) for line in (lines if coordinate else [sizes]))
    return next((start[1].decode() or None for start in starts if start), None)


def _entry_rows(path: str, header: _Header) -> Iterator[Rows]:
    names = ["row", "column"] * header.coordinate + [[], ["value"], ["real part", "imaginary part"]][
        header.value_fields
    ]
    seen = 0
    for rows in split_rows(path, read_pieces(path), separator=header.separator, first_line=header.line + 1):
        rows.require(len(names), len(names), f"{len(names)} by the banner: {', '.join(names)}")
        if seen + len(rows.lines) > header.entries:
            raise InputError(
                f"{path}, line {rows.lines[header.entries - seen]}: has more entries than the {header.entries:,} that "
                f"the banner and line {header.line} declare; correct the header"
            )
        seen += len(rows.lines)
        yield rows
    if seen < header.entries:
        raise InputError(
            f"{path}: has {seen:,} entries, but line {header.line} declares {header.entries:,}; "
            "the file is cut short, or its header is wrong"
        )


def _read_block(rows: Rows, header: _Header, numbers: NumberReader) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    parts = [numbers.read(rows.column(2 * header.coordinate + part)) for part in range(header.value_fields)]
    values = np.column_stack(parts).view(complex).ravel() if parts[1:] else (parts or [np.ones(len(rows.lines))])[0]
    if not header.coordinate:
        return np.empty(0, np.int32), np.empty(0, np.int32), values
    return _indices(rows.column(0), header.shape[0], "row"), _indices(rows.column(1), header.shape[1], "column"), values


def _indices(column: Column, size: int, axis: str) -> np.ndarray:
    numbers = NumberReader()
    indices = numbers.read(column)
    numbers.finish()
    valid = (indices >= 1) & (indices <= size) & (indices == np.floor(indices))
    if not valid.all():
        raise column.error(int(valid.argmin()), f"is out of range: a {axis} index is a whole number from 1 to {size}")
    return indices.astype(np.int32) - 1


def _array_positions(header: _Header) -> tuple[np.ndarray, np.ndarray]:
    """Down each column; with a symmetry, from the diagonal on, or from below it if that is skew."""
    if header.mirror_sign:
        columns, rows = np.triu_indices(header.shape[0], int(header.mirror_sign < 0))
    else:
        columns, rows = np.divmod(np.arange(header.entries), header.shape[0])
    return rows, columns
