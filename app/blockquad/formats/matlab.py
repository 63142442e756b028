"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.formats.limits import check_size
from blockquad.formats.stored import MatrixFile, choose, reading, real_matrix
from blockquad.formats.text import opened

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def read_matlab(path: str, name: str | None) -> MatrixFile:
    """Read the variable `name`, which may be a dotted path through structs, or else the evident one."""
    with opened(path) as stream, reading(path, "a MATLAB file"):
        hdf5 = stream.read(128)[124:] in (b"\x00\x02IM", b"\x02\x00MI")
        stream.seek(0)
        return _read_hdf5(path, stream, name) if hdf5 else _read_classic(path, stream, name)


def _read_classic(path: str, stream: IO[bytes], name: str | None) -> MatrixFile:
    listed = {variable: (shape, kind) for variable, shape, kind in scipy.io.whosmat(stream)}
    shapes = {variable: shape for variable, (shape, kind) in listed.items() if kind in _NUMERIC | {"sparse"}}
    structs = [variable for variable, (shape, kind) in listed.items() if kind == "struct" and math.prod(shape) == 1]
    if name is not None and name.split(".")[0] in listed:
        structs = [variable for variable in structs if variable == name.split(".")[0]]

    def load(variable: str) -> Any:
        stream.seek(0)
        return scipy.io.loadmat(stream, variable_names=[variable])[variable]

    members = dict(member for struct in structs for member in _members(struct, load(struct)))
    name, notes = choose(path, shapes | {member: array.shape for member, array in members.items()}, name)
    if name in members:
        return real_matrix(f"{path}:{name}", members[name], notes)
    shape, kind = listed[name]
    check_size(f"{path}:{name}", shape[0], shape[1], 0 if kind in ("sparse", "logical") else math.prod(shape))
    return real_matrix(f"{path}:{name}", load(name), notes)


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _members(f"{name}.{field}", value[field].item())


def _read_hdf5(path: str, stream: IO[bytes], name: str | None) -> MatrixFile:
    import h5py

    with h5py.File(stream, "r") as file:
        shapes: dict[str, tuple[int, ...]] = {}

        def record(key: str, node: Any) -> None:
            kind = node.attrs.get("MATLAB_class", "")
            if key.startswith("#") or "MATLAB_empty" in node.attrs:
                return
            if "MATLAB_sparse" in node.attrs:
                shapes[key.replace("/", ".")] = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            elif (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC:
                shapes[key.replace("/", ".")] = node.shape[::-1]  # MATLAB stores by columns

        file.visititems(record)
        name, notes = choose(path, shapes, name)
        node, shape, where = file[name.replace(".", "/")], shapes[name], f"{path}:{name}"
        if "MATLAB_sparse" not in node.attrs:
            check_size(where, shape[0], math.prod(shape[1:]), math.prod(shape))
            return real_matrix(where, _values(node).T, notes)
        check_size(where, shape[0], shape[1], max((node[key].size for key in ("data", "ir") if key in node), default=0))
        starts = node["jc"][()].astype(np.int64)
        if "data" not in node and starts.any():
            raise InputError(f"{where}: is damaged: the sparse matrix has lost its values")
        values, rows = (_values(node["data"]), node["ir"][()].astype(np.int64)) if "data" in node else ([], [])
        return real_matrix(where, sp.csc_matrix((values, rows, starts), shape=shape), notes)


def _values(dataset: Any) -> np.ndarray:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
