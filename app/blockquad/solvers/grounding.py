"""s = 0 on a network that floats. Balanced currents need no ground, so giving each part one changes nothing."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from blockquad.errors import InputError
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.entries import diagonal_matrix, local_rows
from blockquad.parallel.collective import decided, gathered
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers.bottom import pair_of


def grounds(operator: Operator, columns: list[Columns], names: tuple[str, ...]) -> np.ndarray | None:
    """A conductance to the ground for each of this rank's rows; None unless A is a Laplacian that needs some.

    Refuses a column whose current has no way back. Collective.
    """
    comm = operator.comm
    pair = pair_of(operator)
    if not (pair.has_no_positive_coupling and pair.all(pair.slack >= -pair.rounding)):
        return None
    pattern = local_rows(operator.stiffness()) != 0
    currents = scipy.sparse.vstack([part.local(pair.rows, scaled=False) for part in columns])
    parts = gathered(comm, (pattern, pair.slack > pair.rounding, pair.diagonal, currents))

    def chosen() -> np.ndarray:
        patterns, leaks, degrees, columns = zip(*parts, strict=True)
        count, labels = connected_components(scipy.sparse.vstack(patterns), directed=False)
        floating = np.bincount(labels, np.concatenate(leaks), count) == 0
        members = scipy.sparse.csr_matrix((floating[labels] * 1.0, (np.arange(len(labels)), labels)))
        whole = scipy.sparse.hstack(columns, format="csr")
        excess = (abs(whole @ members) - 16 * EPS * (abs(whole) @ members)).tocoo()
        for at in np.flatnonzero(excess.data > 0)[:1]:
            raise InputError(
                f"there is no response at s = 0: the entries of port {names[excess.row[at]]!r} do not sum to zero on a "
                "connected part of the network that has no ground, so its potential is infinite or arbitrary. "
                "A pair of nodes in one part (--pairs A:B) has an effective resistance"
            )
        by_degree = np.argsort(-np.concatenate(degrees), kind="stable")
        return by_degree[np.unique(labels[by_degree], return_index=True)[1]][floating]

    if not len(hubs := decided(comm, chosen)):
        return None
    return np.isin(pair.rows, hubs) * np.where(pair.diagonal > 0, pair.diagonal, 1)


def grounded(operator: Operator, conductances: np.ndarray) -> PETSc.Mat:
    """The caller destroys it. Collective."""
    matrix, added = operator.stiffness().copy(), diagonal_matrix(conductances, operator.comm)
    matrix.axpy(1.0, added, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    added.destroy()
    return matrix
