"""Arrays that are spread by rows over the ranks, in an HDF5 file. No rank gathers one."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from blockquad.parallel.collective import decided, together
from blockquad.storage import atomic
from blockquad.storage.result import opened

if TYPE_CHECKING:
    from blockquad.runtime import MPI

SPARE_BYTES = 1 << 16
"""More than HDF5 needs to describe 16 datasets."""


@dataclass(frozen=True)
class Spread:
    """A dataset with one row for each unknown."""

    shape: tuple[int, ...]
    dtype: np.dtype
    local: Callable[[], np.ndarray]
    """Gives this rank's rows. It is called once, on all ranks together, so that one copy exists at a time."""


def write(
    path: atomic.PathLike,
    head: Callable[[], bytes],
    datasets: Mapping[str, Spread],
    rows: np.ndarray,
    comm: MPI.Comm,
    *,
    finish: Callable[[Path], None] | None = None,
) -> None:
    """Replace `path` by the HDF5 file that rank 0's `head` gives, with the datasets added. Collective.

    The ranks take turns, which is safe on any shared file system. MPI-IO is not: on NFS it may refuse to write.
    Rank 0 calls `finish` on the new file before it takes the old one's place.
    """
    partial = decided(comm, lambda: atomic.begin(path, age=0))  # They are large, and we may need the room.
    try:
        offsets = decided(comm, lambda: _prepare(partial, path, head(), datasets))
        for name, dataset in datasets.items():
            values = np.ascontiguousarray(dataset.local(), dataset.dtype)
            for turn in range(comm.size):
                with together(comm), atomic.writing(path):
                    if turn == comm.rank:
                        _write_runs(partial, offsets[name], rows, values)
        with together(comm), atomic.writing(path):
            if comm.rank == 0:
                if finish is not None:
                    finish(partial)
                atomic.commit(partial, path)
    finally:
        if comm.rank == 0:
            atomic.discard(partial)


def read(path: atomic.PathLike, name: str, rows: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """These ascending rows of a dataset of a result file. Collective."""
    with together(comm), opened(path) as file:
        values = rows_of(file[name], rows)
    return values


def rows_of(dataset: h5py.Dataset, rows: np.ndarray) -> np.ndarray:
    values = np.empty((len(rows), *dataset.shape[1:]), dataset.dtype)
    for first, part in _runs(rows):
        dataset.read_direct(values, np.s_[first : first + part.stop - part.start], part)
    return values


def _runs(rows: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each run of consecutive rows: its first global row, and its place in the local array."""
    ends = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1).tolist(), len(rows)]
    return ((int(rows[start]), slice(start, end)) for start, end in zip(ends, ends[1:], strict=False) if end > start)


def _prepare(partial: Path, path: atomic.PathLike, head: bytes, datasets: Mapping[str, Spread]) -> dict[str, int]:
    """Write all but the rows, and return where each dataset begins."""
    spare = SPARE_BYTES * (1 + len(datasets) // 16)
    need = len(head) + spare + sum(int(np.prod(one.shape)) * one.dtype.itemsize for one in datasets.values())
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
                offsets[name] = file.create_dataset(name, dataset.shape, dataset.dtype, dcpl=layout).id.get_offset()
    return offsets


def _write_runs(partial: Path, offset: int, rows: np.ndarray, values: np.ndarray) -> None:
    with open(partial, "r+b") as stream:
        for first, part in _runs(rows):
            stream.seek(offset + first * values[0].nbytes)
            stream.write(values[part].reshape(-1).view(np.uint8).data)
        stream.flush()
        os.fsync(stream.fileno())
