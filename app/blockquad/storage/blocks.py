"""Arrays that are spread by rows over the ranks, in an HDF5 file. No rank gathers one."""

from __future__ import annotations

import errno
import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import h5py
import numpy as np

from blockquad.parallel.collective import collective_closing, collective_errors, on_root
from blockquad.storage import atomic, checksum, pages, seal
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


class _Writer:
    """One rank's access to the new file, which stays open for all datasets. Not collective."""

    def __init__(self, partial: Path) -> None:
        self._partial = partial
        self._stream: BinaryIO | None = None
        self.sample: _Sample | None = None
        """A word that is not zero, as an unwritten part of the file is. None until there has been one."""

    def write(self, dataset_offset: int, pieces: list[pages.Piece]) -> None:
        for first_row, values in pieces:
            if self._stream is None:
                self._stream = open(self._partial, "r+b", buffering=0)  # noqa: SIM115
            offset = dataset_offset + first_row * values[0].nbytes
            content = pages.bytes_of(values).data
            written = 0
            while written < len(content):
                written += os.pwrite(self._stream.fileno(), content[written:], offset + written)
            if self.sample is None:
                self.sample = _sample(offset, values)

    def complete(self) -> None:
        """Wait until the rows are on the disk. A network file system may report a failed write only now."""
        if self._stream is not None:
            os.fsync(self._stream.fileno())
            self._stream.close()

    def close(self) -> None:
        """After a failure, a second one must not hide the error that all ranks have agreed on."""
        if self._stream is not None:
            with suppress(OSError):
                self._stream.close()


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

    The ranks write at once, each into pages of its own, which is safe on NFS too. MPI-IO may refuse to write there.
    Before the new file takes the old one's place, rank 0 reads back a word of each rank's, and calls `finish`.
    `with_checksums` gives each dataset its CHECKSUM, and the rest of the file a seal.
    """
    partial = on_root(comm, lambda: atomic.begin(path, age=0))  # They are large, and we may need the room.
    try:
        offsets = on_root(comm, lambda: _prepare(partial, path, head(), datasets, with_checksums))
        checksums: dict[str, int] = {}
        with collective_closing(pages.Exchange(rows, comm), comm) as exchange, closing(_Writer(partial)) as writer:
            for name, dataset in datasets.items():
                if dataset.shape[0] != exchange.size:
                    raise ValueError(f"{name} has {dataset.shape[0]} rows, but the ranks hold {exchange.size}")
                values = np.ascontiguousarray(dataset.local(), dataset.dtype)
                with ThreadPoolExecutor(max_workers=1) as worker:  # It sums while this thread sends and writes.
                    share = worker.submit(checksum.share_of, rows, values) if with_checksums else None
                    for pieces in exchange.rounds(values):
                        with collective_errors(comm), atomic.writing(path):
                            writer.write(offsets[name], pieces)
                        pieces.clear()  # They hold the round's buffers, and views of the values.
                del values  # Before the next dataset's copy is made.
                if share is not None:
                    checksums[name] = checksum.combined(share.result(), comm)
            with collective_errors(comm), atomic.writing(path):
                writer.complete()
        samples = comm.gather(writer.sample)
        with collective_errors(comm), atomic.writing(path):
            if samples is not None:
                _check_arrival(partial, samples)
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
    padding = pages.PAGE_BYTES * sum(one.nbytes >= pages.PAGE_BYTES for one in datasets.values())
    need = len(head) + spare + padding + sum(one.nbytes for one in datasets.values())
    offsets = {}
    with atomic.writing(path), open(partial, "w+b") as stream:
        if (free := shutil.disk_usage(partial.parent).free) < need:
            raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} ({need:,} bytes are needed, {free:,} are free)")
        stream.truncate(need)  # A limit on the size of files shows here, before HDF5 has the file open.
        stream.write(head + bytes(spare))
        stream.truncate(len(head))
        with _opened_with_alignment(stream) as file:
            for name, dataset in datasets.items():
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                created = file.create_dataset(name, dataset.shape, dataset.dtype, dcpl=layout)
                offsets[name] = created.id.get_offset()
                if with_checksums:
                    created.attrs[CHECKSUM] = np.uint64(0)  # Now, so that HDF5 needs no more room on a full disk.
    return offsets


def _opened_with_alignment(stream: BinaryIO) -> h5py.File:
    """For writing. A new dataset of a page or more begins on a page. Older h5py.File has no option for that."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_fileobj_driver(h5py.h5fd.fileobj_driver, stream)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)  # As h5py.File does.
    access.set_alignment(pages.PAGE_BYTES, pages.PAGE_BYTES)
    return h5py.File(h5py.h5f.open(os.fsencode(stream.name), h5py.h5f.ACC_RDWR, access))


def _sample(offset: int, values: np.ndarray) -> _Sample | None:
    """The largest word of the values at this offset, unless all are zero."""
    words = checksum.words_of(values)
    largest = int(words.argmax())
    if words[largest] == 0:
        return None
    return _Sample(offset + largest * WORD_BYTES, words[largest : largest + 1].tobytes())


def _check_arrival(partial: Path, samples: list[_Sample | None]) -> None:
    """One sample for each rank is enough, because a rank writes all its rows through one open file."""
    with open(partial, "rb") as stream:
        for rank, sample in enumerate(samples):
            if sample is not None and os.pread(stream.fileno(), WORD_BYTES, sample.offset) != sample.content:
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
