"""The result file: one model in HDF5. docs/files.md describes the layout.

h5py is always handed an open Python file. HDF5 then takes no lock, which would fail on NFS and Lustre.
"""

from __future__ import annotations

import io
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from blockquad.errors import InputError
from blockquad.operators.grids.earth import Earth
from blockquad.quadrature.bands import Bands, Top, Union
from blockquad.quadrature.electromagnetics import Electromagnetics
from blockquad.quadrature.groups import Group, Groups
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.recurrence import Recurrence
from blockquad.quadrature.reduction import Known, Reduction
from blockquad.quadrature.tridiagonal import Step, Tridiagonal
from blockquad.storage import earth, maps, seal
from blockquad.storage.atomic import PathLike, replacing
from blockquad.storage.maps import Maps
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
    earth: Earth | None = None
    maps: Maps | None = None


def write(record: Record, path: PathLike) -> None:
    with replacing(path) as partial, open(partial, "w+b") as stream:
        stream.write(image(record))
        seal.append(stream)


def image(record: Record, *, least_version: int = 1) -> bytes:
    """The file's HDF5 content. It is built in memory, because HDF5 does not recover from a write that fails."""
    reduction, info, buffer = record.reduction, dict(record.info), io.BytesIO()
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    versions = info.pop("versions", None) or {"blockquad": __version__} | loaded
    medium = reduction.medium
    is_plain = isinstance(reduction, Recurrence) and reduction.lowest == 0 and reduction.steady is None
    is_plain &= medium is None or medium.moments is None
    version = max(least_version, 1 if is_plain else 2)
    with h5py.File(buffer, "w", libver=seal.LIBVER) as file:
        file.attrs.update(format=FORMAT, format_version=version, unbounded=reduction.unbounded)
        file["problem"] = info.pop("problem", "").encode(errors="replace").replace(b"\0", b"")
        for name, content in (("info", info), ("names", record.names), ("versions", versions)):
            file[name] = json.dumps(content, default=_plain)
        _write_reduction(file, reduction)
        if record.maps is not None:
            maps.write(file.create_group("sensitivity"), record.maps)
        if record.earth is not None:
            earth.write(file.create_group("earth"), record.earth)
        if reduction.steady is not None:
            _write_members(file.create_group("steady"), vars(reduction.steady))
        if medium is not None:
            members = {name: getattr(medium, name) for name in ("mu", "electric", "static", "static_error", "moments")}
            file.create_group("electromagnetics").update(
                {name: one for name, one in members.items() if one is not None}
            )
    return buffer.getvalue()


def read(path: PathLike) -> Record:
    with opened(path) as file:
        info = json.loads(file["info"][()], object_hook=_rich)
        info["versions"] = json.loads(file["versions"][()])
        if problem := file["problem"][()].decode():
            info["problem"] = problem
        medium = None
        if "electromagnetics" in file:
            medium = Electromagnetics(**{name: data[()] for name, data in file["electromagnetics"].items()})
        names = tuple(json.loads(file["names"][()]))
        extras = {"medium": medium, "steady": _read_part(file, "steady", Known), "unbounded": file.attrs["unbounded"]}
        reduction = replace(_read_reduction(file), **extras)
        kept = earth.read(file["earth"]) if "earth" in file else None
        return Record(reduction, names, info, kept, maps.read(file["sensitivity"]) if "sensitivity" in file else None)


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


def _write_reduction(parent: h5py.Group, reduction: Reduction) -> None:
    if isinstance(reduction, Bands):
        _write_bands(parent.create_group("bands"), reduction)
    elif isinstance(reduction, Recurrence):
        write_tridiagonal(parent.create_group("tridiagonal"), reduction.tridiagonal)
    elif isinstance(reduction, Groups):
        group = parent.create_group("groups")
        group.attrs.update(ports=reduction.ports, rows=reduction.rows, count=len(reduction.groups))
        _write_members(group, {"begun": np.array([*reduction.parts])})
        for index, one in enumerate(reduction.groups):
            _write_members(group.create_group(f"{index}/layout"), vars(one))
        for index, part in reduction.parts.items():
            _write_reduction(group[str(index)], part)


