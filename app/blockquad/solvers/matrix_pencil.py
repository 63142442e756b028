"""G = K + s₀M for assembled matrices. Products are summed in twice the working precision, so a stiff K costs little."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from blockquad import native
from blockquad.errors import InputError
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.compensated import exact_times
from blockquad.operators.entries import diagonal, diagonal_matrix, local_rows, times
from blockquad.operators.pencil import Pencil, Product
from blockquad.operators.random_rows import normal
from blockquad.parallel.ghosts import LocalMatrix
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers.amg import petsc_cg
from blockquad.solvers.cholesky import NotDefinite

SHORTEST_ROW_ASSUMED = 13
"""The entries in a row that the rounding-error bound allows for, where the operator reports no longer row."""

# The least eigenvalue of a mass that is not diagonal, by Lanczos. The mass is first scaled to a unit diagonal.
LANCZOS_STEPS = 60
LANCZOS_BREAKDOWN = 1e-12
CLEARLY_NEGATIVE = -1e-8
WELL_CONDITIONED = 0.02
"""Above this ratio of the least eigenvalue to the greatest, that many steps are trusted to have found the least."""
MASS_SAFETY_FACTOR = 2
"""The estimate is divided by this."""
MASS_SOLVE_RTOL = 1e-13
MASS_SOLVE_MAX_ITERATIONS = 300

# Where that fails, the least eigenvalue of G, by inverse iteration. G is scaled likewise.
INVERSE_STEPS = 6
FIRST_RESIDUAL_LIMIT = 0.01
"""Times 1/√n, which is about the part of the lowest mode in the random start. The first solve must not lose that."""
LATER_RESIDUAL_LIMIT = 0.3
PENCIL_SAFETY_FACTOR = 4


class MatrixPencil(Pencil):
    """G = (K − lowest·M) + pole·M, on K and M as the user gave them. Making one is collective.

    A diagonal mass is not scaled away, because that would round the entries of K, and a stiff K is sensitive to that.
    """

    def __init__(self, operator: Operator, pole: float, lowest: float) -> None:
        if operator.nonzeros is None:
            raise InputError("a pole needs the entries of A, which a shell matrix or LinearOperator does not give")
        self.comm = operator.comm.Dup()
        self.pole = pole
        self._operator = operator
        self._shift = pole - lowest
        """G = K + shift·M."""
        self._stiffness = operator.stiffness()
        self._mass = operator.mass()
        """None if M is diagonal."""
        self._is_scaled = self._stiffness is operator.matrix()
        """Whether the operator offers K only with its diagonal mass scaled into it. M is then the identity."""

        self.rows = np.arange(*self._stiffness.getOwnershipRange(), dtype=np.int64)
        self.length = len(self.rows)
        ranges = self._stiffness.getOwnershipRanges()
        self._local_stiffness = LocalMatrix(local_rows(self._stiffness), ranges, self.comm)
        self._local_mass = None if self._mass is None else LocalMatrix(local_rows(self._mass), ranges, self.comm)
        if self._mass is not None:
            self._mass_diagonal = diagonal(self._mass)
        elif self._is_scaled:
            self._mass_diagonal = np.ones(self.length)
        else:
            self._mass_diagonal = operator.row_mass(self.rows)
        self._diagonal = diagonal(self._stiffness) + self._shift * self._mass_diagonal
        if self.comm.allreduce(bool((self._diagonal <= 0).any())):
            self.close()
            raise NotDefinite

        self._diagonal_above = self._diagonal_above_absolute(pole + abs(lowest))
        sum_precision = EPS**2 if native.available() else np.finfo(np.longdouble).eps
        self._row_error = max(operator.longest_row, SHORTEST_ROW_ASSUMED) * sum_precision + operator.entry_rounding
        """The error of a row's sum, relative to the sum of the sizes of its terms."""

        self.is_proved = self._mass is None
        self._is_mass_well_conditioned = False
        self._inverse_below = 1 / (pole * self._mass_diagonal) if self.is_proved else np.full(self.length, np.inf)
        """For a mass that is not diagonal, every bound is infinite until `estimate_diagonal_below` succeeds."""

    def estimate_diagonal_below(self, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """From the least eigenvalue of M if that is well conditioned, and else from that of G."""
        has_positive_diagonal = self.comm.allreduce(bool((self._mass_diagonal > 0).all()), min)
        least = self._least_eigenvalue_of_mass() if has_positive_diagonal else None
        if least is None:
            self._estimate_by_inverse_iteration(solve)
            return
        self._is_mass_well_conditioned = True
        self._inverse_below = MASS_SAFETY_FACTOR / (least * self.pole * self._mass_diagonal)

    def apply(self, vector: np.ndarray, image: np.ndarray) -> float:
        high, low = _exact_times(self._local_stiffness, vector)
        image[:] = (high + self._shift * self._m_times(vector)) + low
        return float(vector @ image)

    def product(self, block: np.ndarray) -> Product:
        images = np.empty_like(block)
        squares = np.empty((len(block), 3))
        for index, (vector, image) in enumerate(zip(block, images, strict=True)):
            self.apply(vector, image)
            # Three things are rounded: the sums of K's rows, the image itself, and the product with the mass.
            sizes = np.abs(vector)
            errors = self._row_error * _absolute_times(self._local_stiffness, sizes) + EPS * np.abs(image)
            errors += (2 * EPS + self._row_error) * abs(self._shift) * self._absolute_m_times(sizes)
            fluxes = np.abs(image) + errors / (3 * EPS)
            squares[index, 0] = self._diagonal_above @ vector**2
            squares[index, 1] = fluxes**2 @ (1 / self._diagonal_above)
            squares[index, 2] = errors**2 @ self._inverse_below
        magnitudes, flux_magnitudes, rounding_error = np.sqrt(self.summed(squares)).T
        return Product(images, magnitudes, flux_magnitudes, rounding_error)

    def mass_times(self, block: np.ndarray) -> np.ndarray:
        return self.pole * np.array([self._m_times(vector) for vector in block]).reshape(block.shape)

    def mass_solved(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if self._mass is None:
            return super().mass_solved(block)
        if not self._is_mass_well_conditioned:
            return None
        solver = petsc_cg(self._mass, "jacobi", MASS_SOLVE_RTOL, MASS_SOLVE_MAX_ITERATIONS)
        solutions = np.array([times(self._mass, vector, solver.solve) for vector in block]) / self.pole
        solver.destroy()
        return solutions, self.rough_norms(block - self.mass_times(solutions))

    def diagonal_below(self) -> np.ndarray:
        return self._inverse_below

    def columns(self, columns: Columns) -> scipy.sparse.csr_matrix:
        return columns.local(self.rows, scaled=self._is_scaled)

    def roots_of_mass(self) -> np.ndarray | float:
        return np.sqrt(self._mass_diagonal) if self._mass is None else 1.0

    def matrix(self) -> tuple[PETSc.Mat, np.ndarray]:
        # Even a diagonal M is added as a matrix, since that makes room for diagonal entries that K lacks.
        mass = diagonal_matrix(self._mass_diagonal, self._operator.comm) if self._mass is None else self._mass
        total = self._stiffness.copy()
        total.axpy(self._shift, mass, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if self._mass is None:
            mass.destroy()
        return total, np.ones(self.length)

    def fields(self, block: np.ndarray) -> np.ndarray:
        return block / np.sqrt(self._operator.row_masses(self.rows)) if self._is_scaled else block

    def close(self) -> None:
        self.comm.Free()

    def _m_times(self, vector: np.ndarray) -> np.ndarray:
        """M·vector, without the pole."""
        if self._local_mass is None:
            return self._mass_diagonal * vector
        high, low = _exact_times(self._local_mass, vector)
        return high + low

    def _absolute_m_times(self, vector: np.ndarray) -> np.ndarray:
        """|M|·vector."""
        if self._local_mass is None:
            return self._mass_diagonal * vector
        return _absolute_times(self._local_mass, vector)

    def _diagonal_above_absolute(self, mass_factor: float) -> np.ndarray:
        """Weights w with |x|ᵀ(|K| + mass_factor·|M|)|x| ≤ Σ wᵢxᵢ², by Gershgorin's theorem for the scaled matrix."""
        roots = np.sqrt(self._diagonal)
        of_mass = self._mass_diagonal if self._mass is None else roots * self._absolute_m_times(1 / roots)
        of_stiffness = roots * _absolute_times(self._local_stiffness, 1 / roots)
        return of_stiffness + mass_factor * of_mass

    def _norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(self.comm.allreduce(float(vector @ vector))))

    def _least_eigenvalue_of_mass(self) -> float | None:
        """Of M scaled to a unit diagonal, by Lanczos from a random start. None if M is too ill conditioned to tell."""
        scale = 1 / np.sqrt(self._mass_diagonal)
        alphas = []
        betas = [0.0]
        previous = np.zeros(self.length)
        vector = normal(self.rows, 0, 0)
        vector /= self._norm(vector)
        for _ in range(LANCZOS_STEPS):
            image = scale * times(self._mass, scale * vector) - betas[-1] * previous
            alphas.append(self.comm.allreduce(float(vector @ image)))
            image -= alphas[-1] * vector
            betas.append(self._norm(image))
            if betas[-1] < LANCZOS_BREAKDOWN:
                break
            previous = vector
            vector = image / betas[-1]
        ritz_values = scipy.linalg.eigvalsh_tridiagonal(alphas, betas[1:-1]) if len(alphas) > 1 else alphas
        least, greatest = self.comm.bcast((ritz_values[0], ritz_values[-1]))
        if least < CLEARLY_NEGATIVE:
            raise InputError("M is indefinite, not positive semidefinite, so no bound holds")
        return float(least) if least > WELL_CONDITIONED * greatest else None

    def _estimate_by_inverse_iteration(self, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """Take a share of λ·diag(G), for the least eigenvalue λ of the scaled G. It gives up if a solve is poor."""
        roots = np.sqrt(self._diagonal)
        image = np.empty(self.length)
        vector = normal(self.rows, 0, 0) / roots
        residual_limit = FIRST_RESIDUAL_LIMIT / np.sqrt(self._operator.size)
        for _ in range(INVERSE_STEPS):
            right_side = self._diagonal * vector / self._norm(roots * vector)
            vector = solve(right_side)
            energy = self.comm.allreduce(self.apply(vector, image))
            if not (energy > 0 and self._norm((right_side - image) / roots) < residual_limit):
                return
            residual_limit = LATER_RESIDUAL_LIMIT
        # λ is about the Rayleigh quotient, energy/‖roots·vector‖².
        self._inverse_below = PENCIL_SAFETY_FACTOR * self._norm(roots * vector) ** 2 / (energy * self._diagonal)


def _absolute_times(matrix: LocalMatrix, vector: np.ndarray) -> np.ndarray:
    return matrix.with_values(np.abs(matrix.values)) @ matrix.extended(vector)


def _exact_times(matrix: LocalMatrix, vector: np.ndarray) -> tuple[np.ndarray, ...]:
    return exact_times(matrix.starts, matrix.columns, matrix.values, matrix.extended(vector))
