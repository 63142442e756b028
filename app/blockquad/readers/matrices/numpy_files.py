"""NumPy's .npy and .npz files, and the .npz of `scipy.sparse.save_npz`. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from typing import IO

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.readers.limits import check_size
from blockquad.readers.matrices.stored import MatrixFile, choose, reading, real_matrix
from blockquad.readers.text import opened


def read_npy(path: str) -> MatrixFile:
    """Read a dense array."""
    with opened(path) as stream, reading(path, "a NumPy file"):
        return _read_array(path, stream, ())


def read_npz(path: str, name: str | None) -> MatrixFile:
    """Read a sparse matrix, or the dense array `name` of several."""
    with opened(path) as stream, reading(path, "a NumPy archive"), zipfile.ZipFile(stream) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as array:
                    shapes[member.removesuffix(".npy")] = _read_header(array)[0]
        if "xl/workbook.xml" in archive.namelist():
            raise InputError(f"{path}: is an Excel workbook; save the sheet as CSV")
        if not shapes:
            raise InputError(f"{path}: is a zip archive of {', '.join(archive.namelist()[:5])}; unpack it first")
        if not {"format", "shape", "data"} <= shapes.keys():
            name, notes = choose(path, shapes, name)
            with archive.open(f"{name}.npy") as array:
                return _read_array(f"{path}:{name}", array, notes)
        if name is not None:
            raise InputError(f"{path}: holds one sparse matrix, which has no name; leave out ':{name}'")
        with archive.open("shape.npy") as array:
            rows, columns = np.lib.format.read_array(array, allow_pickle=False).tolist()
        check_size(path, rows, columns, math.prod(shapes["data"]))
        stream.seek(0)
        return real_matrix(path, sp.load_npz(stream))


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)
    return shape, dtype


def _read_array(name: str, stream: IO[bytes], notes: tuple[str, ...]) -> MatrixFile:
    shape, dtype = _read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name}: holds pickled Python objects, which are not safe to load; "
            "save a sparse matrix with scipy.sparse.save_npz"
        )
    check_size(name, math.prod(shape[:1]), math.prod(shape[1:]), math.prod(shape))
    stream.seek(0)
    return real_matrix(name, np.lib.format.read_array(stream, allow_pickle=False), notes)
