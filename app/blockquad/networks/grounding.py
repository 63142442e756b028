"""s = 0 on a network that floats. Balanced currents need no ground, so giving each part one changes nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from blockquad.errors import InputError
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.compensated import exact_times
from blockquad.operators.entries import diagonal_matrix, local_rows
from blockquad.parallel.collective import gathered, on_root
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers.lower_bound import FILE_ROUNDING

NOTABLE_IMBALANCE = 1e-12


@dataclass(frozen=True)
class Grounding:
    conductances: np.ndarray
    """To the ground, for each of this rank's rows."""
    columns: tuple[Columns, ...]
    """The ports and the receivers, less their mean on each floating part. So F(0) is that of the pseudoinverse."""
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Parts:
    """The connected parts of a network that have no way to the ground."""

    hubs: np.ndarray
    """The row of the greatest degree in each."""
    members: scipy.sparse.csr_matrix
    """Parts × n, with ones at the rows of each."""


def grounding_of(operator: Operator, ports: Columns, receivers: Columns, names: tuple[str, ...]) -> Grounding | None:
    """None unless A has a connected part on which its rows sum to zero, as a Laplacian's do. Collective.

    Refuses a column whose current has no way back. One that misses only by rounding, or by a file's few digits, is
    balanced.
    """
    comm = operator.comm
    stiffness = operator.stiffness()
    rows = np.arange(*stiffness.getOwnershipRange())
    entries = local_rows(stiffness)
    degrees = entries.diagonal(stiffness.getOwnershipRange()[0])
    if comm.allreduce(bool((degrees < 0).any())):
        return None
    rounding = EPS * (2 + np.diff(entries.indptr) / 8) * np.ravel(abs(entries).sum(axis=1))
    leaks = np.abs(_row_sums(entries)) > rounding
    currents = [part.local(rows, scaled=False) for part in (ports, receivers)]
    pieces = gathered(comm, (entries != 0, leaks, degrees, scipy.sparse.vstack(currents)))

    def find_parts() -> tuple[np.ndarray, scipy.sparse.csr_matrix, float]:
        patterns, leaks, degrees, currents = zip(*pieces, strict=True)
        parts = _floating_parts(scipy.sparse.vstack(patterns), np.concatenate(leaks), np.concatenate(degrees))
        return parts.hubs, *_means(scipy.sparse.hstack(currents, format="csr"), parts, names)

    hubs, means, imbalance = on_root(comm, find_parts)
    if not len(hubs):
        return None
    notes: tuple[str, ...] = ()
    if imbalance > NOTABLE_IMBALANCE:
        notes = (
            f"at s = 0 the ports' means were taken out: they summed to zero only to {imbalance:.1e} of their size",
        )
    columns = _less(ports, means[: ports.count]), _less(receivers, means[ports.count :])
    return Grounding(np.isin(rows, hubs) * np.where(degrees > 0, degrees, 1), columns, notes)


def _row_sums(matrix: scipy.sparse.csr_matrix) -> np.ndarray:
    """In twice the working precision, since a plain sum of many like terms is far from zero by rounding alone."""
    starts = matrix.indptr.astype(np.int64)
    columns = np.zeros(matrix.nnz, np.int32)
    high, low = exact_times(starts, columns, matrix.data, np.ones(1))
    return high + low


def _floating_parts(pattern: scipy.sparse.spmatrix, leaks: np.ndarray, degrees: np.ndarray) -> _Parts:
    count, labels = connected_components(pattern, directed=False)
    is_floating = np.bincount(labels, leaks, count) == 0
    by_degree = np.argsort(-degrees, kind="stable")
    hubs = by_degree[np.unique(labels[by_degree], return_index=True)[1]]
    members = scipy.sparse.csr_matrix((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    return _Parts(hubs[is_floating], members[is_floating])


def _means(
    currents: scipy.sparse.csr_matrix, parts: _Parts, names: tuple[str, ...]
) -> tuple[scipy.sparse.csr_matrix, float]:
    """Each column's mean on each part, in the shape of `currents`; and the worst sum, relative to that of the sizes.

    An imbalance within one rounding of each entry is left as it is, which the rounding part of the bound covers.
    """
    sizes = np.diff(parts.members.indptr)
    part_of_row = parts.members.T @ np.arange(1.0, len(sizes) + 1)
    entries = currents.tocoo()
    floats = (part_of_row[entries.col] > 0) & (entries.data != 0)
    keys = entries.row[floats] * np.int64(len(sizes)) + part_of_row[entries.col[floats]].astype(np.int64) - 1
    keys, place = np.unique(keys, return_inverse=True)
    terms = scipy.sparse.csr_matrix((entries.data[floats], (place, np.arange(len(place)))), (len(keys), len(place)))
    column, part = np.divmod(keys, max(len(sizes), 1))
    sums = _row_sums(terms)
    imbalances = np.abs(sums) / _row_sums(abs(terms))
    if (imbalances > FILE_ROUNDING).any():
        name = names[column[np.argmax(imbalances > FILE_ROUNDING)]]
        raise InputError(
            f"there is no response at s = 0: the entries of port {name!r} do not sum to zero on a "
            "connected part of the network that has no ground, so its potential is infinite or arbitrary. "
            "A pair of nodes in one part (--pairs A:B) has an effective resistance"
        )
    means = np.where(imbalances > EPS, sums / sizes[part], 0)
    by_part = scipy.sparse.csr_matrix((means, (column, part)), (currents.shape[0], len(sizes)))
    by_part.eliminate_zeros()
    return by_part @ parts.members, float(imbalances.max(initial=0))


def _less(columns: Columns, means: scipy.sparse.csr_matrix) -> Columns:
    if not means.nnz:
        return columns
    first = columns.first_row or 0
    own = means.T.tocsr()[first : first + columns.values.shape[0]]
    if isinstance(columns.values, np.ndarray):
        return Columns(columns.operator, columns.values - own.toarray(), columns.first_row)
    return Columns(columns.operator, (columns.values - own).tocoo(), columns.first_row)


def grounded(operator: Operator, conductances: np.ndarray) -> PETSc.Mat:
    """The caller destroys it. Collective."""
    matrix = operator.stiffness().copy()
    added = diagonal_matrix(conductances, operator.comm)
    matrix.axpy(1.0, added, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    added.destroy()
    return matrix
