"""A checkpoint is a result file that also holds the live blocks of its run, by global rows."""

from __future__ import annotations

import os
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from blockquad.errors import InputError
from blockquad.parallel.collective import collective_errors
from blockquad.storage import blocks, checksum, result
from blockquad.storage.atomic import PathLike
from blockquad.storage.result import Record

if TYPE_CHECKING:
    from blockquad.krylov.run import Run
    from blockquad.runtime import MPI

CHECKSUMS_SINCE = 3
"""The first format version whose blocks have checksums."""


def write(path: PathLike, record: Record, run: Run) -> None:
    """Collective."""
    datasets = {
        f"checkpoint/{name}": blocks.Spread((run.size, width), np.dtype("<f8"), local)
        for name, (width, local) in run.saved_blocks().items()
    }
    head = partial(result.image, record, least_version=CHECKSUMS_SINCE)
    blocks.write(path, head, datasets, run.rows, run.task.operator.comm, with_checksums=True)


def find(path: PathLike, fingerprint: dict[str, str]) -> Record | None:
    """The checkpoint at `path` without its attachments, if there is one. A file of another problem is refused."""
    if not os.path.exists(path) or os.path.getsize(path) == 0:
        return None
    record = result.read(path, {})
    theirs = record.info.get("fingerprint", {})
    if differing := [part for part in fingerprint | theirs if theirs.get(part) != fingerprint.get(part)]:
        raise InputError(
            f"{path} is the result or checkpoint of another problem: it differs in its {' and '.join(differing)}. "
            "Choose another output file, or do not resume, to overwrite it"
        )
    with result.opened(path, check_seal=False) as file:
        return record if "checkpoint" in file else None


def read_block(path: PathLike, comm: MPI.Comm, name: str, rows: np.ndarray) -> np.ndarray:
    """These ascending rows of the block of that name, in a file that `find` has accepted. Collective.

    The ranks must ask for each row once between them.
    """
    with collective_errors(comm), result.opened(path, check_seal=False) as file:
        dataset = file[f"checkpoint/{name}"]
        values = blocks.rows_of(dataset, rows)
        has_checksum = file.attrs["format_version"] >= CHECKSUMS_SINCE
        stored = int(dataset.attrs[blocks.CHECKSUM]) if has_checksum else None
    stored_on_root = comm.bcast(stored)
    if comm.allreduce(stored != stored_on_root):
        raise InputError(
            f"the ranks see different files at {path}. If another job writes to it, end that one. "
            "Else wait a minute for the file system's caches, and resume again"
        )
    if stored is not None and checksum.of_rows(rows, values, comm) != stored:
        raise InputError(
            f"{path} is damaged: the checkpoint's block {name} does not match its checksum. {result.REMEDY}"
        )
    return values
