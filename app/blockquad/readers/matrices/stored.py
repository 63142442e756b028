"""What the matrix readers share: their result, and the checks on what a library hands back."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.readers.limits import check_size
from blockquad.wording import counted


@dataclass(frozen=True, eq=False)
class MatrixFile:
    """A matrix as read from a file."""

    matrix: sp.csr_matrix
    """float64, of any shape, with sorted indices and no repeats. A vector is one column."""
    notes: tuple[str, ...] = ()
    """What was merged, mirrored, dropped or chosen."""
    doubts: tuple[str, ...] = ()
    """Those of the notes on ports or a mass that call for a warning."""


@dataclass(frozen=True)
class Purpose:
    """What a matrix is read for, which settles what some files leave open: their size, and their symmetry."""

    role: Literal["any", "operator", "mass", "ports"] = "any"
    size: int | None = None
    """The operator's number of rows, for a mass or ports."""
    operator: str | None = None
    """The operator's file, for a mass."""
    labels: Sequence[str] = ()
    """The names of the operator's rows, if it has any, for a mass or ports."""

    @property
    def square(self) -> bool:
        return self.role in ("operator", "mass")


def real_matrix(name: str, stored: Any, notes: tuple[str, ...] = ()) -> MatrixFile:
    """Check a NumPy array or SciPy sparse matrix that came out of a file, and convert it."""
    if stored.dtype.kind not in "biufc":
        raise InputError(f"{name}: holds {stored.dtype.name} data, not numbers")
    if len(stored.shape) > 2:
        raise InputError(f"{name}: has the shape {stored.shape}; a matrix has two dimensions")
    if not sp.issparse(stored) and stored.ndim < 2:
        stored = stored.reshape(-1, 1)
    check_size(name, stored.shape[0], stored.shape[1], stored.nnz if sp.issparse(stored) else np.count_nonzero(stored))
    if hasattr(stored, "check_format"):  # SciPy's compiled code trusts the indices
        if (np.diff(stored.indptr) < 0).any():
            raise InputError(f"{name}: is damaged: its index pointers decrease")
        stored.check_format(full_check=True)
    entries = sp.coo_matrix(stored.astype(complex if stored.dtype.kind == "c" else float, copy=False))
    if entries.dtype.kind == "c":
        refuse_complex(name, entries.row, entries.col, entries.data)
        notes += ("stored as complex, but every imaginary part is zero",)
    matrix = sp.csr_matrix((entries.data.real, (entries.row, entries.col)), shape=entries.shape)
    if sp.issparse(stored) and stored.format != "dia" and matrix.nnz < stored.nnz:
        notes += (f"summed {counted(stored.nnz - matrix.nnz, 'repeated entry', 'repeated entries')}",)
    return MatrixFile(matrix, notes)


def refuse_complex(name: str, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Name the first entry that has an imaginary part, if there is one."""
    if (at := first_nonzero(values.imag)) is not None:
        raise InputError(
            f"{name}: the matrix is complex: entry ({rows[at]}, {columns[at]}), counting from 0, is "
            f"{complex(values[at]):.6g}; only real matrices are supported"
        )


def choose(path: str, shapes: Mapping[str, tuple[int, ...]], wanted: str | None) -> tuple[str, tuple[str, ...]]:
    """Which of a file's named arrays to read, and a note if there was a choice."""
    listing = ", ".join(f"{name} ({' × '.join(map(str, shape)) or 1})" for name, shape in list(shapes.items())[:20])
    if not shapes:
        raise InputError(f"{path}: holds no numeric matrix")
    if wanted is not None and wanted in shapes:
        return wanted, ()
    inside = "" if wanted is None else f"{wanted}."
    names = [name for name in shapes if name.startswith(inside)]
    if not names:
        if f"Problem.{wanted}" in shapes:
            return f"Problem.{wanted}", ()
        raise InputError(f"{path}: has no numeric matrix called {wanted!r}; it holds {listing}")
    names = [name for name in names if max(shapes[name], default=1) > 1] or names
    usual = [name for name in (f"{inside}Problem.A", f"{inside}A") if name in names]
    if len(names) == 1:
        return names[0], ()
    if usual:
        return usual[0], (f"read {usual[0]}; the file holds {listing}",)
    raise InputError(f"{path}: holds {listing}; name one, as in {path}:{names[0]}")


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Report whatever a library raises on a damaged file, and that is every type of exception, as bad input."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise InputError(f"{name}: is damaged or cut short, and cannot be read as {kind} ({cause})") from None
