"""Fields in HDF5, with an XDMF description of those on a grid."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from blockquad.grids import xdmf
from blockquad.parallel.collective import on_root
from blockquad.storage import blocks
from blockquad.storage.atomic import PathLike

if TYPE_CHECKING:
    from blockquad.krylov.task import Task

FORMAT_VERSION = 1


def write(path: PathLike, rows: np.ndarray, fields: np.ndarray, task: Task) -> None:
    """From this rank's k × rows × p fields. The dataset `fields` is n×k×p, by global rows. Collective."""
    operator, query, names = task.operator, task.queries[0], task.names[: task.ports.count]
    values, grid = fields.transpose(1, 0, 2), getattr(operator, "grid", None)

    def head() -> bytes:
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file:
            file.attrs.update(format="blockquad fields", format_version=FORMAT_VERSION)
            file[query.plural], file["sources"] = query.points, json.dumps(names)
        return buffer.getvalue()

    def add_grid(partial: Path) -> None:
        if grid is not None:
            with open(partial, "r+b") as stream, h5py.File(stream, "r+") as file:
                xdmf.add_grid(file, operator)

    dataset = blocks.Spread((operator.size, *values.shape[1:]), np.dtype(values.dtype), lambda: values)
    blocks.write(path, head, {"fields": dataset}, rows, operator.comm, with_checksums=False, finish=add_grid)
    if grid is not None:
        on_root(operator.comm, lambda: xdmf.describe_fields(path, grid, query, names, np.iscomplexobj(values)))
