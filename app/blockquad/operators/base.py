"""What the core needs to know of an operator A, and the hooks by which an operator offers more than its matrix.

A new operator sets `comm`, `size` and `nonzeros`, and defines `norm`, `matrix` and `close`. It then runs as any
assembled matrix does. Each hook is optional, and is independent of the others. tests/operators/test_hooks.py is an
example that uses them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from blockquad.operators.cost_model import CostModel
from blockquad.operators.kernel import KernelType
from blockquad.operators.pencil import Pencil
from blockquad.operators.solver import FactorSize, Solver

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
    takes_scaled_columns: bool = False
    """Whether B is given for the scaled A. If not, it is given for K and M, and is divided by √`row_mass` here."""

    @abstractmethod
    def norm(self) -> float:
        """An upper bound on ‖A‖₂ within a small factor of it, the same on any number of ranks. Collective."""

    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """A as a distributed matrix, built on the first call and owned by the operator. Collective."""

    def stiffness(self) -> PETSc.Mat:
        """Return A before a diagonal mass was scaled into it.

        Collective.

        Returns
        -------
        petsc4py.PETSc.Mat, shape (size, size)
            The operator owns it. A grid operator keeps no such matrix, and returns `matrix`.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Diffusion2D(bq.Grid.padded([4, 4]), 1.0)
        >>> operator.stiffness() is operator.matrix()
        True
        >>> operator.close()
        """
        return self.matrix()

    def mass(self) -> PETSc.Mat | None:
        """Return the mass matrix, if there is one that could not be scaled into A.

        Returns
        -------
        petsc4py.PETSc.Mat of shape (size, size), or None
            With the row distribution of `matrix`. A grid operator's mass is diagonal, so it returns None.

        Examples
        --------
        >>> import blockquad as bq
        >>> bq.Diffusion2D(bq.Grid.padded([4, 4]), 1.0).mass() is None
        True
        """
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

    def own_kernel_type(self) -> KernelType | None:
        """The class of a kernel for polynomial Lanczos; None to use one for `matrix`. Collective.

        It is called with this operator and the block's width. `ArrayKernel` needs only the product with A.
        """
        return None

    def own_pencil(self, pole: float) -> Pencil | None:
        """A + pole·M for shift-and-invert Lanczos; None to use a `MatrixPencil`. The caller closes it. Collective."""
        return None

    def own_solver(self, pencil: Pencil) -> Solver | None:
        """An iterative solver for this pencil; None to use algebraic multigrid. The caller closes it. Collective.

        The pencil is from `own_pencil`, or else a `MatrixPencil`. It is always the latter if the run shifts A by a
        nonzero lower eigenvalue bound.
        """
        return None

    def known_lower_bound(self, asked: float | str | None) -> float | None:
        """A lower bound on the eigenvalues that holds by construction; None to have one sought in the entries.

        `asked` is the user's setting `lowest`: a number, "auto" or None. The run's error bounds rest on the answer.
        """
        if not self.is_constructed or asked == "auto":
            return None
        lowest = float(asked or 0)
        return lowest if lowest <= 0 else None

    def factor_size(self) -> FactorSize | None:
        """What factoring A + s₀M takes, if that is known without assembly; None to have it estimated from `matrix`."""
        return None

    def port_columns(self, ports: Sequence[Any]) -> scipy.sparse.coo_matrix | None:
        """B for a list of the operator's own kind of port; None if it has none, so that the list holds numbers.

        A port has the attribute `name`, which may be None.
        """
        return None

    def is_mostly_null(self, port: Any) -> bool:
        """Whether the column of one of those ports lies largely in the null space of A. This only saves time."""
        return False

    def fixed_rows(self) -> np.ndarray:
        """The calling rank's global rows whose unknowns a boundary condition holds at zero."""
        return np.zeros(0, int)

    def cost_model(self, width: int) -> CostModel:
        """For a block of this many columns. Collective."""
        return CostModel()

    def timing_sample(self) -> Operator:
        """An operator whose step takes as long for each unknown, but which is quick to set up. Collective."""
        return self

    def fingerprint(self) -> int | None:
        """The calling rank's part of a hash that tells the operator from others; None to have its matrix hashed."""
        return None
