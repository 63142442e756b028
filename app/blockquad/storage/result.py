"""The result file: one model in HDF5. docs/files.md describes the layout.

h5py is always handed an open Python file. HDF5 then takes no lock, which would fail on NFS and Lustre.
"""

from __future__ import annotations

import io
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.reduction import BoundedConstant, Reduction
from blockquad.storage import seal
from blockquad.storage.atomic import PathLike, replacing
from blockquad.storage.attachments import Attachments, Readers
from blockquad.storage.reductions import read_part, read_reduction, write_members, write_reduction
from blockquad.version import __version__

FORMAT = "blockquad"
FORMAT_VERSION = 3
"""A file has the lowest version that holds it. 2 added bands, groups, moments, `lowest` and `steady`; 3 added the
checksums of a checkpoint's blocks."""
REMEDY = "Restore it from a copy, or remove it and run again from the start"
UNREADABLE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError)
"""What a damaged file can raise."""
_LIBRARIES = ("numpy", "scipy", "h5py", "mpi4py", "petsc4py", "slepc4py")


@dataclass(frozen=True)
class Record:
    """All that the file holds."""

    reduction: Reduction
    names: tuple[str, ...]
    info: dict[str, Any]
    attachments: Attachments = field(default_factory=dict)


def write(record: Record, path: PathLike) -> None:
    with replacing(path) as partial, open(partial, "w+b") as stream:
        stream.write(image(record))
        seal.append(stream)


def image(record: Record, *, least_version: int = 1) -> bytes:
    """The file's HDF5 content. It is built in memory, because HDF5 does not recover from a write that fails."""
    reduction = record.reduction
    info = dict(record.info)
    versions = info.pop("versions", None) or _versions_in_use()
    problem = info.pop("problem", "")
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=seal.LIBVER) as file:
        version = max(least_version, _least_version(record))
        file.attrs.update(format=FORMAT, format_version=version, unbounded=reduction.unbounded)
        file["problem"] = problem.encode(errors="replace").replace(b"\0", b"")
        for name, content in (("info", info), ("names", record.names), ("versions", versions)):
            file[name] = json.dumps(content, default=_to_json)
        write_reduction(file, reduction)
        if reduction.dc is not None:
            write_members(file.create_group("steady"), vars(reduction.dc))
        for key, attachment in record.attachments.items():
            attachment.write(file.create_group(key))
    return buffer.getvalue()


def read(path: PathLike, readers: Readers) -> Record:
    """With those of its attachments that have a reader here."""
    with opened(path) as file:
        info = json.loads(file["info"][()], object_hook=_from_json)
        info["versions"] = json.loads(file["versions"][()])
        if problem := file["problem"][()].decode():
            info["problem"] = problem
        names = tuple(json.loads(file["names"][()]))
        dc = read_part(file, "steady", BoundedConstant)
        reduction = replace(read_reduction(file), dc=dc, unbounded=file.attrs["unbounded"])
        attachments = {key: reader(file[key]) for key, reader in readers.items() if key in file}
        return Record(reduction, names, info, attachments)


@contextmanager
def opened(path: PathLike, *, check_seal: bool = True) -> Iterator[h5py.File]:
    """A result file, for reading. Whatever is wrong with it comes out as an InputError.

    Turn off `check_seal` only for a file that has just passed that check.
    """
    try:
        stream = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        with stream:
            if check_seal and seal.state_of(stream) is seal.State.BROKEN:
                raise InputError(f"{path} is damaged: its bytes do not match their checksum. {REMEDY}")
            with h5py.File(stream, "r") as file:
                _check_format(path, file)
                yield file
    except InputError:
        raise
    except UNREADABLE as error:
        raise InputError(
            f"{path} is not a blockquad result, or is damaged: {error}. If a run wrote it, {REMEDY.lower()}"
        ) from None


def _check_format(path: PathLike, file: h5py.File) -> None:
    if file.attrs.get("format") != FORMAT:
        raise InputError(f"{path} is an HDF5 file, but not a blockquad result")
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has the format version {version}, and this blockquad reads up to {FORMAT_VERSION}; upgrade"
        )


def _least_version(record: Record) -> int:
    reduction = record.reduction
    fits_version_1 = isinstance(reduction, LanczosReduction) and reduction.lowest == 0 and reduction.dc is None
    return max([1 if fits_version_1 else 2, *(attachment.format_version for attachment in record.attachments.values())])


def _versions_in_use() -> dict[str, str]:
    libraries = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"blockquad": __version__} | libraries


def _to_json(value: Any) -> Any:
    """For the values that JSON has no form of."""
    if isinstance(value, complex):
        return {"re": value.real, "im": value.imag}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _from_json(content: dict[str, Any]) -> Any:
    return complex(content["re"], content["im"]) if content.keys() == {"re", "im"} else content
