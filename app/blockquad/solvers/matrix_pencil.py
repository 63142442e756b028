"""G for assembled matrices. Its products are summed in twice the working precision, so stiffness costs few digits."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from blockquad.errors import InputError
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.entries import diagonal, diagonal_matrix, local_rows, times
from blockquad.operators.random_rows import normal
from blockquad.parallel.ghosts import LocalMatrix
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers import native
from blockquad.solvers.cholesky import NotDefinite
from blockquad.solvers.pencil import Pencil, Product, exact_times

LANCZOS_STEPS = 60


class MatrixPencil(Pencil):
    """On K and M as the user gave them. Scaling a diagonal mass away would round K, and a stiff K feels that."""

    unknowns = "rows"

    def __init__(self, operator: Operator, pole: float, lowest: float) -> None:
        if operator.nonzeros is None:
            raise InputError("a pole needs the entries of A, which a shell matrix or LinearOperator does not give")
        self.comm, self.pole, self._operator = operator.comm.Dup(), pole, operator
        self._stiffness, self._mass = operator.stiffness(), operator.mass()
        self.rows = np.arange(*self._stiffness.getOwnershipRange(), dtype=np.int64)
        self.length, ranges = len(self.rows), self._stiffness.getOwnershipRanges()
        self._is_scaled = self._stiffness is operator.matrix()
        self._k = LocalMatrix(local_rows(self._stiffness), ranges, self.comm)
        self._m = None if self._mass is None else LocalMatrix(local_rows(self._mass), ranges, self.comm)
        if self._mass is not None:
            self._lumps = diagonal(self._mass)
        else:
            self._lumps = np.ones(self.length) if self._is_scaled else operator.row_mass(self.rows)
        self._shift = pole - lowest
        """K stands for A − lowest·M, so G is A plus this times M."""
        self._diagonal = diagonal(self._stiffness) + self._shift * self._lumps
        if self.comm.allreduce(bool((self._diagonal <= 0).any())):
            self.close()
            raise NotDefinite
        # |x|ᵀ|G||x| ≤ Σ weights·x²
        roots = np.sqrt(self._diagonal)
        mass_part = self._lumps if self._m is None else roots * _absolute_times(self._m, 1 / roots)
        self._weights = roots * _absolute_times(self._k, 1 / roots) + (pole + abs(lowest)) * mass_part
        self._slip = max(operator.longest_row, 13) * (EPS**2 if native.available() else np.finfo(np.longdouble).eps)
        """The error of a row's sum, relative to the sum of its terms' sizes."""
        self._slip += operator.entry_rounding
        self._least = 0.0
        self.is_proved = self._m is None
        self._inverse = 1 / (pole * self._lumps) if self._m is None else np.full(self.length, np.inf)

    def estimate_below(self, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        """For a mass that is not diagonal: a diagonal below G, from an estimate of a least eigenvalue.

        That of M is taken if M is well conditioned, and else that of G, for which `solve` must prove accurate.
        """
        if self.comm.allreduce(bool((self._lumps > 0).all()), min) and (least := self._least_of_mass()):
            self._least, self._inverse = least, 2 / (least * self.pole * self._lumps)
            return
        roots, image = np.sqrt(self._diagonal), np.empty(self.length)
        vector, allowed = normal(self.rows, 0, 0) / roots, 0.01 / np.sqrt(self._operator.size)
        for _ in range(6):
            right = self._diagonal * vector / self._norm(roots * vector)
            vector = solve(right)
            energy = self.comm.allreduce(self.apply(vector, image))
            if not (energy > 0 and self._norm((right - image) / roots) < allowed):
                return
            allowed = 0.3
        self._inverse = 4 * self._norm(roots * vector) ** 2 / (energy * self._diagonal)

    def apply(self, vector: np.ndarray, image: np.ndarray) -> float:
        high, low = _exact_times(self._k, vector)
        image[:] = (high + self._shift * self._bare_mass_times(vector)) + low
        return float(vector @ image)

    def product(self, block: np.ndarray) -> Product:
        image, squares = np.empty_like(block), np.empty((len(block), 3))
        for vector, row, sums in zip(block, image, squares, strict=True):
            self.apply(vector, row)
            # Beside the slip of K's sums there are the roundings of W·vector and of the image.
            errors = self._slip * _absolute_times(self._k, np.abs(vector)) + EPS * np.abs(row)
            currents = self._lumps * np.abs(vector) if self._m is None else _absolute_times(self._m, np.abs(vector))
            errors += (2 * EPS + self._slip) * abs(self._shift) * currents
            flux = np.abs(row) + errors / (3 * EPS)
            sums[:] = self._weights @ vector**2, flux**2 @ (1 / self._weights), errors**2 @ self._inverse
        return Product(image, *np.sqrt(self.summed(squares)).T)

    def mass_times(self, block: np.ndarray) -> np.ndarray:
        return self.pole * np.array([self._bare_mass_times(vector) for vector in block]).reshape(block.shape)

    def mass_solved(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if self._mass is None or not self._least:
            return super().mass_solved(block) if self._mass is None else None
        solver = PETSc.KSP().create(self._mass.comm)
        solver.setOperators(self._mass)
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-13, atol=0.0, max_it=300)
        solutions = np.array([times(self._mass, vector, solver.solve) for vector in block]) / self.pole
        solver.destroy()
        return solutions, self.rough_norms(block - self.mass_times(solutions))

    def dual_norms(self, block: np.ndarray) -> np.ndarray:
        return self.rough_norms(block)

    def diagonal_below(self) -> np.ndarray:
        return self._inverse

    def columns(self, columns: Columns) -> scipy.sparse.csr_matrix:
        return columns.local(self.rows, scaled=self._is_scaled)

    def roots_of_mass(self) -> np.ndarray | float:
        return np.sqrt(self._lumps) if self._m is None else 1.0

    def matrix(self) -> tuple[PETSc.Mat, np.ndarray]:
        """By a matrix sum even for a diagonal M, which makes room for diagonal entries that K lacks."""
        mass = diagonal_matrix(self._lumps, self._operator.comm) if self._mass is None else self._mass
        total = self._stiffness.copy()
        total.axpy(self._shift, mass, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if mass is not self._mass:
            mass.destroy()
        return total, np.ones(self.length)

    def fields(self, block: np.ndarray) -> np.ndarray:
        return block / np.sqrt(self._operator.row_masses(self.rows)) if self._is_scaled else block

    def close(self) -> None:
        self.comm.Free()

    def _bare_mass_times(self, vector: np.ndarray) -> np.ndarray:
        return self._lumps * vector if self._m is None else np.add(*_exact_times(self._m, vector))

    def _norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(self.comm.allreduce(float(vector @ vector))))

    def _least_of_mass(self) -> float:
        """Of M scaled to a unit diagonal, by Lanczos from a random start; 0 if that many steps cannot tell."""
        scale, alphas, betas = 1 / np.sqrt(self._lumps), [], [0.0]
        previous, vector = np.zeros(self.length), normal(self.rows, 0, 0)
        vector /= self._norm(vector)
        for _ in range(LANCZOS_STEPS):
            image = scale * times(self._mass, scale * vector) - betas[-1] * previous
            alphas.append(self.comm.allreduce(float(vector @ image)))
            image -= alphas[-1] * vector
            betas.append(self._norm(image))
            if betas[-1] < 1e-12:
                break
            previous, vector = vector, image / betas[-1]
        values = self.comm.bcast(scipy.linalg.eigvalsh_tridiagonal(alphas, betas[1:-1]) if betas[2:] else alphas)
        if values[0] < -1e-8:
            raise InputError("M is indefinite, not positive semidefinite, so no bound holds")
        return float(values[0]) if values[0] > 0.02 * values[-1] else 0.0


def _absolute_times(matrix: LocalMatrix, vector: np.ndarray) -> np.ndarray:
    return matrix.with_values(np.abs(matrix.values)) @ matrix.extended(vector)


def _exact_times(matrix: LocalMatrix, vector: np.ndarray) -> tuple[np.ndarray, ...]:
    return exact_times(matrix.starts, matrix.columns, matrix.values, matrix.extended(vector))
