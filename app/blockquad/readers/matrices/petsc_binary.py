"""PETSc's binary files, of any index width and precision; PETSc itself reads only those of its own build.

All numbers are big-endian. A sparse matrix is: class, rows, columns, entries; the length of each row; the column of
each entry; the values. A dense matrix has -1 for its entries, and then its values by rows. A vector is: class, rows;
the values. Where the count of entries overflows a 32-bit index, PETSc writes 2³¹ − 1, and the rows' lengths tell it.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.readers.limits import check_size
from blockquad.readers.matrices import sbaij
from blockquad.readers.matrices.stored import MatrixFile, refuse_complex
from blockquad.readers.text import opened
from blockquad.wording import counted

_MATRIX = 1211216
_VECTOR = 1211214
_CLASSES = range(1211211, 1211230)  # of everything that PETSc may write next in the file
_ROWS_AT_ONCE = 1 << 20
_CAPPED_COUNT = 2**31 - 1


@dataclass(frozen=True)
class Header:
    """The first object in a file. `start` is the offset in bytes of what follows its header."""

    path: str
    index: np.dtype
    scalar: np.dtype
    shape: tuple[int, int]
    entries: int
    dense: bool
    start: int
    notes: tuple[str, ...] = ()

    @property
    def columns_at(self) -> int:
        return self.start + self.shape[0] * self.index.itemsize

    @property
    def values_at(self) -> int:
        return self.start if self.dense else self.columns_at + self.entries * self.index.itemsize


def index_width(head: bytes) -> int | None:
    """4 or 8 if a file with this start holds a PETSc matrix or vector, else None."""
    widths = (width for width in (4, 8) if int.from_bytes(head[:width], "big") in (_MATRIX, _VECTOR))
    return next(widths, None)


def read_petsc_binary(path: str, *, mirror: bool = True) -> MatrixFile:
    """Read the whole of the file's first matrix or vector, and `mirror` it if it is stored as SBAIJ."""
    header = read_header(path)
    check_size(path, *header.shape, header.entries)
    split_rows(header, 1)  # checks the lengths of the rows
    matrix, repeats = read_rows(header, 0, header.shape[0], 0)
    upper = sbaij.left_out(matrix, 0, lambda value: [value]) if mirror and not header.dense else None
    if upper is None:
        return MatrixFile(matrix, notes(header, repeats))
    check_size(path, *header.shape, header.entries, mirrored=True)
    return MatrixFile(matrix + upper.T, (*notes(header, repeats), sbaij.note(upper.nnz)))


def read_header(path: str) -> Header:
    """Read the sizes, and tell the type of the values from the file's length, as nothing else records it."""
    with opened(path) as stream:
        index = np.dtype(f">i{index_width(stream.read(8))}")
        if _read(path, stream, 0, index, 1)[0] == _VECTOR:
            (rows,) = _read(path, stream, index.itemsize, index, 1).tolist()
            columns = 1
            entries = -1
            words = 2
        else:
            (rows, columns, entries) = _read(path, stream, index.itemsize, index, 3).tolist()
            words = 4
        dense = entries == -1
        entries = rows * columns if dense else entries
        if min(rows, columns) < 1 or entries < 0:
            raise InputError(f"{path}: a {rows} × {columns} matrix with {entries} entries is empty or damaged")
        header = Header(path, index, np.dtype(">f8"), (rows, columns), entries, dense, words * index.itemsize)
        if not dense and index.itemsize == 4 and entries == _CAPPED_COUNT:
            entries = sum(int(lengths.sum()) for lengths in _row_lengths(header))
            header = replace(header, entries=entries)
        size = stream.seek(0, os.SEEK_END)
        for scalar in map(np.dtype, (">f8", ">c16", ">f4")):
            end = header.values_at + entries * scalar.itemsize
            remarks = ("the values are in single precision",) if scalar.itemsize == 4 else ()
            if end == size:
                return replace(header, scalar=scalar, notes=remarks)
            if end + 8 <= size and any(
                int(_read(path, stream, end, kind, 1)[0]) in _CLASSES for kind in (index, ">i4")
            ):
                return replace(header, scalar=scalar, notes=(*remarks, "read the first of the objects in the file"))
    raise InputError(
        f"{path}: declares a {rows:,} × {columns:,} matrix with {entries:,} entries, which takes "
        f"{header.values_at + 8 * entries:,} bytes, but has {size:,}; the file is cut short or damaged"
    )


