"""B, and the passive receivers, from any of the forms in which a user may give them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from blockquad.errors import InputError
from blockquad.grids.operator import GridOperator
from blockquad.operators.base import Operator
from blockquad.parallel.collective import collective_errors
from blockquad.runtime import MPI, PETSc, SLEPc


@dataclass(frozen=True)
class Columns:
    """n×count values. Either every rank has them all, or `first_row` says where each rank's part begins."""

    operator: Operator
    values: np.ndarray | scipy.sparse.coo_matrix
    first_row: int | None = None
    ports: Sequence[Any] = ()
    """The ports of a grid that the columns stand for, if they were given so."""

    @property
    def count(self) -> int:
        return self.values.shape[1]

    @classmethod
    def of(cls, given: Any, operator: Operator, name: str) -> Columns:
        """Check what the user gave. Collective."""
        comm, size = operator.comm, operator.size
        ports: Sequence[Any] = ()
        spread = isinstance(given, PETSc.Mat | PETSc.Vec | SLEPc.BV)
        with collective_errors(comm):
            if isinstance(operator, GridOperator) and isinstance(given, list | tuple):
                values, ports = operator.columns(given), given
            else:
                values = _local_part(given, name) if spread else _as_array(given, name)
        lengths, counts = np.array(comm.allgather(values.shape)).T
        if len(set(counts)) > 1:
            raise InputError(f"{name} has {counts.min()} columns on one rank and {counts.max()} on another")
        first_row = None
        if spread or (lengths != size).any():
            if lengths.sum() != size or scipy.sparse.issparse(values) or not (spread or operator.is_users_mat):
                found = lengths.sum() if spread else lengths[lengths != size][0]
                raise InputError(f"{name} has {found:,} rows, but A has {size:,}")
            first_row = int(lengths[: comm.rank].sum())
        with collective_errors(comm):
            _check_finite(values, first_row or 0, name)
        if first_row is None and comm.size > 1:
            _check_alike(values, name, comm)
        return cls(operator, values, first_row, ports)

    def nonzero_rows(
        self, rows: np.ndarray, *, scaled: bool = True
    ) -> tuple[np.ndarray, np.ndarray | scipy.sparse.csr_matrix]:
        """Of these ascending global rows, the places of those that may not be zero, and their values. Collective.

        The values are `scaled` as A is by a diagonal mass.
        """
        if scipy.sparse.issparse(self.values):
            entries = scipy.sparse.coo_matrix(self.values)
            places = np.searchsorted(rows, entries.row)
            mine = np.flatnonzero(places < len(rows))
            mine = mine[rows[places[mine]] == entries.row[mine]]
            touched, index = np.unique(places[mine], return_inverse=True)
            data = entries.data[mine] * self._scale(entries.row[mine], scaled)
            return touched, scipy.sparse.csr_matrix((data, (index, entries.col[mine])), (len(touched), self.count))
        values = self.values[rows] if self.first_row is None else self._fetch(rows)
        touched = np.flatnonzero(values.any(axis=1))
        return touched, values[touched] * self._scale(rows[touched], scaled)[:, None]

    def block(self, rows: np.ndarray, *, spare: int = 0) -> np.ndarray:
        """The scaled values at these rows, and `spare` more columns of zeros. Collective."""
        touched, values = self.nonzero_rows(rows)
        block = np.zeros((len(rows), self.count + spare))
        block[touched, : self.count] = values if isinstance(values, np.ndarray) else values.toarray()
        return block

    def local(self, rows: np.ndarray, *, scaled: bool) -> scipy.sparse.csr_matrix:
        """The values at these rows, transposed. Collective."""
        touched, values = self.nonzero_rows(rows, scaled=scaled)
        entries = scipy.sparse.coo_matrix(values)
        return scipy.sparse.csr_matrix((entries.data, (entries.col, touched[entries.row])), (self.count, len(rows)))

    def _scale(self, rows: np.ndarray, scaled: bool) -> np.ndarray:
        if not scaled or isinstance(self.operator, GridOperator):
            return np.ones(len(rows))
        return 1 / np.sqrt(self.operator.row_mass(rows))

    def _fetch(self, rows: np.ndarray) -> np.ndarray:
        source = PETSc.Vec().createMPI((len(self.values), self.operator.size), comm=self.operator.comm)
        target = PETSc.Vec().createSeq(len(rows), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(source, wanted, target, None)
        result = np.empty((len(rows), self.count))
        for j in range(self.count):
            source.array[:] = self.values[:, j]
            scatter.scatter(source, target)
            result[:, j] = target.array_r
        for owned in (scatter, wanted, target, source):
            owned.destroy()
        return result


def _check_alike(values: Any, name: str, comm: MPI.Comm) -> None:
    """Refuse copies that differ by more than rounding, as those from an unseeded generator do."""
    entries = scipy.sparse.coo_matrix(values) if scipy.sparse.issparse(values) else None
    if entries is None:
        probe = np.cos(np.arange(len(values))) @ values
        scale = np.linalg.norm(values, axis=0)
    else:
        probe = np.bincount(entries.col, np.cos(entries.row) * entries.data, entries.shape[1])
        scale = np.sqrt(np.bincount(entries.col, entries.data**2, entries.shape[1]))
    if comm.allreduce(bool((np.abs(probe - comm.bcast(probe)) > 1e-12 * scale).any())):
        raise InputError(f"{name} has all n rows on every rank, but not the same values; broadcast one rank's")


def _local_part(given: PETSc.Mat | PETSc.Vec | SLEPc.BV, name: str) -> np.ndarray:
    if isinstance(given, PETSc.Vec):
        return given.array_r[:, None].copy()
    if isinstance(given, SLEPc.BV):
        (count, _), _ = given.getSizes()
        columns = range(*given.getActiveColumns())
        values = np.empty((count, len(columns)))
        for place, j in enumerate(columns):
            column = given.getColumn(j)
            values[:, place] = column.array_r
            given.restoreColumn(j, column)
        return values
    if not given.isAssembled():
        raise InputError(f"{name} is not assembled; call its assemble()")
    rows, count = range(*given.getOwnershipRange()), given.getSize()[1]
    values = np.zeros((len(rows), count))
    if values.size:
        given.getValues(rows, range(count), values)
    return values


def _as_array(given: Any, name: str) -> np.ndarray | scipy.sparse.coo_matrix:
    try:
        values = given if scipy.sparse.issparse(given) else np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be a vector or a matrix, but its rows differ in length") from None
    if values.dtype.kind not in "biuf":
        kind = "complex" if values.dtype.kind == "c" else f"a {type(given).__name__} of {values.dtype}"
        raise InputError(f"{name} must hold real numbers, but is {kind}")
    if values.ndim not in (1, 2):
        raise InputError(f"{name} must be a vector or a matrix, but its shape is {values.shape}")
    values = values.reshape(-1, 1) if values.ndim == 1 else values
    return np.asarray(values, float) if isinstance(values, np.ndarray) else scipy.sparse.coo_matrix(values, dtype=float)


def _check_finite(values: np.ndarray | scipy.sparse.coo_matrix, first_row: int, name: str) -> None:
    data = values if isinstance(values, np.ndarray) else values.data
    if data.min(initial=0) > -1e100 and data.max(initial=0) < 1e100:
        return
    entries = scipy.sparse.coo_matrix(values)
    at = np.flatnonzero(~(np.abs(entries.data) < 1e100))[0]
    place = f"{name}[{first_row + entries.row[at]}, {entries.col[at]}]"
    raise InputError(f"{place} is {entries.data[at]}; every entry must be finite, and below 1e50")
