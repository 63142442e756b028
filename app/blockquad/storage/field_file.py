"""Fields in HDF5, with an XDMF description of those on a grid."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from blockquad.collective import decided
from blockquad.formats import blocks, xdmf

if TYPE_CHECKING:
    from blockquad.krylov.fields import Fields
    from blockquad.operators.base import Operator
    from blockquad.quadrature.queries import Query

FORMAT_VERSION = 1


def write(path: str, fields: Fields, query: Query, operator: Operator) -> None:
    """The dataset `fields` is n×k×p, by global rows. Collective."""
    values, grid = fields.values.transpose(1, 0, 2), getattr(operator, "grid", None)
    names = fields.model.names[: values.shape[2]]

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
    blocks.write(path, head, {"fields": dataset}, fields.rows, operator.comm, finish=add_grid)
    if grid is not None:
        decided(operator.comm, lambda: xdmf.describe(path, grid, query, names, np.iscomplexobj(values)))
