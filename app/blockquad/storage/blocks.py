"""Arrays that are spread by rows over the ranks, in an HDF5 file. No rank gathers one."""

from __future__ import annotations

import errno
import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from blockquad.parallel.collective import collective_errors, on_root
from blockquad.storage import atomic, checksum, seal
from blockquad.storage.checksum import WORD_BYTES

if TYPE_CHECKING:
    from blockquad.runtime import MPI

SPARE_BYTES = 1 << 16
"""More than HDF5 needs to describe 16 datasets."""
CHECKSUM = "checksum"
"""The attribute of a dataset that holds its `checksum.of_rows`."""


@dataclass(frozen=True)
class Spread:
    """A dataset with one row for each unknown."""

    shape: tuple[int, ...]
    dtype: np.dtype
    local: Callable[[], np.ndarray]
    """Gives this rank's rows. It is called once, on all ranks together, so that one copy exists at a time."""

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass(frozen=True)
class _Sample:
    """Bytes that a rank has written, and their offset in the file."""

    offset: int
    content: bytes


def write(
    path: atomic.PathLike,
    head: Callable[[], bytes],
    datasets: Mapping[str, Spread],
    rows: np.ndarray,
    comm: MPI.Comm,
    *,
    with_checksums: bool,
    finish: Callable[[Path], None] | None = None,
) -> None:
    """Replace `path` by the HDF5 file that rank 0's `head` gives, with the datasets added. Collective.

    The ranks take turns, which is safe on any shared file system. MPI-IO is not: on NFS it may refuse to write.
    Before the new file takes the old one's place, rank 0 reads back a sample of each rank's rows, and calls `finish`.
    `with_checksums` gives each dataset its CHECKSUM, and the rest of the file a seal.
    """
    partial = on_root(comm, lambda: atomic.begin(path, age=0))  # They are large, and we may need the room.
    try:
        offsets = on_root(comm, lambda: _prepare(partial, path, head(), datasets, with_checksums))
        checksums: dict[str, int] = {}
        samples: list[_Sample] = []
        for name, dataset in datasets.items():
            values = np.ascontiguousarray(dataset.local(), dataset.dtype)
            if comm.rank > 0 and values.size:
                samples.append(_sample(offsets[name], rows, values))
            with ThreadPoolExecutor(max_workers=1) as worker:  # It sums while this thread waits for the disk.
                with collective_errors(comm):
                    share = worker.submit(checksum.share_of, rows, values) if with_checksums else None
                for turn in range(comm.size):
                    with collective_errors(comm), atomic.writing(path):
                        if turn == comm.rank:
                            _write_runs(partial, offsets[name], rows, values)
            if share is not None:
                checksums[name] = checksum.combined(share.result(), comm)
        samples_by_rank = comm.gather(samples)
        with collective_errors(comm), atomic.writing(path):
            if samples_by_rank is not None:
                _check_arrival(partial, samples_by_rank)
                if finish is not None:
                    finish(partial)
                if with_checksums:
                    extents = [(offsets[name], one.nbytes) for name, one in datasets.items() if one.nbytes]
                    _store_checksums(partial, checksums, extents)
                atomic.commit(partial, path)
    finally:
        if comm.rank == 0:
            atomic.discard(partial)


def rows_of(dataset: h5py.Dataset, rows: np.ndarray) -> np.ndarray:
    values = np.empty((len(rows), *dataset.shape[1:]), dataset.dtype)
    for first, part in _runs(rows):
        dataset.read_direct(values, np.s_[first : first + part.stop - part.start], part)
    return values


def _runs(rows: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each run of consecutive rows: its first global row, and its place in the local array."""
    ends = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1).tolist(), len(rows)]
    return ((int(rows[start]), slice(start, end)) for start, end in zip(ends, ends[1:], strict=False) if end > start)


def _prepare(
    partial: Path, path: atomic.PathLike, head: bytes, datasets: Mapping[str, Spread], with_checksums: bool
) -> dict[str, int]:
    """Write all but the rows, and return where each dataset begins."""
    spare = SPARE_BYTES * (1 + len(datasets) // 16)
    need = len(head) + spare + sum(one.nbytes for one in datasets.values())
    offsets = {}
    with atomic.writing(path), open(partial, "w+b") as stream:
        if (free := shutil.disk_usage(partial.parent).free) < need:
            raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} ({need:,} bytes are needed, {free:,} are free)")
        stream.truncate(need)  # A limit on the size of files shows here, before HDF5 has the file open.
        stream.write(head + bytes(spare))
        stream.truncate(len(head))
        with h5py.File(stream, "r+") as file:
            for name, dataset in datasets.items():
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                created = file.create_dataset(name, dataset.shape, dataset.dtype, dcpl=layout)
                offsets[name] = created.id.get_offset()
                if with_checksums:
                    created.attrs[CHECKSUM] = np.uint64(0)  # Now, so that HDF5 needs no more room on a full disk.
    return offsets


def _write_runs(partial: Path, offset: int, rows: np.ndarray, values: np.ndarray) -> None:
    with open(partial, "r+b") as stream:
        for first, part in _runs(rows):
            stream.seek(offset + first * values[0].nbytes)
            stream.write(values[part].reshape(-1).view(np.uint8).data)
        stream.flush()
        os.fsync(stream.fileno())


def _sample(offset: int, rows: np.ndarray, values: np.ndarray) -> _Sample:
    """The largest word. Any other might be zero, as an unwritten part of the file is."""
    words = checksum.words_of(values)
    largest = int(words.argmax())
    row_bytes = values[0].nbytes
    local_row, place = divmod(largest * WORD_BYTES, row_bytes)
    return _Sample(offset + int(rows[local_row]) * row_bytes + place, words[largest : largest + 1].tobytes())


def _check_arrival(partial: Path, samples_by_rank: list[list[_Sample]]) -> None:
    with open(partial, "rb") as stream:
        for rank, samples in enumerate(samples_by_rank):
            if any(os.pread(stream.fileno(), WORD_BYTES, one.offset) != one.content for one in samples):
                cause = (
                    f"the rows that rank {rank} wrote did not reach the file, so choose a folder that all nodes share"
                )
                raise OSError(errno.EIO, cause)


def _store_checksums(partial: Path, checksums: Mapping[str, int], extents: list[seal.Extent]) -> None:
    with open(partial, "r+b") as stream:
        with h5py.File(stream, "r+") as file:
            for name, value in checksums.items():
                file[name].attrs.modify(CHECKSUM, np.uint64(value))
        seal.append(stream, extents)
