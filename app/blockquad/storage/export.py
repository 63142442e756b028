"""A model for other programs, as named arrays in a NumPy .npz file or a MATLAB .mat file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.io

from blockquad.errors import InputError
from blockquad.quadrature.realisation import FORMS
from blockquad.storage.atomic import PathLike, replacing
from blockquad.storage.result import Record


def format_of(path: PathLike) -> str:
    ending = Path(path).suffix.lower()
    if ending not in (".npz", ".mat"):
        raise InputError(f"cannot tell the format of {path} from its name; end it in .npz or .mat")
    return ending


def arrays_of(record: Record, form: str) -> dict[str, np.ndarray]:
    """The Gauss rule in one of FORMS, and the names of its columns and rows."""
    if form not in FORMS:
        raise InputError(f"the form must be one of {', '.join(FORMS)}, not {form!r}")
    ports = record.reduction.shape.ports
    outputs = record.names[:ports] if form == "stieltjes" else record.names
    names = {"inputs": np.array(record.names[:ports], str), "outputs": np.array(outputs, str)}
    return FORMS[form](record.reduction) | names


def write(path: PathLike, arrays: Mapping[str, np.ndarray]) -> None:
    """An array of strings needs no pickle in a .npz file, and becomes a cell array in a .mat file."""
    ending = format_of(path)
    with replacing(path) as partial, open(partial, "wb") as stream:
        if ending == ".npz":
            np.savez_compressed(stream, **arrays)
        else:
            cells = {name: array.astype(object) for name, array in arrays.items() if array.dtype.kind == "U"}
            scipy.io.savemat(stream, {**arrays, **cells}, do_compression=True, oned_as="column")
