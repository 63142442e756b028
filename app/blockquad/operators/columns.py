"""B, and the passive receivers, from any of the forms in which a user may give them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from blockquad.errors import InputError
from blockquad.parallel.collective import collective_errors
from blockquad.runtime import MPI, PETSc, SLEPc

LARGEST_ENTRY = 1e100
"""Larger entries are refused at once, since their squares could overflow. A run sets the tighter limit of 1e50."""
COPY_TOLERANCE = 1e-12
"""By how much the ranks' copies of a column may differ, relative to its length."""


class RowSpace(Protocol):
    """The part of `Operator` that columns need. `Operator` describes each member."""

    comm: MPI.Comm
    size: int
    is_users_mat: bool
    takes_scaled_columns: bool

    def row_mass(self, rows: np.ndarray) -> np.ndarray: ...

    def port_columns(self, ports: Sequence[Any]) -> scipy.sparse.coo_matrix | None: ...


@dataclass(frozen=True)
class Columns:
    """An n × count matrix, whose rows are those of an operator."""

    operator: RowSpace
    values: np.ndarray | scipy.sparse.coo_matrix
    first_row: int | None = None
    """None if every rank has all the rows. Otherwise the global number of the first row of this rank's `values`."""
    ports: Sequence[Any] = ()
    """The operator's own ports that the columns stand for, if they were given so."""

    @property
    def count(self) -> int:
        return self.values.shape[1]

    @classmethod
    def of(cls, given: Any, operator: RowSpace, name: str) -> Columns:
        """Check what the user gave. Messages call it by the `name`. Collective.

        It may be a list of the operator's ports, a NumPy or SciPy matrix or vector, or a PETSc Mat, Vec or SLEPc BV.
        """
        comm = operator.comm
        is_distributed = isinstance(given, PETSc.Mat | PETSc.Vec | SLEPc.BV)
        ports: Sequence[Any] = ()
        with collective_errors(comm):
            values = operator.port_columns(given) if isinstance(given, list | tuple) else None
            if values is not None:
                ports = given
            elif is_distributed:
                values = _local_part(given, name)
            else:
                values = _as_array(given, name)
        first_row = _first_row(values, operator, name, is_distributed)
        with collective_errors(comm):
            _check_finite(values, first_row or 0, name)
        if first_row is None and comm.size > 1:
            _check_same_on_all_ranks(values, name, comm)
        return cls(operator, values, first_row, ports)

    def nonzero_rows(
        self, rows: np.ndarray, *, scaled: bool = True
    ) -> tuple[np.ndarray, np.ndarray | scipy.sparse.csr_matrix]:
        """Of these ascending global rows, the places of those that may not be zero, and their values. Collective.

        If `scaled`, the values are for the A that has a diagonal mass scaled into it.
        """
        if scipy.sparse.issparse(self.values):
            entries = scipy.sparse.coo_matrix(self.values)
            places = np.searchsorted(rows, entries.row)
            in_range = np.flatnonzero(places < len(rows))
            wanted = in_range[rows[places[in_range]] == entries.row[in_range]]
            nonzero, index = np.unique(places[wanted], return_inverse=True)
            data = entries.data[wanted] * self._scale(entries.row[wanted], scaled)
            return nonzero, scipy.sparse.csr_matrix((data, (index, entries.col[wanted])), (len(nonzero), self.count))
        values = self.values[rows] if self.first_row is None else self._fetch(rows)
        nonzero = np.flatnonzero(values.any(axis=1))
        return nonzero, values[nonzero] * self._scale(rows[nonzero], scaled)[:, None]

    def block(self, rows: np.ndarray, *, spare: int = 0) -> np.ndarray:
        """The scaled values at these global rows, and `spare` more columns of zeros. Collective."""
        nonzero, values = self.nonzero_rows(rows)
        block = np.zeros((len(rows), self.count + spare))
        block[nonzero, : self.count] = values if isinstance(values, np.ndarray) else values.toarray()
        return block

    def local(self, rows: np.ndarray, *, scaled: bool) -> scipy.sparse.csr_matrix:
        """The values at these global rows, transposed to count × len(rows). Collective."""
        nonzero, values = self.nonzero_rows(rows, scaled=scaled)
        entries = scipy.sparse.coo_matrix(values)
        return scipy.sparse.csr_matrix((entries.data, (entries.col, nonzero[entries.row])), (self.count, len(rows)))

    def _scale(self, rows: np.ndarray, scaled: bool) -> np.ndarray:
        if not scaled or self.operator.takes_scaled_columns:
            return np.ones(len(rows))
        return 1 / np.sqrt(self.operator.row_mass(rows))

    def _fetch(self, rows: np.ndarray) -> np.ndarray:
        """These global rows of distributed values, from whichever ranks have them. Collective."""
        source = PETSc.Vec().createMPI((len(self.values), self.operator.size), comm=self.operator.comm)
        target = PETSc.Vec().createSeq(len(rows), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(source, wanted, target, None)
        fetched = np.empty((len(rows), self.count))
        for j in range(self.count):
            source.array[:] = self.values[:, j]
            scatter.scatter(source, target)
            fetched[:, j] = target.array_r
        for petsc_object in (scatter, wanted, target, source):
            petsc_object.destroy()
        return fetched


def _first_row(values: Any, operator: RowSpace, name: str, is_distributed: bool) -> int | None:
    """Check the shapes on all ranks, and return `Columns.first_row`. Collective."""
    lengths, counts = np.array(operator.comm.allgather(values.shape)).T
    if len(set(counts)) > 1:
        raise InputError(f"{name} has {counts.min()} columns on one rank and {counts.max()} on another")
    if not is_distributed and (lengths == operator.size).all():
        return None
    may_be_in_parts = (is_distributed or operator.is_users_mat) and not scipy.sparse.issparse(values)
    if not may_be_in_parts or lengths.sum() != operator.size:
        length = lengths.sum() if is_distributed else lengths[lengths != operator.size][0]
        raise InputError(f"{name} has {length:,} rows, but A has {operator.size:,}")
    return int(lengths[: operator.comm.rank].sum())


def _check_same_on_all_ranks(values: Any, name: str, comm: MPI.Comm) -> None:
    """Refuse copies that differ by more than rounding, as those from an unseeded generator do."""
    if scipy.sparse.issparse(values):
        entries = scipy.sparse.coo_matrix(values)
        checksums = np.bincount(entries.col, np.cos(entries.row) * entries.data, entries.shape[1])
        lengths = np.sqrt(np.bincount(entries.col, entries.data**2, entries.shape[1]))
    else:
        checksums = np.cos(np.arange(len(values))) @ values
        lengths = np.linalg.norm(values, axis=0)
    differs = np.abs(checksums - comm.bcast(checksums)) > COPY_TOLERANCE * lengths
    if comm.allreduce(bool(differs.any())):
        raise InputError(f"{name} has all n rows on every rank, but not the same values; broadcast one rank's")


def _local_part(given: PETSc.Mat | PETSc.Vec | SLEPc.BV, name: str) -> np.ndarray:
    """A dense copy of this rank's rows."""
    if isinstance(given, PETSc.Vec):
        return given.array_r[:, None].copy()
    if isinstance(given, SLEPc.BV):
        (local_length, _), _ = given.getSizes()
        columns = range(*given.getActiveColumns())
        values = np.empty((local_length, len(columns)))
        for place, j in enumerate(columns):
            column = given.getColumn(j)
            values[:, place] = column.array_r
            given.restoreColumn(j, column)
        return values
    if not given.isAssembled():
        raise InputError(f"{name} is not assembled; call its assemble()")
    rows = range(*given.getOwnershipRange())
    columns = range(given.getSize()[1])
    values = np.zeros((len(rows), len(columns)))
    if values.size:
        given.getValues(rows, columns, values)
    return values


def _as_array(given: Any, name: str) -> np.ndarray | scipy.sparse.coo_matrix:
    """As a real matrix, dense or sparse as it was given. A vector becomes one column."""
    try:
        values = given if scipy.sparse.issparse(given) else np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be a vector or a matrix, but its rows differ in length") from None
    if values.dtype.kind not in "biuf":
        kind = "complex" if values.dtype.kind == "c" else f"a {type(given).__name__} of {values.dtype}"
        raise InputError(f"{name} must hold real numbers, but is {kind}")
    if values.ndim not in (1, 2):
        raise InputError(f"{name} must be a vector or a matrix, but its shape is {values.shape}")
    if values.ndim == 1:
        values = values.reshape(-1, 1)
    return np.asarray(values, float) if isinstance(values, np.ndarray) else scipy.sparse.coo_matrix(values, dtype=float)


def _check_finite(values: np.ndarray | scipy.sparse.coo_matrix, first_row: int, name: str) -> None:
    data = values if isinstance(values, np.ndarray) else values.data
    if data.min(initial=0) > -LARGEST_ENTRY and data.max(initial=0) < LARGEST_ENTRY:
        return
    entries = scipy.sparse.coo_matrix(values)
    bad = np.flatnonzero(~(np.abs(entries.data) < LARGEST_ENTRY))[0]
    place = f"{name}[{first_row + entries.row[bad]}, {entries.col[bad]}]"
    raise InputError(f"{place} is {entries.data[bad]}; every entry must be finite, and below 1e50")
