"""A user's own matrix, and its mass, as an operator."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from blockquad.errors import InputError
from blockquad.masks import first_nonzero
from blockquad.operators.base import Operator
from blockquad.operators.checks import ROUNDED_ASYMMETRY, asymmetry, check_mass_diagonal, checked_norm
from blockquad.operators.distribute import distribute
from blockquad.operators.entries import closing_mat, diagonal, diagonal_matrix, row_lengths
from blockquad.operators.shell import check_shell
from blockquad.parallel.collective import collective_errors, on_root
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import MPI, PETSc
from blockquad.wording import counted

NOTABLE_PRODUCT_ERROR = 1e-12
_STORED = ("aij", "dense", "sell", "diagonal")
"""Words in the names of the PETSc types whose entries can be read. Any other type is used through its products."""


class MatrixOperator(Operator):
    """Checks A and M, and scales a positive diagonal M away. The caller's matrices are never changed. Collective.

    Each is a petsc4py Mat, or a SciPy or NumPy matrix, of which rank 0's is used. A may also be a LinearOperator,
    which every rank must have and apply in full, and M may be the vector of its diagonal.
    """

    def __init__(
        self, matrix: Any, *, mass: Any = None, comm: MPI.Comm, symmetrise: bool = False, is_constructed: bool = False
    ) -> None:
        self.is_constructed = is_constructed
        self._symmetrise = symmetrise
        self.comm = comm
        self.is_users_mat = isinstance(matrix, PETSc.Mat)
        self._mass: PETSc.Mat | None = None
        self._diagonal: np.ndarray | None = None
        self._product_error = 0.0
        with ExitStack() as self._owned:
            self._matrix = self._adopt(matrix, "A")
            self.size = self._matrix.getSize()[0]
            self.fixed = np.zeros(self._matrix.getLocalSize()[0], bool)
            """Which of this rank's unknowns an identity row holds at zero."""
            if _is_aij(self._matrix):
                self._matrix, self._norm = self._checked(self._matrix, "A")
                self.nonzeros = int(self._matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
            elif symmetrise:
                raise InputError("symmetrise needs the entries of A, which a shell matrix does not give")
            else:
                self.nonzeros = None
                self._check_shell()
            self._stiffness = self._matrix
            if mass is not None:
                self._take_mass(mass)
            if self._product_error > NOTABLE_PRODUCT_ERROR:
                self.notes += (
                    f"the products with A are inexact or unsymmetric by about {self._product_error:.1e} of its norm, "
                    "which the bounds allow for",
                )
            if self._norm and not 1e-80 < self._norm < 1e80:
                raise InputError(f"the norm of A, about {self._norm:.1e}, must be between 1e-80 and 1e80; scale it")
            self._owned = self._owned.pop_all()

    def norm(self) -> float:
        return self._norm

    def matrix(self) -> PETSc.Mat:
        return self._matrix

    def stiffness(self) -> PETSc.Mat:
        return self._stiffness

    def mass(self) -> PETSc.Mat | None:
        return self._mass

    def row_mass(self, rows: np.ndarray) -> np.ndarray:
        if self._diagonal is None:
            return super().row_mass(rows)
        return self._diagonal[rows - self._matrix.getOwnershipRange()[0]]

    def close(self) -> None:
        self._owned.close()

    def _own(self, matrix: PETSc.Mat) -> PETSc.Mat:
        self._owned.callback(matrix.destroy)
        return matrix

    def fixed_rows(self) -> np.ndarray:
        return np.arange(*self._matrix.getOwnershipRange())[self.fixed]

    def _adopt(self, matrix: Any, name: str) -> PETSc.Mat:
        """As a square Mat that is AIJ or a shell."""
        if isinstance(matrix, LinearOperator):
            _check_form(matrix, name)
            return self._shell(_Replicated(matrix, self.comm), ((None, matrix.shape[0]),) * 2)
        if not isinstance(matrix, PETSc.Mat):
            arrays = []
            on_root(self.comm, lambda: arrays.append(_as_csr(matrix, name)))
            return self._own(distribute(arrays[0] if arrays else None, self.comm))
        with collective_errors(self.comm):
            if not matrix.handle or not matrix.getType() or not matrix.isAssembled():
                raise InputError(f"{name} is not assembled; call its assemble()")
            _check_shape(matrix.getSize(), name)
            if MPI.Comm.Compare(matrix.comm.tompi4py(), self.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise InputError(f"{name} lives on another communicator than the run's")
            if len(set(matrix.getLocalSize())) > 1:
                raise InputError(f"{name}'s rows and columns must be spread alike, not as {matrix.getLocalSize()}")
        if _is_aij(matrix) or not _is_stored(matrix):
            return matrix
        return self._own(matrix.convert("aij", PETSc.Mat()))

    def _shell(self, context: object, sizes: tuple[Any, ...]) -> PETSc.Mat:
        shell = self._own(PETSc.Mat().createPython(sizes, context, comm=self.comm))
        shell.setUp()
        return shell

    def _check_shell(self) -> None:
        facts = check_shell(self._matrix)
        self._norm = facts.norm
        self._product_error = facts.product_error
        self.longest_row = int(4 * facts.product_error / EPS)  # A row of this length would round as badly.

    def _checked(self, matrix: PETSc.Mat, name: str) -> tuple[PETSc.Mat, float]:
        """A symmetric matrix, and a bound on its norm."""
        norm = checked_norm(matrix, name)
        self.longest_row = self.comm.allreduce(int(row_lengths(matrix).max(initial=self.longest_row)), op=MPI.MAX)
        if self.is_constructed:
            self.entry_rounding = EPS * max(4, self.longest_row / 4)  # The diagonal entries are sums.
            return matrix, norm
        if name == "M" and self.comm.allreduce(bool(self.fixed.any())):
            matrix = self._decoupled(matrix)
        found = asymmetry(matrix)
        if found and found.share > ROUNDED_ASYMMETRY and not self._symmetrise:
            if name == "A" and (count := self.comm.allreduce(int(found.fixed.sum()))):
                self.fixed = found.fixed
                self.notes += (f"took {counted(count, 'row')} with only a diagonal entry to hold their unknowns at 0",)
                matrix = self._decoupled(matrix)
                found = asymmetry(matrix)
            if found and found.share > ROUNDED_ASYMMETRY:
                advice = "--symmetrise (symmetrise = true) uses its symmetric part"
                raise InputError(f"{name} is not symmetric: {found.described(name)}; {advice}")
        if found is None:
            return matrix, norm
        mean = self._own(matrix.transpose(PETSc.Mat()))
        mean.axpy(1.0, matrix)
        mean.scale(0.5)
        self.entry_rounding = EPS / 2
        if self._symmetrise:
            with closing_mat(mean.copy()) as change:
                change.axpy(-1.0, matrix)
                distance = change.norm() / matrix.norm()
            self.notes += (
                f"used ½({name} + {name}ᵀ), which is {distance:.1e} of its Frobenius norm from {name}: "
                + found.described(name),
            )
        return mean, checked_norm(mean, name)

    def _decoupled(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """With nothing in the rows and columns of the fixed unknowns but a positive diagonal entry."""
        free = matrix.createVecLeft()
        entries = np.abs(diagonal(matrix))
        free.array[:] = ~self.fixed
        result = self._own(matrix.copy())
        result.diagonalScale(free, free)
        free.destroy()
        with closing_mat(diagonal_matrix(self.fixed * np.where(entries > 0, entries, 1), self.comm)) as kept:
            result.axpy(1.0, kept, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return result

    def _take_mass(self, given: Any) -> None:
        if isinstance(given, PETSc.Vec):
            given = self._own(diagonal_matrix(given.array_r, self.comm))
        mass = self._adopt(given, "M")
        if mass.getSize()[0] != self.size:
            raise InputError(f"the mass has {mass.getSize()[0]:,} rows, but A has {self.size:,}")
        if not _is_aij(mass):
            found = f"a Mat of the type {mass.getType()}" if isinstance(given, PETSc.Mat) else "a LinearOperator"
            raise InputError(f"the mass must be an assembled matrix, not a shell or {found}; convert it to aij")
        mass, norm = self._checked(self._spread_like_a(mass), "M")
        check_mass_diagonal(mass, norm)
        if norm == 0:
            raise InputError("the mass is zero")
        entries = diagonal(mass)
        if self.comm.allreduce(not (entries > 0).all() or row_lengths(mass).sum() > len(entries), MPI.LOR):
            self._mass = mass
            return
        self._diagonal = entries
        scale = mass.createVecLeft()
        self._owned.callback(scale.destroy)
        scale.array[:] = 1 / np.sqrt(entries)
        if self.nonzeros is None:
            self._matrix = self._shell(_Scaled(self._matrix, scale), self._matrix.getSizes())
            self._check_shell()
        else:
            self._matrix = self._own(self._matrix.copy())
            self._matrix.diagonalScale(scale, scale)
            self._norm = checked_norm(self._matrix, "A")

    def _spread_like_a(self, mass: PETSc.Mat) -> PETSc.Mat:
        if np.array_equal(mass.getOwnershipRanges(), self._matrix.getOwnershipRanges()):
            return mass
        start, stop = self._matrix.getOwnershipRange()
        rows = PETSc.IS().createStride(stop - start, start, 1, comm=self.comm)
        moved = self._own(mass.createSubMatrix(rows, rows))
        rows.destroy()
        return moved


class _Replicated:
    """The shell of a LinearOperator, which knows nothing of ranks."""

    def __init__(self, operator: LinearOperator, comm: MPI.Comm) -> None:
        self._operator = operator
        self._comm = comm

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, image: PETSc.Vec) -> None:
        whole = np.concatenate(self._comm.allgather(source.array_r))
        image.array[:] = self._operator.matvec(whole)[slice(*image.getOwnershipRange())]


class _Scaled:
    """The shell of DAD for a shell A."""

    def __init__(self, matrix: PETSc.Mat, scale: PETSc.Vec) -> None:
        self._matrix = matrix
        self._scale = scale

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, image: PETSc.Vec) -> None:
        scaled = source * self._scale
        self._matrix.mult(scaled, image)
        image.pointwiseMult(image, self._scale)
        scaled.destroy()


def _is_aij(matrix: PETSc.Mat) -> bool:
    return matrix.getType() in ("seqaij", "mpiaij")


def _is_stored(matrix: PETSc.Mat) -> bool:
    return any(word in matrix.getType() for word in _STORED)


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{name} is not square: its shape is {tuple(shape)}")
    if shape[0] == 0:
        raise InputError(f"{name} has no rows")


def _check_form(matrix: Any, name: str) -> None:
    if np.dtype(matrix.dtype).kind not in "biuf":
        kind = "complex" if np.dtype(matrix.dtype).kind == "c" else f"of type {matrix.dtype}"
        raise InputError(f"{name} is {kind}, and must be a real matrix")
    _check_shape(matrix.shape, name)


def _as_csr(matrix: Any, name: str) -> scipy.sparse.csr_matrix:
    if not scipy.sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError:
            raise InputError(f"{name} must be a matrix, but its rows differ in length") from None
        if name == "M" and matrix.ndim == 1 and matrix.size and matrix.dtype.kind in "biufc":
            matrix = scipy.sparse.diags(matrix * 1.0)
    if matrix.dtype.kind == "c" and matrix.ndim == 2:
        entries = scipy.sparse.coo_matrix(matrix)
        if (at := first_nonzero(entries.data.imag)) is not None:
            place = f"{name}[{entries.row[at]}, {entries.col[at]}]"
            raise InputError(f"{name} is complex, and must be real: {place} = {entries.data[at]:g}")
    _check_form(matrix, name)
    return scipy.sparse.csr_matrix(matrix, dtype=float)
