"""Fields in HDF5. docs/files.md describes the layout."""

from __future__ import annotations

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from blockquad.storage import blocks
from blockquad.storage.atomic import PathLike

if TYPE_CHECKING:
    from blockquad.krylov.task import Task

FORMAT_VERSION = 1


def write(
    path: PathLike,
    rows: np.ndarray,
    fields: np.ndarray,
    task: Task,
    *,
    add_more: Callable[[h5py.File], None] | None = None,
) -> None:
    """From this rank's points × rows × ports. The dataset `fields` is n × points × ports. Collective.

    Rank 0 calls `add_more` with the file once that dataset is whole.
    """
    query = task.queries[0]
    values = fields.transpose(1, 0, 2)

    def head() -> bytes:
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file:
            file.attrs.update(format="blockquad fields", format_version=FORMAT_VERSION)
            file[query.plural] = query.points
            file["sources"] = json.dumps(task.names[: task.ports.count])
        return buffer.getvalue()

    def finish(temporary: Path) -> None:
        if add_more is not None:
            with open(temporary, "r+b") as stream, h5py.File(stream, "r+") as file:
                add_more(file)

    dataset = blocks.Spread((task.operator.size, *values.shape[1:]), np.dtype(values.dtype), lambda: values)
    blocks.write(path, head, {"fields": dataset}, rows, task.operator.comm, with_checksums=False, finish=finish)
