"""A fingerprint of a task's operator and columns, by which a checkpoint knows its own problem."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse

from blockquad.grids.operator import GridOperator
from blockquad.krylov.task import Task
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.entries import local_rows, times
from blockquad.operators.random_rows import normal, scrambled
from blockquad.parallel.collective import share

ENTRIES_AT_A_TIME = 1 << 18


def fingerprint(task: Task) -> dict[str, str]:
    """One hash for each part. They are sums over entries, so neither ranks nor kernel matter. Collective."""
    operator, settings = task.operator, task.settings
    sums = {
        "operator": _of_grid(operator) if isinstance(operator, GridOperator) else _of_matrices(operator),
        "ports": _of_columns(task.ports),
        "receivers": _of_columns(task.receivers),
    }
    parts = {name: f"{operator.comm.allreduce(total) % 2**64:016x}" for name, total in sums.items()}
    shapes = {"operator": operator.size, "ports": task.ports.count, "receivers": task.receivers.count}
    if operator.nonzeros is None:
        parts["operator"] = _of_products(operator)
    parts = {name: f"{shapes[name]}:{digest}" for name, digest in parts.items()}
    if task.groups:
        entries = [(*group.entries(), np.array(1.0 + index)) for index, group in enumerate(task.groups)]
        parts["couplings"] = f"{sum(itertools.starmap(_hashed, entries)) % 2**64:016x}"
    return parts | {"enrichment": f"{settings.enrich}:{settings.seed if settings.enrich else 0}"}


def _hashed(rows: np.ndarray | int, columns: np.ndarray | int, values: np.ndarray) -> int:
    """The last 8 bits of each value are rounded away, since another machine's exp or sqrt may differ there."""
    rows, columns, values = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
    total = 0
    for first in range(0, len(values), ENTRIES_AT_A_TIME):
        part = slice(first, first + ENTRIES_AT_A_TIME)
        bits = (np.ascontiguousarray(values[part], float).view(np.uint64) + np.uint64(128)) >> np.uint64(8)
        keys = scrambled(rows[part]) + columns[part].astype(np.uint64)
        total += int(scrambled(scrambled(keys) ^ bits)[values[part] != 0].sum())
    return total


def _of_grid(operator: GridOperator) -> int:
    grid, comm, total = operator.grid, operator.comm, 0
    if comm.rank == 0:
        for axis, widths in enumerate([*grid.widths, np.array([operator.mu])]):
            total += _hashed(-1 - axis, np.arange(len(widths)), widths)
    # Each rank takes the lines along y that it has, should the cells be spread.
    lines = share(grid.shape[1], comm.rank, comm.size)
    plane = np.arange(np.prod(grid.shape[1:])).reshape(grid.shape[1:])[lines]
    for i in range(grid.shape[0] if plane.size else 0):
        cells = np.ix_([i], range(lines.start, lines.stop), *map(range, grid.shape[2:]))
        total += sum(_hashed(3 * i + axis, plane, operator.medium.at(grid, axis, cells)) for axis in range(len(cells)))
    return total


def _of_matrices(operator: Operator) -> int:
    total = 0
    for weight, matrix in ((1, operator.matrix()), (3, operator.mass())):
        if matrix is not None and operator.nonzeros is not None:
            entries = local_rows(matrix).tocoo()
            total += weight * _hashed(entries.row + np.int64(matrix.getOwnershipRange()[0]), entries.col, entries.data)
    rows = np.arange(*operator.matrix().getOwnershipRange())
    return total + 5 * _hashed(rows, 0, operator.row_mass(rows))


def _of_products(operator: Operator) -> str:
    """A shell matrix shows only its products, whose last digits depend on the ranks."""
    rows = np.arange(*operator.matrix().getOwnershipRange())
    probe = normal(rows, 0, 0)
    sums = np.array([probe @ times(operator.matrix(), probe), probe**2 @ operator.row_mass(rows)])
    return ":".join(f"{total:.9e}" for total in operator.comm.allreduce(sums))


def _of_columns(columns: Columns) -> int:
    if columns.first_row is None and columns.operator.comm.rank:
        return 0
    entries = scipy.sparse.coo_matrix(columns.values)
    return _hashed(entries.row + np.int64(columns.first_row or 0), entries.col, entries.data)
