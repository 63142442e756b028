"""MATLAB files: version 4 through SciPy, 5 to 7 through `matlab5`, and 7.3, which is HDF5, through h5py."""

from __future__ import annotations

import math
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.readers.limits import check_size
from blockquad.readers.matrices.matlab5 import Variable, list_variables
from blockquad.readers.matrices.stored import MatrixFile, choose, reading, real_matrix
from blockquad.readers.text import opened

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def read_matlab(path: str, name: str | None) -> MatrixFile:
    """Read the variable `name`, which may be a dotted path through structs, or else the evident one."""
    with opened(path) as stream, reading(path, "a MATLAB file"):
        head = stream.read(128)
        stream.seek(0)
        if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
            return _read_hdf5(path, stream, name)
        variables = _list_version_4(path, stream) if 0 in head[:4] else list_variables(path, stream)
        name, notes = choose(path, {key: variable.shape for key, variable in variables.items()}, name)
        return real_matrix(f"{path}:{name}", variables[name].load(), notes)


def _list_version_4(path: str, stream: IO[bytes]) -> dict[str, Variable]:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        check_size(f"{path}:{name}", shape[0], shape[1], 0 if kind == "sparse" else math.prod(shape))
        stream.seek(0)
        return scipy.io.loadmat(stream, variable_names=[name])[name]

    listed = [(name, tuple(map(int, shape)), kind) for name, shape, kind in scipy.io.whosmat(stream) if kind != "char"]
    return {name: Variable(shape, partial(load, name, shape, kind)) for name, shape, kind in listed}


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
        node = file[name.replace(".", "/")]
        shape = shapes[name]
        where = f"{path}:{name}"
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
