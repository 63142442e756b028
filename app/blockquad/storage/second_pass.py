"""The work of an unfinished second pass. It serves only the same job on the same ranks, which repeat it bit for bit."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import h5py
import numpy as np

from blockquad.errors import InputError
from blockquad.krylov.second_pass import SecondPass
from blockquad.operators.kernel import KernelState
from blockquad.parallel.collective import collective_errors, gathered, on_root
from blockquad.storage import blocks, checksum, seal
from blockquad.storage.atomic import PathLike
from blockquad.storage.reductions import read_tridiagonal, write_tridiagonal
from blockquad.storage.result import UNREADABLE

FORMAT = "blockquad pass"
ARRAYS = ("sum", "current", "previous")


def write(path: PathLike, work: SecondPass, key: dict[str, Any]) -> None:
    """Collective."""
    run = work.run
    state = work.run.kernel.state()
    notes = gathered(run.comm, state.notes)

    def head() -> bytes:
        buffer = io.BytesIO()
        with h5py.File(buffer, "w", libver=seal.LIBVER) as file:
            file.attrs["format"] = FORMAT
            file["key"] = json.dumps(key)
            write_tridiagonal(file.create_group("reference"), work.reference)
            write_tridiagonal(file.create_group("repeat"), run.tridiagonal)
            for rank, own in enumerate(notes):
                file[f"notes/{rank}"] = np.frombuffer(own, np.uint8)
        return buffer.getvalue()

    def spread(values: np.ndarray) -> blocks.Spread:
        return blocks.Spread((run.task.operator.size, values.shape[1]), values.dtype, lambda: values)

    arrays = dict(zip(ARRAYS, (work.total, state.current, state.previous), strict=True))
    datasets = {name: spread(values) for name, values in arrays.items()}
    blocks.write(path, head, datasets, run.kernel.rows, run.comm, with_checksums=True)


def restore(path: PathLike, work: SecondPass, key: dict[str, Any]) -> str | None:
    """Make `work` go on from the file, or else say why it cannot. Collective.

    The pass can always begin again, so a file that cannot be used is no error.
    """
    try:
        on_root(work.run.comm, lambda: _check(path, key))
        _load(path, work)
    except InputError as refusal:
        return str(refusal)
    return None


def _check(path: PathLike, key: dict[str, Any]) -> None:
    with _reading(path) as stream:
        seal_state = seal.state_of(stream)
        if seal_state is not seal.State.INTACT:
            raise InputError(f"{path} is damaged" if seal_state is seal.State.BROKEN else f"{path} has no checksums")
        with h5py.File(stream, "r") as file:
            if file.attrs["format"] != FORMAT or json.loads(file["key"][()]) != key:
                raise InputError(f"{path} is for other ranks or points")


def _load(path: PathLike, work: SecondPass) -> None:
    comm = work.run.comm
    rows = work.run.kernel.rows
    with collective_errors(comm), _reading(path) as stream, h5py.File(stream, "r") as file:
        arrays = {name: blocks.rows_of(file[name], rows) for name in ARRAYS}
        stored = {name: int(file[name].attrs[blocks.CHECKSUM]) for name in ARRAYS}
        reference = read_tridiagonal(file["reference"])
        repeat = read_tridiagonal(file["repeat"])
        notes = file[f"notes/{comm.rank}"][()].tobytes()
    computed = {name: checksum.of_rows(rows, values, comm) for name, values in arrays.items()}
    if comm.allreduce(computed != stored):
        raise InputError(f"{path} is damaged")
    work.restore(reference, repeat, arrays["sum"], KernelState(arrays["current"], arrays["previous"], notes))


@contextmanager
def _reading(path: PathLike) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb") as stream:
            yield stream
    except InputError:
        raise
    except UNREADABLE as error:
        raise InputError(f"{path} cannot be read: {error}") from None
