"""Move rows to the ranks that write them, so that no two ranks write into one page of a file.

An NFS client may send back a whole page of which it has changed a part, and so undo what another client wrote there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from blockquad.parallel.collective import share
from blockquad.storage.checksum import WORD_BYTES

if TYPE_CHECKING:
    from blockquad.runtime import MPI

PAGE_BYTES = 1 << 16
"""The largest page of the usual processors. It is a multiple of the others."""
ROUND_BYTES = 1 << 24
"""What a rank takes in at a time, unless one row is larger. This limits its buffers, and the size of a message."""


class Piece(NamedTuple):
    """Consecutive rows of a dataset."""

    first_row: int
    values: np.ndarray


class Exchange:
    """Who writes which rows of the datasets of one file. Making it and closing it are collective.

    The ranks hold each row once between them, and each rank's `rows` are ascending. A dataset must begin on a page.
    Then so does each group of PAGE_BYTES / WORD_BYTES rows, whatever their width. Each rank writes a range of whole
    groups. Rank 0 also writes the rows after the last group, because their last page may hold HDF5's metadata or the
    seal, which are rank 0's.
    """

    def __init__(self, rows: np.ndarray, comm: MPI.Comm) -> None:
        self._comm = comm.Dup()  # So that no message of the caller's is taken for rows.
        self.size: int = comm.allreduce(len(rows))
        group_rows = PAGE_BYTES // WORD_BYTES
        groups = self.size // group_rows
        starts = [share(groups, rank, comm.size).start * group_rows for rank in range(comm.size)]
        end_of_groups = groups * group_rows
        whole_groups = _Ranges(np.array([*starts, end_of_groups]), rows, self._comm)
        remainder = _Ranges(np.array([end_of_groups] + [self.size] * comm.size), rows, self._comm)
        self._ranges = (whole_groups, remainder)

    def rounds(self, values: np.ndarray) -> Iterator[list[Piece]]:
        """From this rank's contiguous rows of a dataset, what it must write in each round. Each round is collective."""
        row_bytes = values.itemsize * math.prod(values.shape[1:])
        if row_bytes == 0:
            return
        height = max(1, ROUND_BYTES // row_bytes)
        for ranges in self._ranges:
            for skipped in range(0, ranges.longest, height):
                yield ranges.pieces(values, skipped, height)

    def close(self) -> None:
        self._comm.Free()


class _Ranges:
    """Rank r writes the rows from `bounds[r]` to before `bounds[r + 1]`. Making it is collective."""

    def __init__(self, bounds: np.ndarray, rows: np.ndarray, comm: MPI.Comm) -> None:
        self._bounds = bounds
        self._rows = rows
        self._comm = comm
        self._holders = _holders_of_own_range(bounds, rows, comm)
        self.longest = int(np.diff(bounds).max())

    def pieces(self, values: np.ndarray, skipped: int, height: int) -> list[Piece]:
        """Bring each rank the `height` rows of its range that follow the first `skipped`. Collective."""
        ends = self._bounds[1:]
        firsts = np.minimum(self._bounds[:-1] + skipped, ends)
        local_starts = np.searchsorted(self._rows, firsts)
        local_stops = np.searchsorted(self._rows, np.minimum(firsts + height, ends))
        writers = np.flatnonzero(local_stops > local_starts).tolist()
        by_writer = {writer: values[local_starts[writer] : local_stops[writer]] for writer in writers}
        holders = self._holders[skipped : skipped + height]
        by_holder = self._exchanged(by_writer, np.bincount(holders), values)
        return _in_order(int(firsts[self._comm.rank]), holders, by_holder)

    def _exchanged(
        self, by_writer: dict[int, np.ndarray], counts: np.ndarray, like: np.ndarray
    ) -> dict[int, np.ndarray]:
        """Send the rows to their writers, and take `counts[r]` rows from each rank r. Those that stay are not copied.

        Only ranks that have rows for each other exchange a message, whereas an Alltoallv may visit every pair.
        """
        comm = self._comm
        by_holder = {}
        requests = []
        for holder in np.flatnonzero(counts).tolist():
            if holder == comm.rank:
                by_holder[holder] = by_writer[holder]
            else:
                by_holder[holder] = np.empty((counts[holder], *like.shape[1:]), like.dtype)
                requests.append(comm.Irecv(bytes_of(by_holder[holder]), holder))
        for writer, part in by_writer.items():
            if writer != comm.rank:
                requests.append(comm.Isend(bytes_of(part), writer))
        for request in requests:
            request.Wait()
        return by_holder


def bytes_of(values: np.ndarray) -> np.ndarray:
    """A flat view of a contiguous array, as bytes."""
    return values.reshape(-1).view(np.uint8)


def _holders_of_own_range(bounds: np.ndarray, rows: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """For each row that this rank writes, the rank that holds it. Collective."""
    places = np.searchsorted(rows, bounds)
    send_counts = np.diff(places)
    send_counts[comm.rank] = 0
    receive_counts = np.empty_like(send_counts)
    comm.Alltoall(send_counts, receive_counts)
    foreign_rows = np.empty(receive_counts.sum(), np.int64)
    comm.Alltoallv([np.ascontiguousarray(rows, np.int64), (send_counts, places[:-1])], [foreign_rows, receive_counts])
    first = bounds[comm.rank]
    holders = np.full(bounds[comm.rank + 1] - first, comm.rank, np.int32)
    holders[foreign_rows - first] = np.repeat(np.arange(comm.size), receive_counts)
    return holders


def _in_order(first_row: int, holders: np.ndarray, by_holder: dict[int, np.ndarray]) -> list[Piece]:
    """The rows from `first_row` on, given who held each. Short runs are copied together, to be written in one call."""
    if not by_holder:
        return []
    run_ends = np.append(np.flatnonzero(np.diff(holders)) + 1, len(holders))
    total_bytes = sum(part.nbytes for part in by_holder.values())
    has_short_runs = len(run_ends) > len(by_holder) + total_bytes // PAGE_BYTES
    if has_short_runs:
        return [Piece(first_row, _assembled(holders, by_holder))]
    pieces = []
    taken = dict.fromkeys(by_holder, 0)
    start = 0
    for end in run_ends.tolist():
        holder = int(holders[start])
        length = end - start
        pieces.append(Piece(first_row + start, by_holder[holder][taken[holder] : taken[holder] + length]))
        taken[holder] += length
        start = end
    return pieces


def _assembled(holders: np.ndarray, by_holder: dict[int, np.ndarray]) -> np.ndarray:
    parts = [by_holder[holder] for holder in sorted(by_holder)]
    places = np.argsort(holders, kind="stable")
    values = np.empty((len(holders), *parts[0].shape[1:]), parts[0].dtype)
    start = 0
    for part in parts:
        values[places[start : start + len(part)]] = part
        start += len(part)
    return values
