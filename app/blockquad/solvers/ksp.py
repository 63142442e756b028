"""Solve with G = A + s₀M by PETSc's KSP. This is the iterative solver of any operator that has none of its own.

It uses conjugate gradients with algebraic multigrid, unless PETSc's options say otherwise.
"""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from blockquad.errors import InputError
from blockquad.operators.pencil import Pencil
from blockquad.operators.solver import Solver
from blockquad.runtime import PETSc
from blockquad.solvers.amg import amg_options, default_options, solver_prefix
from blockquad.solvers.cholesky import NotDefinite, lift_diagonal
from blockquad.solvers.conjugate import reachable_goals

MAX_ITERATIONS = 500


class KspSolver(Solver):
    """Solves for one vector at a time, with the assembled H of G = dHd. Making one is collective."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._is_lifted = False
        self._goal = 0.0
        """For the vector that is being solved for."""
        with ExitStack() as cleanup:
            self._matrix, self._scale = pencil.matrix()
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._ksp = PETSc.KSP().create(self._matrix.comm)
            self._right_side, self._solution = self._matrix.createVecs()
            for petsc_object in (self._matrix, self._ksp, self._right_side, self._solution):
                cleanup.callback(petsc_object.destroy)
            try:
                self._follows_goals = self._set_up()
            except PETSc.Error as error:
                detail = str(error).strip().splitlines()[-1].split("] ")[-1]
                raise InputError(f"PETSc cannot set up the solver that its options ask for: {detail}") from None
            self._cleanup = cleanup.pop_all()

    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        vectors = self._pencil.to_rows(block) / self._scale  # Each right-hand side is replaced by its solution.
        estimates = np.zeros(len(block))
        for j, vector in enumerate(vectors):
            self._right_side.array[:] = vector
            self._goal = goals[j]
            self._ksp.solve(self._right_side, self._solution)
            if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
                if self._is_lifted:
                    raise NotDefinite
                lift_diagonal(self._matrix)  # The rounding of the assembled matrix may be to blame.
                self._is_lifted = True
                return self.solve(block, goals, again=again)
            vector[:] = self._solution.array_r / self._scale
            if self._follows_goals:
                estimates[j] = self._ksp.getResidualNorm()
        return self._pencil.from_rows(vectors), estimates

    def close(self) -> None:
        self._cleanup.close()

    def _set_up(self) -> bool:
        """Apply the options. Returns whether the solver stops at our goals, and not at PETSc's own tolerance."""
        prefix = solver_prefix()
        self._ksp.setOptionsPrefix(prefix or None)
        self._ksp.setOperators(self._matrix)
        with default_options(prefix, amg_options() | {"ksp_type": "cg", "ksp_max_it": MAX_ITERATIONS}):
            self._ksp.setFromOptions()
            # Only conjugate gradients can measure in the energy norm, in which the goals are given.
            follows_goals = self._ksp.getType() == "cg" and not PETSc.Options().hasName(f"{prefix}ksp_rtol")
            if follows_goals:
                self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
                self._ksp.setConvergenceTest(self._convergence_test)
            self._ksp.setUp()
        return follows_goals

    def _convergence_test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._goal = float(reachable_goals(self._goal, norm))
        if norm > self._goal:
            return PETSc.KSP.ConvergedReason.ITERATING
        return PETSc.KSP.ConvergedReason.CONVERGED_ATOL
