"""The limits on the size of a file that one process reads whole."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from blockquad.errors import InputError

MAX_ROWS = 2**31 - 1
BYTES_PER_ENTRY = 64  # at the peak of parsing, sorting and mirroring
BYTES_PER_NUMBER = 32  # of a table, which is held whole
MAX_RECORD_BYTES = 1 << 20  # of a line that holds one edge or one entry, and of any one field
MAX_TEXT_BYTES = 1 << 28  # of a text that is held whole; matrices, edge lists and models are not

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> int:
    """The memory of this machine, or of the container if that is less."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(limit).read_text()))
    return memory


def check_size(name: object, rows: int, columns: int, entries: int, *, mirrored: bool = False) -> None:
    """Refuse a matrix by the size that its header declares, before anything is allocated for it."""
    if min(rows, columns) < 1 or entries < 0:
        raise InputError(f"{name}: a {rows} × {columns} matrix with {entries} entries is empty or damaged")
    declared = f"{name}: declares a {rows:,} × {columns:,} matrix with {entries:,} entries"
    if max(rows, columns) > MAX_ROWS:
        raise InputError(f"{declared}; the limit is {MAX_ROWS:,} rows or columns")
    needed = BYTES_PER_ENTRY * ((1 + mirrored) * entries + max(rows, columns))
    memory = memory_bytes()
    if needed > memory:
        raise InputError(
            f"{declared}, which needs about {needed / 1e9:,.1f} GB to read; this machine has {memory / 1e9:,.1f} GB. "
            "An uncompressed PETSc binary file can be read in parallel on several machines"
        )


def check_text(name: object, size: int) -> None:
    """Refuse a text that has grown too long to be what it was taken for."""
    if size > MAX_TEXT_BYTES:
        raise InputError(f"{name}: holds over {MAX_TEXT_BYTES >> 20} MB of text, the limit for this kind of file")


def check_edges(name: object, edges: int, memory: int) -> None:
    """Refuse an edge list, which declares no size, as soon as it has outgrown `memory` bytes."""
    if 2 * BYTES_PER_ENTRY * edges > memory:
        raise InputError(
            f"{name}: has over {memory // (2 * BYTES_PER_ENTRY):,} edges, the limit in this machine's "
            f"{memory / 1e9:,.1f} GB of memory"
        )


def check_numbers(name: object, numbers: int, memory: int) -> None:
    """Refuse a table, which declares no size, as soon as it has outgrown `memory` bytes."""
    if BYTES_PER_NUMBER * numbers > memory:
        raise InputError(
            f"{name}: has over {memory // BYTES_PER_NUMBER:,} numbers, the limit in this machine's "
            f"{memory / 1e9:,.1f} GB of memory"
        )


def check_records(name: object, text: bytes, line: int) -> None:
    """Refuse a line too long to be one edge or entry, before it is split. `text` starts on that `line` of the file."""
    at = 0
    while len(text) - at > MAX_RECORD_BYTES:
        end = text.rfind(b"\n", at, at + MAX_RECORD_BYTES + 1)
        if end < 0:
            line += text.count(b"\n", 0, at)
            raise InputError(
                f"{name}, line {line}: is over {MAX_RECORD_BYTES >> 20} MB long, the limit for one edge, entry or "
                "field; have the line ends been lost?"
            )
        at = end + 1


def check_share(name: object, rows: int, entries: int) -> None:
    """Refuse one rank's part of a file that is read in parallel, if that alone overfills the machine."""
    needed = BYTES_PER_ENTRY // 2 * (entries + rows)
    memory = memory_bytes()
    if needed > memory:
        raise InputError(
            f"{name}: one rank's {entries:,} entries need about {needed / 1e9:,.1f} GB to read, and its machine has "
            f"{memory / 1e9:,.1f} GB; use more machines"
        )