def split_rows(header: Header, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut the rows into runs of about equal numbers of entries, in little memory.

    Returns the first row and the first entry of each run, and the totals after them: two arrays of `parts` + 1.
    """
    size = header.shape[0]
    if header.dense:
        rows = np.arange(parts + 1) * size // parts
        return rows, rows * header.shape[1]
    # A row counts as one entry more, as in `operators.distribute`, so that empty rows are spread too.
    targets = np.arange(parts + 1) * ((header.entries + size) / parts)
    rows = np.zeros(parts + 1, np.int64)
    entries = np.zeros(parts + 1, np.int64)
    done = 0
    for lengths in _row_lengths(header):
        sums = np.concatenate(([0], np.cumsum(lengths + 1)))
        taken = np.searchsorted(done + (sums[:-1] + sums[1:]) / 2, targets)
        rows = rows + taken
        entries = entries + sums[taken] - taken
        done = done + int(sums[-1])
    if done - size != header.entries:
        raise InputError(
            f"{header.path}: is damaged: its rows hold {done - size:,} entries, but it declares {header.entries:,}"
        )
    return rows, entries


def read_rows(header: Header, first: int, stop: int, first_entry: int) -> tuple[sp.csr_matrix, int]:
    """The rows from `first` up to `stop`, and the number of repeated entries that were summed in them."""
    path = header.path
    index = header.index
    width = header.shape[1]
    with opened(path) as stream:
        if header.dense:
            lengths = np.full(stop - first, width)
            columns = np.tile(np.arange(width), stop - first)
        else:
            lengths = _read(path, stream, header.start + first * index.itemsize, index, stop - first)
            columns = _read(path, stream, header.columns_at + first_entry * index.itemsize, index, int(lengths.sum()))
        at = header.values_at + first_entry * header.scalar.itemsize
        values = _read(path, stream, at, header.scalar, len(columns))
    starts = np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))
    if (entry := first_nonzero((columns < 0) | (columns >= width))) is not None:
        row = first + np.searchsorted(starts, entry, side="right") - 1
        raise InputError(f"{path}: is damaged: row {row} has column {columns[entry]}, out of range 0 to {width - 1}")
    if values.dtype.kind == "c":
        refuse_complex(path, np.repeat(np.arange(first, stop), lengths), columns, values)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        matrix = sp.csr_matrix((np.ascontiguousarray(values.real, float), columns, starts), shape=(stop - first, width))
    matrix.sum_duplicates()
    repeats = len(columns) - matrix.nnz
    if header.dense:
        matrix.eliminate_zeros()
    return matrix, repeats


def notes(header: Header, repeats: int) -> tuple[str, ...]:
    """What to report on a file that has been read."""
    summed = (f"summed {counted(repeats, 'repeated entry', 'repeated entries')}",) if repeats else ()
    real = ("stored as complex, but every imaginary part is zero",) if header.scalar.kind == "c" else ()
    return header.notes + real + summed


def _row_lengths(header: Header) -> Iterator[np.ndarray]:
    with opened(header.path) as stream:
        for first in range(0, header.shape[0], _ROWS_AT_ONCE):
            at = header.start + first * header.index.itemsize
            count = min(_ROWS_AT_ONCE, header.shape[0] - first)
            lengths = _read(header.path, stream, at, header.index, count).astype(np.int64)
            if (row := first_nonzero((lengths < 0) | (lengths > header.entries))) is not None:
                raise InputError(f"{header.path}: is damaged: row {first + row} declares {lengths[row]:,} entries")
            yield lengths


def _read(path: str, stream: IO[bytes], offset: int, dtype: np.dtype | str, count: int) -> np.ndarray:
    dtype = np.dtype(dtype)
    stream.seek(offset)
    data = stream.read(count * dtype.itemsize)
    if len(data) < count * dtype.itemsize:
        raise InputError(f"{path}: the PETSc binary file is cut short")
    return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
