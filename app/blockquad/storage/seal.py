"""A checksum of a file's bytes, kept behind its HDF5 content. docs/files.md gives the layout.

It is checked before HDF5 parses anything, because HDF5 may crash or hang on damaged metadata.
It skips the distributed blocks, which have checksums of their own, so that a huge checkpoint opens quickly.
HDF5 drops the seal from a file that another program changes, and such a file is not called damaged.
"""

from __future__ import annotations

import enum
import os
import struct
import zlib
from collections.abc import Iterable
from typing import BinaryIO

Extent = tuple[int, int]
"""An offset and a length, in bytes."""

MAGIC = b"blockquad seal 1"
CHUNK_BYTES = 1 << 20

_EXTENT = struct.Struct("<QQ")
_FOOTER = struct.Struct(f"<II{len(MAGIC)}s")
"""The number of skipped extents, the CRC-32 of all else before the footer, and MAGIC."""
_SUPERBLOCK = struct.Struct("<11s17xQ")
"""HDF5's first bytes, and the address of the end of its content."""
_SUPERBLOCK_START = b"\x89HDF\r\n\x1a\n\x02\x08\x08"
"""HDF5's signature, version 2 of the superblock, and addresses and lengths of 8 bytes."""

LIBVER = ("v108", "v110")
"""For h5py, so that it writes that superblock."""


class State(enum.Enum):
    INTACT = enum.auto()
    BROKEN = enum.auto()
    ABSENT = enum.auto()


def append(stream: BinaryIO, skipped: Iterable[Extent] = ()) -> None:
    """Seal a finished file that is open for reading and writing."""
    extents = sorted(skipped)
    stream.seek(0, os.SEEK_END)
    stream.write(b"".join(_EXTENT.pack(*extent) for extent in extents))
    crc = _crc(stream, stream.tell(), extents)
    stream.seek(0, os.SEEK_END)
    stream.write(_FOOTER.pack(len(extents), crc, MAGIC))


def state_of(stream: BinaryIO) -> State:
    size = stream.seek(0, os.SEEK_END)
    footer_at = size - _FOOTER.size
    if footer_at < _SUPERBLOCK.size:
        return State.ABSENT
    stream.seek(footer_at)
    count, crc, magic = _FOOTER.unpack(stream.read(_FOOTER.size))
    if magic != MAGIC:
        return State.BROKEN if _has_tail(stream, size) else State.ABSENT
    table_at = footer_at - count * _EXTENT.size
    content_end = _content_end(stream)
    if table_at != content_end:
        return State.BROKEN
    stream.seek(table_at)
    extents = list(_EXTENT.iter_unpack(stream.read(footer_at - table_at)))
    if any(offset + length > content_end for offset, length in extents):
        return State.BROKEN
    return State.INTACT if _crc(stream, footer_at, extents) == crc else State.BROKEN


def _has_tail(stream: BinaryIO, size: int) -> bool:
    """Whether bytes follow the HDF5 content. Without MAGIC, they are what is left of a seal."""
    content_end = _content_end(stream)
    return content_end is not None and content_end < size


def _content_end(stream: BinaryIO) -> int | None:
    """None if the file does not start as ours do."""
    stream.seek(0)
    start, end = _SUPERBLOCK.unpack(stream.read(_SUPERBLOCK.size))
    return end if start == _SUPERBLOCK_START else None


def _crc(stream: BinaryIO, end: int, skipped: list[Extent]) -> int:
    """Of the bytes before `end`, apart from the ascending extents."""
    crc = 0
    position = 0
    for offset, length in (*skipped, (end, 0)):
        stream.seek(position)
        for first in range(position, offset, CHUNK_BYTES):
            crc = zlib.crc32(stream.read(min(CHUNK_BYTES, offset - first)), crc)
        position = offset + length
    return crc
