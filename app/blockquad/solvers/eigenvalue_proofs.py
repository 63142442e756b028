"""Prove that K ⪰ ℓM, by diagonal dominance or by a factorisation. Every method is collective."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing

import numpy as np
import scipy.linalg

from blockquad.operators.entries import diagonal, diagonal_matrix, local_rows, times
from blockquad.operators.random_rows import normal
from blockquad.parallel.collective import collective_closing, on_root
from blockquad.parallel.ghosts import LocalMatrix
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers import cholesky
from blockquad.solvers.direct import factored
from blockquad.solvers.pencil import exact_times

FACTOR_ROUNDING = 2e-14
"""The share of the diagonal by which the rounding of a Cholesky factorisation is taken to move a matrix."""
SHARP = 1e-4
POWER_STEPS, KRYLOV_STEPS = 400, 20


class Pair:
    """K with a mass, which is a matrix or else the vector `lumps` of this rank's diagonal entries."""

    def __init__(self, stiffness: PETSc.Mat, mass: PETSc.Mat | None, lumps: np.ndarray) -> None:
        self._stiffness, self._mass, self.comm = stiffness, mass, stiffness.comm.tompi4py()
        self.rows, self.lumps = np.arange(*stiffness.getOwnershipRange()), lumps if mass is None else diagonal(mass)
        self.diagonal = diagonal(stiffness)
        self._local = LocalMatrix(local_rows(stiffness), stiffness.getOwnershipRanges(), self.comm)
        self._lengths = np.diff(self._local.starts)
        self._is_off = self._local.columns != np.repeat(np.arange(len(self.rows), dtype=np.int32), self._lengths)
        self.has_no_positive_coupling = not self.comm.allreduce(bool((self._is_off & (self._local.values > 0)).any()))
        self._comparison = np.where(self._is_off, -np.abs(self._local.values), self._local.values)
        ones = np.ones(self._local.length)
        self.slack = sum(exact_times(self._local.starts, self._local.columns, self._comparison, ones))
        """Each diagonal entry less the sizes of the others in its row."""
        self.rounding = EPS * (4 + self._lengths / 4) * np.abs(self.diagonal)
        """What a slack of zero may have become, where the diagonal was computed as a sum."""

    def all(self, conditions: np.ndarray) -> bool:
        return self.comm.allreduce(bool(conditions.all()), min)

    def oversized_entry(self, margin: float) -> tuple[int, int, float] | None:
        """An entry with kᵢⱼ² > (1 + margin)·kᵢᵢkⱼⱼ, which shows that K is indefinite."""
        local, found = self._local, None
        roots = np.sqrt(local.extended(self.diagonal).clip(0))
        limits = (1 + margin) * np.repeat(roots[: local.own], self._lengths) * roots[local.columns]
        numbers = local.extended(self.rows)
        floor = 100 * EPS * self.comm.allreduce(float(self.diagonal.max(initial=0)), max) * (limits == 0)
        for at in np.flatnonzero(self._is_off & (np.abs(local.values) > limits + floor))[:1]:
            row = self.rows[np.searchsorted(local.starts, at, side="right") - 1]
            found = int(row), int(numbers[local.columns[at]]), float(local.values[at])
        return next(filter(None, self.comm.allgather(found)), None)

    def dominance(self, x: np.ndarray | None = None) -> float:
        """The ℓ that a positive x proves: the least (kᵢᵢxᵢ − Σ|kᵢⱼ|xⱼ)/(|M|x)ᵢ. With a full M, none below 0."""
        slack, x = (self.slack, np.ones(len(self.rows))) if x is None else (self._slack(x, safe=True), x)
        masses = self.lumps * x
        if self._mass is not None:
            local = LocalMatrix(local_rows(self._mass), self._mass.getOwnershipRanges(), self.comm)
            masses = (1 + 1e-9) * (local.with_values(np.abs(local.values)) @ local.extended(x))
            slack = np.where(slack < 0, -np.inf, slack)
        with np.errstate(divide="ignore", invalid="ignore"):
            least = self.comm.allreduce(
                float(np.nan_to_num(slack / masses, nan=np.inf, neginf=-np.inf).min(initial=np.inf)), min
            )
        return least - 4 * EPS * abs(least)

    def by_power_steps(self) -> tuple[float, bool]:
        """An ℓ from x near the lowest mode of the matrix with all couplings made negative, and whether it is sharp."""
        best, x = self.dominance(), np.ones(len(self.rows))
        if self._mass is not None or best >= 0:
            return best, False
        top = self.comm.allreduce(float((self.diagonal / self.lumps).max(initial=-np.inf)), max)
        estimate = best
        for step in range(1, POWER_STEPS + 1):
            slack = self._slack(x)
            sums = self.comm.allreduce(np.array([x @ slack, x @ (self.lumps * x)]))
            estimate = sums[0] / sums[1]
            if step % 10 == 0 and (best := max(best, self.dominance(x))) > estimate - SHARP * abs(estimate):
                return best, self.has_no_positive_coupling
            x = (top + 0.2 * abs(estimate) + EPS * abs(best)) * x - slack / self.lumps
            x = np.maximum(x / (self.comm.allreduce(float(x.max(initial=0)), max) or 1), 1e-290)
        return best, False

    def by_inverse_steps(self) -> float:
        """The same from x = K⁻¹Mx, which is positive if K is definite and has no positive coupling."""
        best, x, solver = -np.inf, np.ones(len(self.rows)), PETSc.KSP().create(self._stiffness.comm)
        solver.setOperators(self._stiffness)
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-3 / np.sqrt(self._stiffness.getSize()[0]), atol=0.0, divtol=1e30, max_it=20_000)
        for _ in range(2):
            x = times(self._stiffness, self.lumps * x, solver.solve)
            if not self.all((x > 0) & (x < np.inf)):
                break
            best = max(best, self.dominance(x))
        solver.destroy()
        return best

    def is_definite(self, lowest: float, lift: float) -> bool:
        """Whether K − ℓM, with its diagonal raised by the share `lift`, has a Cholesky factor."""
        try:
            with closing(self._factored(lowest, lift)[0]):
                return True
        except cholesky.NotDefinite:
            return False

    def by_factorisation(self, known: float, scale: float) -> float:
        """An ℓ just below the least eigenvalue, from a `known` one or −inf. `scale` is the size of the spectrum."""
        best, starts = -np.inf, []
        if known <= 0:
            starts.append(0.0)
        if known < (below_zero := -30 * self._rounding_level()) < 0:  # where a singular matrix is found
            starts.append(below_zero)
        if known > -np.inf:
            starts.append(known - SHARP * abs(known) - 1e-12 * scale)
        trials = starts + [-scale * 100.0**power for power in range(-4, 5)]
        for _ in range(5):
            for trial in trials:
                if (estimate := self._least_above(trial)) is not None:
                    break
            else:
                break
            best = trial
            if estimate - best <= 2 * SHARP * abs(estimate):
                break
            gap = estimate - best
            trials = [estimate - max(share * gap, SHARP * abs(estimate)) for share in (1e-4, 1e-2, 0.3)]
        return max(best, known)

    def _rounding_level(self) -> float:
        """By how much the rounding of a factorisation may move an eigenvalue."""
        has_mass = self.lumps > 0
        ratios = np.abs(self.diagonal[has_mass]) / self.lumps[has_mass]
        return FACTOR_ROUNDING * self.comm.allreduce(float(ratios.max(initial=0)), max)

    def _slack(self, x: np.ndarray, *, safe: bool = False) -> np.ndarray:
        local, whole = self._local, self._local.extended(x)
        if not safe:
            return local.with_values(self._comparison) @ whole
        slack = sum(exact_times(local.starts, local.columns, self._comparison, whole))
        return slack - 8 * EPS * np.abs(self.diagonal) * x  # The entries may have been rounded by a scaling.

    def _factored(self, lowest: float, lift: float) -> tuple[ExitStack, PETSc.Mat, Callable[[np.ndarray], np.ndarray]]:
        """What closes it, the matrix and its solver."""
        sizes, room = np.abs(self.diagonal) + abs(lowest) * self.lumps, available_bytes(self.comm)
        # An empty row does not stand in the way of semidefiniteness.
        extra = lift * sizes + (lift > 0) * (sizes == 0) - (lowest * self.lumps if self._mass is None else 0)
        with collective_closing(ExitStack(), self.comm) as cleanup:
            matrix, added = self._stiffness.copy(), diagonal_matrix(extra, self.comm)
            cleanup.callback(matrix.destroy)
            cleanup.callback(added.destroy)
            for weight, part in [(1.0, added)] + [(-lowest, self._mass)] * bool(self._mass and lowest):
                matrix.axpy(weight, part, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            if not self.all(diagonal(matrix) > 0):
                raise cholesky.NotDefinite
            factor = factored(matrix, room)
            cleanup.callback(factor.close)
            return cleanup.pop_all(), matrix, lambda vector: factor.solve(vector[:, None])[:, 0]

    def _least_above(self, lowest: float) -> float | None:
        """An estimate of the least eigenvalue, if a factorisation proves it to be above `lowest`."""
        try:
            cleanup, matrix, solve = self._factored(lowest, -FACTOR_ROUNDING)
        except cholesky.NotDefinite:
            return None

        def mass_times(vector: np.ndarray) -> np.ndarray:
            return self.lumps * vector if self._mass is None else times(self._mass, vector)

        with cleanup:
            vector, basis, images = (
                normal(self.rows, 0, 0),
                np.zeros((0, len(self.rows))),
                np.zeros((0, len(self.rows))),
            )
            for _ in range(min(KRYLOV_STEPS, self._stiffness.getSize()[0])):
                vector = solve(mass_times(vector))
                before = self.comm.allreduce(vector @ times(matrix, vector))
                for _ in range(2):
                    vector = vector - self.comm.allreduce(images @ vector) @ basis
                image = times(matrix, vector)
                if not (energy := self.comm.allreduce(vector @ image)) > 1e-16 * before > 0:
                    break
                vector = vector / np.sqrt(energy)
                basis, images = np.vstack([basis, vector]), np.vstack([images, image / np.sqrt(energy)])
            projected = self.comm.allreduce(np.array([basis @ mass_times(vector) for vector in basis]))
        top = on_root(self.comm, lambda: float(scipy.linalg.eigvalsh(projected)[-1])) if len(basis) else 0
        return lowest + 1 / top if top > 0 else lowest