def _read_reduction(parent: h5py.Group) -> Reduction:
    if "groups" not in parent:
        return (
            _read_bands(parent["bands"]) if "bands" in parent else Recurrence(read_tridiagonal(parent["tridiagonal"]))
        )
    group = parent["groups"]
    layouts = tuple(_read_part(group[str(index)], "layout", Group) for index in range(group.attrs["count"]))
    parts = {index: _read_reduction(group[str(index)]) for index in group["begun"][()].tolist()}
    return Groups(int(group.attrs["ports"]), int(group.attrs["rows"]), layouts, parts)


def write_tridiagonal(group: h5py.Group, tridiagonal: Tridiagonal) -> None:
    steps, width = tridiagonal.steps, tridiagonal.r0.shape[1]
    group.attrs.update(
        ports=tridiagonal.ports, size=tridiagonal.size, norm=tridiagonal.norm, pole=tridiagonal.pole or 0
    )
    group.attrs.update(rounding=tridiagonal.rounding, lowest=tridiagonal.lowest)
    arrays = {
        "r0": tridiagonal.r0,
        "receiver_norms": tridiagonal.receiver_norms,
        "receiver_noise": tridiagonal.receiver_noise,
        "widths": np.array([len(tridiagonal.r0), *(len(step.beta) for step in steps)]),
        "dropped": np.array([step.dropped for step in steps]),
        "noise": np.array([step.noise for step in steps]),
    }
    for name, rows in (("alpha", width), ("beta", width), ("taps", len(tridiagonal.receiver_norms))):
        arrays[name] = np.zeros((len(steps), rows, width))
        for padded, step in zip(arrays[name], steps, strict=True):
            matrix = getattr(step, name)
            padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    _write_members(group, arrays)


def _write_members(group: h5py.Group, members: dict[str, Any]) -> None:
    for name, value in members.items():
        if np.ndim(value):
            # Checksums keep a damaged file from giving a false bound. From HDF5 1.8 on, the attributes have them too.
            group.create_dataset(name, data=value, fletcher32=value.size > 0)
        else:
            group.attrs[name] = value


def _read_members(group: h5py.Group) -> dict[str, Any]:
    return {name: data[()] for name, data in group.items()} | {
        name: value.item() for name, value in group.attrs.items()
    }


def _write_bands(group: h5py.Group, bands: Bands) -> None:
    group.attrs.update(size=bands.size, count=len(bands.projections), lowest=bands.lowest)
    for name, part in (*enumerate(bands.projections), ("union", bands.union), ("top", bands.top)):
        if part is not None:
            _write_members(group.create_group(str(name)), vars(part))


def _read_bands(group: h5py.Group) -> Bands:
    projections = tuple(Projection(**_read_members(group[str(index)])) for index in range(group.attrs["count"]))
    union, top = _read_part(group, "union", Union), _read_part(group, "top", Top)
    return Bands(int(group.attrs["size"]), projections, union, top, float(group.attrs["lowest"]))


def _read_part(group: h5py.Group, name: str, kind: type) -> Any:
    return kind(**_read_members(group[name])) if name in group else None


def read_tridiagonal(group: h5py.Group) -> Tridiagonal:
    arrays, facts = {name: data[()] for name, data in group.items()}, group.attrs
    columns = [arrays[name] for name in ("alpha", "beta", "taps", "dropped", "noise")]
    steps = [
        Step(alpha[:width, :width], beta[:below, :width], taps[:, :width], float(dropped), float(noise))
        for width, below, alpha, beta, taps, dropped, noise in zip(
            arrays["widths"][:-1], arrays["widths"][1:], *columns, strict=True
        )
    ]
    scalars = int(facts["ports"]), int(facts["size"]), float(facts["norm"])
    pole, rounding = float(facts["pole"]) or None, float(facts["rounding"])
    return Tridiagonal(
        arrays["r0"],
        *scalars,
        arrays["receiver_norms"],
        pole,
        steps,
        arrays["receiver_noise"],
        rounding,
        float(facts.get("lowest", 0)),
    )


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return {"re": value.real, "im": value.imag}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _rich(content: dict[str, Any]) -> Any:
    return complex(content["re"], content["im"]) if content.keys() == {"re", "im"} else content
