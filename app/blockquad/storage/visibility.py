"""Find the ranks that cannot reach an output's folder, as when it is on one node's own disk."""

from __future__ import annotations

import os
import platform
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from blockquad.errors import InputError
from blockquad.parallel.collective import on_root
from blockquad.storage import atomic

if TYPE_CHECKING:
    from blockquad.runtime import MPI

PATIENCE_SECONDS = 5.0
"""For a network file system to show a new file on another node."""
RETRY_SECONDS = 0.1
MOST_NAMED = 6
"""Ranges of ranks, and hosts, in one message."""


def unseen_folder(path: atomic.PathLike | None, comm: MPI.Comm, *, waits: bool) -> str | None:
    """A clause that names the ranks that cannot open a new file of rank 0's beside `path`, if any. Collective."""
    if path is None or comm.size == 1:
        return None
    probe = on_root(comm, lambda: _create_probe(path))
    try:
        cause = _why_unreachable(probe, PATIENCE_SECONDS if waits else 0)
        reports = comm.allgather(None if cause is None else (platform.node(), cause))
    finally:
        if comm.rank == 0:
            atomic.discard(probe)
    ranks = [rank for rank, report in enumerate(reports) if report is not None]
    if not ranks:
        return None
    hosts = [reports[rank][0] for rank in ranks]
    first_cause = reports[ranks[0]][1]
    return f"{named(ranks, hosts)} cannot see the folder {probe.parent} as rank 0 does ({first_cause})"


def named(ranks: Sequence[int], hosts: Sequence[str]) -> str:
    """Such as "ranks 32-95, 128 on node2, node3, node5", for ascending ranks and the host of each."""
    members = set(ranks)
    firsts = [rank for rank in ranks if rank - 1 not in members]
    lasts = [rank for rank in ranks if rank + 1 not in members]
    ranges = [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)]
    noun = "rank" if len(ranks) == 1 else "ranks"
    distinct_hosts = list(dict.fromkeys(hosts))
    return f"{noun} {_shortened(ranges, len(ranks))} on {_shortened(distinct_hosts, len(distinct_hosts))}"


def _shortened(items: Sequence[str], count: int) -> str:
    listed = ", ".join(items[:MOST_NAMED])
    return listed if len(items) <= MOST_NAMED else f"{listed}, ... ({count:,} in all)"


def _create_probe(path: atomic.PathLike) -> Path:
    """Its name is new, so no node can have cached that it is missing."""
    probe = atomic.partial_path(path)
    try:
        probe.touch()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return probe


def _why_unreachable(probe: Path, seconds: float) -> str | None:
    """Open it as a rank does to write its rows."""
    deadline = time.monotonic() + seconds
    while True:
        is_last_try = time.monotonic() >= deadline
        _refresh_folders(probe)
        try:
            with open(probe, "r+b"):
                return None
        except OSError as error:
            if is_last_try:
                return error.strerror or str(error)
        time.sleep(RETRY_SECONDS)


def _refresh_folders(path: Path) -> None:
    """An NFS client may remember for a minute that a folder was missing. Opening its parent makes it ask again."""
    for folder in reversed(path.parents):
        with suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY))
