"""The numeric arrays of a level 5 MAT-file, which MATLAB writes up to `-v7`.

SciPy's reader ends the process with a segmentation fault on some damaged files, and gives sizes only after reading.

After 128 bytes of header, the file is a run of elements: a type, a length and data, padded to 8 bytes. An array
is an element made of elements: flags, dimensions, name, and what its class needs. At the top it may be deflated.
A damaged file raises ValueError, or what NumPy, struct or zlib raise.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.readers import limits

_ARRAY = 14
_DEFLATED = 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT = 2  # the classes of arrays
_SPARSE = 5
_DENSE = range(6, 16)
_COMPLEX = 0x800  # their flags
_LOGICAL = 0x200
_HEAD = 4096  # holds an array's flags, dimensions and name

Element = tuple[int, memoryview]


@dataclass(frozen=True)
class Variable:
    """A numeric array that has not been read yet."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


@dataclass(frozen=True)
class _Array:
    flags: int
    shape: tuple[int, ...]
    name: str
    rest: Iterator[Element]

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def list_variables(path: str, stream: IO[bytes]) -> dict[str, Variable]:
    """The file's numeric arrays, with dotted names for those in structs. They load while the stream is open."""
    order = {b"IM": "<", b"MI": ">"}.get(stream.read(128)[126:])
    if order is None:
        raise ValueError("the header has no byte order")
    variables: dict[str, Variable] = {}
    start = 128
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        if kind not in (_ARRAY, _DEFLATED):
            raise ValueError(f"no variable begins at byte {start}")
        content = partial(_content, path, stream, order, start + 8, size, kind == _DEFLATED)
        array = _array(content(_HEAD), order)
        if array.name:  # the nameless one holds the workspace of function handles
            variables.update(_variables(f"{path}:", array.name, array, content, order))
        start += 8 + size
        stream.seek(start - 1)
        if not stream.read(1):
            raise ValueError(f"the file ends inside {array.name!r}")
    return variables


def _content(
    path: str, stream: IO[bytes], order: str, start: int, size: int, deflated: bool, most: int | None = None
) -> memoryview:
    """The data of an array at the top of the file, or the first `most` bytes of it."""
    stream.seek(start)
    inflater = zlib.decompressobj()
    length = size
    if deflated:
        _, length = struct.unpack(f"{order}II", inflater.decompress(stream.read(min(size, _HEAD)), 8))
    if most is None and 4 * length > limits.memory_bytes():
        raise InputError(f"{path}: has a variable of {length / 1e9:.1f} GB; the limit is a quarter of the memory")
    if not deflated:
        return memoryview(stream.read(min(size, most or size)))
    packed = inflater.unconsumed_tail + (b"" if most else stream.read(max(size - _HEAD, 0)))
    data = inflater.decompress(packed, most or length + 8)
    if most is None and not inflater.eof:  # the checksum comes last
        raise ValueError("a compressed variable does not end where it should")
    return memoryview(data)[:length]


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start = at + 8
        stop = at + 8 + size + -size % 8
        if kind >> 16:  # the short form: up to four bytes, within the tag
            kind, size, start, stop = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if start + size > min(stop, len(data)):
            raise ValueError("an element is longer than the array that holds it")
        yield kind, data[start : start + size]
        at = stop
    raise ValueError("an array lacks one of its parts")


def _numbers(element: Element, order: str) -> np.ndarray:
    if element[0] not in _TYPES:
        raise ValueError(f"{element[0]} is no type of number")
    return np.frombuffer(element[1], order + _TYPES[element[0]])


def _array(data: memoryview, order: str) -> _Array:
    parts = _elements(data, order)
    flags = int(_numbers(next(parts), order)[0]) if len(data) else 0
    if flags & 0xFF not in (_STRUCT, _SPARSE, *_DENSE):  # text, cells and objects
        return _Array(flags, (), "", parts)
    shape = tuple(map(int, _numbers(next(parts), order)))
    if len(shape) < 2 or min(shape) < 0:
        raise ValueError(f"an array has the dimensions {shape[:4]}")
    return _Array(flags, shape, bytes(next(parts)[1]).decode(errors="replace"), parts)


def _variables(
    file: str, name: str, array: _Array, content: Callable[[], memoryview], order: str
) -> Iterator[tuple[str, Variable]]:
    if array.kind == _STRUCT and math.prod(array.shape) == 1:
        parts = _array(content(), order).rest
        width = int(_numbers(next(parts), order)[0])
        names = bytes(next(parts)[1])
        for at in range(0, len(names), max(width, 1)):
            field = names[at : at + width].split(b"\0")[0].decode(errors="replace")
            data = next(parts)[1]
            yield from _variables(file, f"{name}.{field}", _array(data, order), data.toreadonly, order)
    elif array.kind in (_SPARSE, *_DENSE) and 0 not in array.shape:
        yield name, Variable(array.shape, partial(_load, file + name, array, content, order))


def _load(where: str, listed: _Array, content: Callable[[], memoryview], order: str) -> Any:
    shape = listed.shape
    sparse = listed.kind == _SPARSE
    limits.check_size(where, shape[0], math.prod(shape[1:]), 0 if sparse else math.prod(shape))
    array = _array(content(), order)
    if not sparse:
        return _values(array, order).reshape(shape, order="F")
    rows, starts = (_numbers(next(array.rest), order).astype(np.int64) for _ in range(2))
    count = int(starts[-1])  # MATLAB may keep room for more
    limits.check_size(where, shape[0], shape[1], count)
    values = np.ones(count) if array.flags & _LOGICAL else _values(array, order)[:count]
    return sp.csc_matrix((values, rows[:count], starts), shape=shape)


def _values(array: _Array, order: str) -> np.ndarray:
    real = _numbers(next(array.rest), order).astype(np.float64)
    return real + 1j * _numbers(next(array.rest), order) if array.flags & _COMPLEX else real
