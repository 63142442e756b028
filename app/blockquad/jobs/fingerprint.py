"""A fingerprint of a task's operator and columns, by which a checkpoint knows its own problem.

Released checkpoints hold theirs, so the same task must always get the same one. Every function is collective.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from blockquad.krylov.task import Task
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.entries import local_rows, times
from blockquad.operators.hashing import hash_entries
from blockquad.operators.random_rows import normal
from blockquad.quadrature.group import Group

# The hashes of the three parts of a pencil are added with these weights, so that swapping two changes the sum.
MATRIX_WEIGHT = 1
MASS_WEIGHT = 3
DIAGONAL_MASS_WEIGHT = 5


def fingerprint(task: Task, groups: Sequence[Group] = ()) -> dict[str, str]:
    """One text for each part, so that a message can name the one that differs. Ranks and kernel do not matter."""
    settings = task.settings
    parts = {
        "operator": f"{task.operator.size}:{_of_operator(task.operator)}",
        "ports": _of_columns(task.ports),
        "receivers": _of_columns(task.receivers),
    }
    if groups:
        total = sum(hash_entries(*group.entries(), np.array(1.0 + index)) for index, group in enumerate(groups))
        parts["couplings"] = _in_hex(total)
    parts["enrichment"] = f"{settings.enrich}:{settings.seed if settings.enrich else 0}"
    return parts


def _in_hex(total: int) -> str:
    return f"{total % 2**64:016x}"


def _of_operator(operator: Operator) -> str:
    local = operator.fingerprint()
    if local is None and operator.nonzeros is None:
        return _of_products(operator)
    if local is None:
        local = _of_local_entries(operator)
    return _in_hex(operator.comm.allreduce(local))


def _of_local_entries(operator: Operator) -> int:
    first_row, end_row = operator.matrix().getOwnershipRange()
    rows = np.arange(first_row, end_row)
    total = DIAGONAL_MASS_WEIGHT * hash_entries(rows, 0, operator.row_mass(rows))
    for weight, matrix in ((MATRIX_WEIGHT, operator.matrix()), (MASS_WEIGHT, operator.mass())):
        if matrix is not None:
            entries = local_rows(matrix).tocoo()
            total += weight * hash_entries(entries.row + np.int64(first_row), entries.col, entries.data)
    return total


def _of_products(operator: Operator) -> str:
    """A shell matrix shows only its products. Their last digits depend on the ranks, and are left out."""
    rows = np.arange(*operator.matrix().getOwnershipRange())
    probe = normal(rows, 0, 0)
    forms = np.array([probe @ times(operator.matrix(), probe), probe**2 @ operator.row_mass(rows)])
    return ":".join(f"{form:.9e}" for form in operator.comm.allreduce(forms))


def _of_columns(columns: Columns) -> str:
    comm = columns.operator.comm
    is_copy = columns.first_row is None and comm.rank > 0  # Every rank has all the rows, and rank 0's count.
    local = 0
    if not is_copy:
        entries = scipy.sparse.coo_matrix(columns.values)
        local = hash_entries(entries.row + np.int64(columns.first_row or 0), entries.col, entries.data)
    return f"{columns.count}:{_in_hex(comm.allreduce(local))}"
