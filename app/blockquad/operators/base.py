"""What the Lanczos loop needs to know of an operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from blockquad.operators.cost_model import CostModel

if TYPE_CHECKING:
    from blockquad.runtime import MPI, PETSc


class Operator(ABC):
    """A real symmetric semidefinite A, with any diagonal mass already scaled into it.

    Rows have one global numbering, which does not depend on the number of ranks or on the kernel.
    """

    comm: MPI.Comm
    size: int
    """n, the number of rows."""
    nonzeros: int | None
    """Of A as assembled, whether or not it ever is; None for a shell matrix."""
    is_users_mat: bool = False
    """Whether the user spread the rows, and so may give each rank its own rows of B."""
    longest_row: int = 0
    """The most nonzeros in a row of A or M, where that may be more than a few dozen."""
    is_constructed: bool = False
    """Whether it was built here, and so is known to be symmetric and semidefinite."""
    notes: tuple[str, ...] = ()
    """What was changed in the user's matrices."""
    entry_rounding: float = 0.0
    """The relative error of the entries, where they were computed here and are not the user's own numbers."""

    @abstractmethod
    def norm(self) -> float:
        """An upper bound on ‖A‖₂ within a small factor of it, the same on any number of ranks. Collective."""

    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """A as a distributed matrix, built on the first call and owned by the operator. Collective."""

    def stiffness(self) -> PETSc.Mat:
        """A before a diagonal mass was scaled into it, if there was such a matrix, and else `matrix`. Collective."""
        return self.matrix()

    def mass(self) -> PETSc.Mat | None:
        """The mass matrix, with the row distribution of `matrix`, if there is one that could not be scaled away."""
        return None

    def row_mass(self, rows: np.ndarray) -> np.ndarray:
        """The diagonal mass that was scaled into A, at some of this rank's rows."""
        return np.ones(len(rows))

    def row_masses(self, rows: np.ndarray) -> np.ndarray:
        """`row_mass`, when all ranks ask at once. Collective."""
        return self.row_mass(rows)

    @abstractmethod
    def close(self) -> None:
        """Destroy the PETSc objects that the operator built; `matrix` would build them again. Collective."""

    # Hooks. The core asks these in place of testing an operator's type. The defaults are those of a matrix.

    def port_columns(self, ports: Sequence[Any]) -> scipy.sparse.coo_matrix | None:
        """B for a list of the operator's own kind of port; None if it has none, so that the list holds numbers."""
        return None

    def is_mostly_null(self, port: Any) -> bool:
        """Whether the column of one of those ports lies largely in the null space of A. This only saves time."""
        return False

    def fixed_rows(self) -> np.ndarray:
        """This rank's global rows whose unknowns a boundary condition holds at zero."""
        return np.zeros(0, int)

    def cost_model(self, width: int) -> CostModel:
        """For a block of this many columns. Collective."""
        return CostModel()

    def timing_sample(self) -> Operator:
        """An operator whose step takes as long for each unknown, but which is quick to set up. Collective."""
        return self

    def fingerprint(self) -> int | None:
        """This rank's part of a hash that tells the operator from others; None to have its matrix hashed."""
        return None
