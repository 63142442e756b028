"""Factor G = A + s₀M once, if it fits in memory, and solve with it."""

from __future__ import annotations

import itertools
from contextlib import ExitStack

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from blockquad.collective import decided
from blockquad.errors import InputError
from blockquad.memory import available_bytes, gigabytes
from blockquad.operators.base import Operator
from blockquad.operators.entries import absolute, diagonal, local_rows, times
from blockquad.operators.gridded import GridOperator
from blockquad.runtime import PETSc

PREFIX = "blockquad_"
"""Of the PETSc options that reach the solver, such as -blockquad_mat_mumps_icntl_7."""
_OUT_OF_WORKSPACE = (-8, -9, -11, -14, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)


class TooLarge(InputError):
    """The factorisation would not fit in memory."""


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def grid_factor_bytes(operator: GridOperator) -> float:
    """What nested dissection needs on a grid, from its two shortest axes. Fitted to MUMPS's figures."""
    shape = sorted(operator.grid.shape)
    if len(shape) == 2:
        return operator.size * (200 + 50 * np.log2(shape[0]))
    return operator.size * (600 + 110 * (shape[0] ** 2 * shape[1]) ** (1 / 3))


class Factorisation:
    """A Cholesky factorisation by MUMPS or, where that is missing, by PETSc itself on every rank. Collective."""

    def __init__(self, operator: Operator, pole: float) -> None:
        self.comm, self.pole = operator.comm, pole
        if operator.nonzeros is None:
            raise InputError("a pole needs the entries of A, which a shell matrix or LinearOperator does not give")
        self._room = available_bytes(self.comm)
        if isinstance(operator, GridOperator):
            self._require(grid_factor_bytes(operator) / 2, "at least")  # This spares the assembly and the analysis.
        with ExitStack() as cleanup:
            self._mass, self._matrix = operator.mass(), operator.matrix().copy()
            cleanup.callback(self._matrix.destroy)
            self.rows = np.arange(*self._matrix.getOwnershipRange(), dtype=np.int64)
            self._shift()
            self.root_weights = self._root_weights()
            """√d for a diagonal d with |x|ᵀ|G||x| ≤ xᵀdx, at this rank's rows."""
            self._solver = self._with_mumps() if has_mumps() else self._without_mumps()
            cleanup.callback(self._solver.destroy)
            self._cleanup = cleanup.pop_all()

    def solve(self, block: np.ndarray) -> np.ndarray:
        """G⁻¹ times a block, by local rows."""
        if not has_mumps():
            return np.column_stack([times(self._matrix, column, self._solver.solve) for column in block.T])
        sizes = (self._matrix.getSizes()[0], (None, block.shape[1]))
        arrays = np.array(block, order="F"), np.zeros(block.shape, order="F")
        source, image = (PETSc.Mat().createDense(sizes, array=array, comm=self.comm) for array in arrays)
        source.assemble()
        image.assemble()
        pc = self._solver.getPC()
        factor = pc.getFactorMatrix()
        factor.matSolve(source, image)
        for handle in (source, image, factor, pc):
            handle.destroy()
        return arrays[1]

    def scaled_mass_times(self, block: np.ndarray) -> np.ndarray:
        """s₀M times a block, by local rows."""
        if self._mass is None:
            return self.pole * block
        return self.pole * np.column_stack([times(self._mass, column) for column in block.T])

    def close(self) -> None:
        self._cleanup.close()

    def _shift(self) -> None:
        """Add s₀M by a matrix sum, which makes room for entries that A lacks."""
        mass = self._mass
        if mass is None:
            count = len(self.rows)
            pattern = np.arange(count + 1, dtype=PETSc.IntType), self.rows.astype(PETSc.IntType), np.ones(count)
            mass = PETSc.Mat().createAIJ(self._matrix.getSizes(), csr=pattern, comm=self.comm)
        self._matrix.axpy(self.pole, mass, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if mass is not self._mass:
            mass.destroy()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _root_weights(self) -> np.ndarray:
        entries = diagonal(self._matrix)
        if self.comm.allreduce(bool((entries <= 0).any())):
            raise self._not_definite()
        roots, sizes = np.sqrt(entries), absolute(self._matrix)
        weights = roots * times(sizes, 1 / roots)
        sizes.destroy()
        return np.sqrt(weights)

    def _new_solver(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(self.comm)
        solver.setOptionsPrefix(PREFIX)
        solver.setOperators(self._matrix)
        solver.setType("preonly")
        return solver

    def _with_mumps(self) -> PETSc.KSP:
        """The first try has 1 MB a rank, so that a large problem ends after the analysis, which gives the need."""
        for attempt in itertools.count():
            solver = self._new_solver()
            pc = solver.getPC()
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            factor.setMumpsIcntl(23, 1 if attempt == 0 else 0)
            factor.setMumpsIcntl(14, 20 * 3 ** max(0, attempt - 1))  # percent of spare workspace
            try:
                solver.setUp()
            except PETSc.Error:
                if factor.getMumpsInfog(1) >= 0:
                    raise
            status, negative, megabytes = (factor.getMumpsInfog(index) for index in (1, 12, 17))
            factor.destroy()
            pc.destroy()
            if status >= 0 and negative == 0:
                return solver
            solver.destroy()
            if status not in _OUT_OF_WORKSPACE + _OUT_OF_MEMORY:
                raise self._not_definite()
            self._require(1e6 * megabytes, "about")
            if attempt == 4 or (attempt and status in _OUT_OF_MEMORY):
                break
        raise TooLarge(f"MUMPS ran out of memory (its error {status}) though it expected {gigabytes(1e6 * megabytes)}")

    def _without_mumps(self) -> PETSc.KSP:
        parts = self.comm.gather(local_rows(self._matrix))
        self._require(self.comm.size * decided(self.comm, lambda: _envelope_bytes(scipy.sparse.vstack(parts))), "up to")
        del parts
        options, solver = PETSc.Options(PREFIX), self._new_solver()
        inner = "redundant_" if self.comm.size > 1 else ""
        settings = {"pc_type": "redundant", f"{inner}pc_type": "cholesky", f"{inner}pc_factor_mat_ordering_type": "nd"}
        settings[f"{inner}pc_factor_zeropivot"] = "0"
        settings = {name: value for name, value in settings.items() if not options.hasName(name)}
        for name, value in settings.items():
            options[name] = value
        solver.setFromOptions()
        solver.setUp()
        # The pivots are out of reach, so try the factor. A failed one gives inf.
        trial = self.root_weights * np.cos(self.rows)
        energy = self.comm.allreduce(float(trial @ times(self._matrix, trial, solver.solve)))
        for name in settings:
            del options[name]
        if not 0 < energy < np.inf:
            solver.destroy()
            raise self._not_definite()
        return solver

    def _require(self, need: float, how: str) -> None:
        if need > self._room:
            raise TooLarge(
                f"factoring A + pole·M needs {how} {gigabytes(need)}, and {gigabytes(self._room)} are free; "
                "use more nodes or a smaller problem"
            )

    def _not_definite(self) -> InputError:
        if self._mass is None:
            return InputError(
                f"A is not positive semidefinite, so no bound holds: A + {self.pole:g}·I has a pivot that is not positive"
            )
        return InputError(
            f"A + {self.pole:g}·M has a pivot that is not positive, so no bound holds: A or M is not positive "
            "semidefinite, or they share a null vector"
        )


def _envelope_bytes(matrix: scipy.sparse.spmatrix) -> float:
    """The size of a banded factor after reordering, which nested dissection seldom exceeds."""
    matrix = matrix.tocsr()
    place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    return 12.0 * float((place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1]) + 1).sum())
