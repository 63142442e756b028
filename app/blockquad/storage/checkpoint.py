"""A checkpoint is a result file that also holds the live blocks of its run, by global rows."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np

from blockquad.errors import InputError
from blockquad.storage import blocks, result
from blockquad.storage.atomic import PathLike
from blockquad.storage.result import Record

if TYPE_CHECKING:
    from blockquad.krylov.run import Run
    from blockquad.runtime import MPI


def write(path: PathLike, record: Record, run: Run) -> None:
    """Collective."""
    operator = run.task.operator
    datasets = {
        f"checkpoint/{name}": blocks.Spread((operator.size, width), np.dtype("<f8"), local)
        for name, (width, local) in run.blocks().items()
    }
    blocks.write(path, lambda: result.image(record), datasets, run.rows, operator.comm)


def find(path: PathLike, fingerprint: dict[str, str]) -> Record | None:
    """The checkpoint at `path`, if there is one. A file that belongs to another problem is refused."""
    if not os.path.exists(path) or os.path.getsize(path) == 0:
        return None
    record = result.read(path)
    theirs = record.info.get("fingerprint", {})
    if differing := [part for part in fingerprint | theirs if theirs.get(part) != fingerprint.get(part)]:
        raise InputError(
            f"{path} is the result or checkpoint of another problem: it differs in its {' and '.join(differing)}. "
            "Choose another output file, or do not resume, to overwrite it"
        )
    with result.opened(path) as file:
        return record if "checkpoint" in file else None


def read_block(path: PathLike, comm: MPI.Comm, name: str, rows: np.ndarray) -> np.ndarray:
    """These rows of the block of that name. Collective."""
    return blocks.read(path, f"checkpoint/{name}", rows, comm)
