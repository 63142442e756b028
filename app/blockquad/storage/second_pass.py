"""The work of an unfinished second pass. It serves only the same job on the same ranks, which repeat it bit for bit."""

from __future__ import annotations

import io
import json
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from blockquad.krylov.fields import SecondPass
from blockquad.krylov.kernels.base import Frozen
from blockquad.parallel.collective import gathered
from blockquad.storage import blocks
from blockquad.storage.atomic import PathLike
from blockquad.storage.result import UNREADABLE, read_tridiagonal, write_tridiagonal

FORMAT = "blockquad pass"
ARRAYS = ("sum", "current", "previous")


def write(path: PathLike, work: SecondPass, key: dict[str, Any]) -> None:
    """Collective."""
    run, frozen = work.run, work.run.kernel.frozen()
    notes = gathered(run.comm, frozen.notes)

    def head() -> bytes:
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file:
            file.attrs["format"], file["key"] = FORMAT, json.dumps(key)
            write_tridiagonal(file.create_group("reference"), work.reference)
            write_tridiagonal(file.create_group("repeat"), run.tridiagonal)
            for rank, own in enumerate(notes):
                file[f"notes/{rank}"] = np.frombuffer(own, np.uint8)
        return buffer.getvalue()

    def spread(values: np.ndarray) -> blocks.Spread:
        return blocks.Spread((run.task.operator.size, values.shape[1]), values.dtype, lambda: values)

    arrays = dict(zip(ARRAYS, (work.total, frozen.current, frozen.previous), strict=True))
    blocks.write(path, head, {name: spread(values) for name, values in arrays.items()}, run.kernel.rows, run.comm)


def restore(path: PathLike, work: SecondPass, key: dict[str, Any]) -> bool:
    """Whether the file was whole and had this key, so that `work` goes on from it. Collective."""
    run, found = work.run, None
    # The pass can always begin again, so a file that cannot be read is no error.
    with suppress(*UNREADABLE), open(path, "rb") as stream, h5py.File(stream, "r") as file:
        if file.attrs["format"] == FORMAT and json.loads(file["key"][()]) == key:
            total, current, previous = (blocks.rows_of(file[name], run.kernel.rows) for name in ARRAYS)
            reference, repeat = (read_tridiagonal(file[name]) for name in ("reference", "repeat"))
            found = reference, repeat, total, Frozen(current, previous, file[f"notes/{run.comm.rank}"][()].tobytes())
    if run.comm.allreduce(found is None) or found is None:
        return False
    work.restore(*found)
    return True
