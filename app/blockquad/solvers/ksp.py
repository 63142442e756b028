"""PETSc's KSP for users' own matrices: conjugate gradients with algebraic multigrid, unless options say otherwise."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from blockquad.errors import InputError
from blockquad.runtime import PETSc
from blockquad.solvers.amg import amg_options, defaults, solver_prefix
from blockquad.solvers.base import Solver, lift
from blockquad.solvers.cholesky import NotDefinite
from blockquad.solvers.conjugate import LEAST_GAIN, MOST_GAIN
from blockquad.solvers.pencil import Pencil


class KspSolver(Solver):
    def __init__(self, pencil: Pencil) -> None:
        self._pencil, prefix, self._is_lifted = pencil, solver_prefix(), False
        with ExitStack() as cleanup:
            matrix, self._scale = pencil.matrix()
            self._matrix = matrix
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._ksp, (self._right, self._solution) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
            for owned in (matrix, self._ksp, self._right, self._solution):
                cleanup.callback(owned.destroy)
            self._ksp.setOptionsPrefix(prefix or None)
            self._ksp.setOperators(matrix)
            try:
                with defaults(prefix, amg_options() | {"ksp_type": "cg", "ksp_max_it": 500}):
                    self._ksp.setFromOptions()
                    # Only conjugate gradients can measure in the energy norm, which the goals are given in.
                    self._has_goals = self._ksp.getType() == "cg" and not PETSc.Options().hasName(f"{prefix}ksp_rtol")
                    if self._has_goals:
                        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
                        self._ksp.setConvergenceTest(self._test)
                    self._ksp.setUp()
            except PETSc.Error as error:
                detail = str(error).strip().splitlines()[-1].split("] ")[-1]
                raise InputError(f"PETSc cannot set up the solver that its options ask for: {detail}") from None
            self._cleanup = cleanup.pop_all()

    def solve(self, block: np.ndarray, goals: np.ndarray, *, again: bool) -> tuple[np.ndarray, np.ndarray]:
        solutions, reached = self._pencil.to_rows(block) / self._scale, np.zeros(len(block))
        for j, vector in enumerate(solutions):
            self._right.array[:], self._goal = vector, goals[j]
            self._ksp.solve(self._right, self._solution)
            if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
                if self._is_lifted:
                    raise NotDefinite
                lift(self._matrix)
                self._is_lifted = True
                return self.solve(block, goals, again=again)
            vector[:], reached[j] = self._solution.array_r / self._scale, self._ksp.getResidualNorm() * self._has_goals
        return self._pencil.from_rows(solutions), reached

    def close(self) -> None:
        self._cleanup.close()

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if iteration == 0:
            self._goal = np.clip(self._goal, MOST_GAIN * norm, LEAST_GAIN * norm)
        return reasons.CONVERGED_ATOL if not norm > self._goal else reasons.ITERATING
