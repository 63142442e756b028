"""Prove that K − ℓM is positive semidefinite, so that ℓ is a lower bound on the eigenvalues of Kx = λMx.

There are two kinds of proof.

1. Diagonal dominance. The comparison matrix C has the diagonal of K, and −|kᵢⱼ| off it. By Gershgorin's theorem, any
   positive vector x proves ℓ = min (Cx)ᵢ/(|M|x)ᵢ. The best x is the lowest mode of C. If K has no positive entry off
   its diagonal, C is K, and that x gives the least eigenvalue itself.
2. A Cholesky factorisation of K − ℓM that succeeds.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import scipy.linalg

from blockquad.operators.compensated import exact_times
from blockquad.operators.entries import diagonal, diagonal_matrix, local_rows, times
from blockquad.operators.random_rows import normal
from blockquad.parallel.collective import collective_closing, on_root
from blockquad.parallel.ghosts import LocalMatrix
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers import cholesky
from blockquad.solvers.amg import petsc_cg
from blockquad.solvers.direct import factored

FACTOR_ROUNDING = 2e-14
"""The share of the diagonal by which the rounding of a Cholesky factorisation is taken to move a matrix."""
ZERO_ROUNDING = 100 * EPS
"""A number within this share of the entries around it may be a zero that was rounded."""
MASS_SUM_MARGIN = 1e-9
"""A generous allowance for the rounding of |M|x."""
SHARP = 1e-4
"""A bound is sharp if it is within this share of the least eigenvalue."""

POWER_STEPS = 400
POWER_STEPS_PER_PROOF = 10
POWER_SHIFT_MARGIN = 0.2
"""The power method's shift lies above the diagonal by this share of the eigenvalue, so that x does not oscillate."""
LEAST_POSITIVE = 1e-290
"""Keeps the entries of x from underflowing."""

INVERSE_STEPS = 2
INVERSE_RTOL = 1e-3
"""Divided by √n, so that it holds for each entry of the residual."""
INVERSE_MAX_ITERATIONS = 20_000

FACTOR_ROUNDS = 5
"""The most factorisations that may succeed in one search. Each brings the bound nearer to the eigenvalue."""
BACK_OFF_SHARES = (1e-4, 1e-2, 0.3)
"""The next trials lie below the estimated eigenvalue, by these shares of its distance from the proved bound."""
ROUNDING_LEVELS_BELOW_ZERO = 30
"""A singular matrix is tried this far below zero, in units of the rounding of its factorisation."""
LEAST_BACK_OFF = 1e-12
"""A trial lies below a known bound by at least this share of the size of the spectrum."""
KRYLOV_STEPS = 20
KRYLOV_BREAKDOWN = 1e-16


class EigenvalueProofs:
    """For K and a mass. A diagonal mass is given as None, with this rank's `mass_diagonal`. All is collective."""

    def __init__(self, stiffness: PETSc.Mat, mass: PETSc.Mat | None, mass_diagonal: np.ndarray) -> None:
        self._stiffness = stiffness
        self._mass = mass
        self.comm = stiffness.comm.tompi4py()
        self.rows = np.arange(*stiffness.getOwnershipRange())
        self.mass_diagonal = mass_diagonal if mass is None else diagonal(mass)
        self.diagonal = diagonal(stiffness)

        local = LocalMatrix(local_rows(stiffness), stiffness.getOwnershipRanges(), self.comm)
        self._local = local
        self._row_lengths = np.diff(local.starts)
        self._is_off_diagonal = local.columns != np.repeat(np.arange(len(self.rows), dtype=np.int32), self._row_lengths)
        self.has_no_positive_coupling = not self.comm.allreduce(
            bool((self._is_off_diagonal & (local.values > 0)).any())
        )
        self._comparison_values = np.where(self._is_off_diagonal, -np.abs(local.values), local.values)
        ones = np.ones(local.length)
        self.dominance_margins = sum(exact_times(local.starts, local.columns, self._comparison_values, ones))
        """Each diagonal entry less the sizes of the other entries in its row."""

    def holds_everywhere(self, conditions: np.ndarray) -> bool:
        """Whether all the conditions are true on all ranks."""
        return self.comm.allreduce(bool(conditions.all()), min)

    def is_dominant_but_for_rounding(self) -> bool:
        """Whether each margin could be a zero or more, given that the diagonal may have been computed as a sum."""
        rounding_error = EPS * (4 + self._row_lengths / 4) * np.abs(self.diagonal)
        return self.holds_everywhere(self.dominance_margins >= -rounding_error)

    def oversized_entry(self, margin: float) -> tuple[int, int, float] | None:
        """(i, j, kᵢⱼ) for the first entry with |kᵢⱼ| > (1 + margin)·√(kᵢᵢkⱼⱼ). It shows that K is indefinite."""
        local = self._local
        roots = np.sqrt(local.extended(self.diagonal).clip(0))
        global_columns = local.extended(self.rows)
        greatest = self.comm.allreduce(float(self.diagonal.max(initial=0)), max)
        limits = (1 + margin) * np.repeat(roots[: local.own], self._row_lengths) * roots[local.columns]
        limits[limits == 0] = ZERO_ROUNDING * greatest
        oversized = np.flatnonzero(self._is_off_diagonal & (np.abs(local.values) > limits))
        entry = None
        if len(oversized):
            first = oversized[0]
            row = self.rows[np.searchsorted(local.starts, first, side="right") - 1]
            entry = (int(row), int(global_columns[local.columns[first]]), float(local.values[first]))
        return next(filter(None, self.comm.allgather(entry)), None)

    def by_dominance(self, x: np.ndarray | None = None) -> float:
        """The ℓ that a positive x proves; by default x is all ones. With a full M, a negative ℓ becomes −inf."""
        if x is None:
            x = np.ones(len(self.rows))
            margins = self.dominance_margins
        else:
            margins = self._comparison_times_rounded_down(x)
        if self._mass is None:
            masses = self.mass_diagonal * x
        else:
            mass = LocalMatrix(local_rows(self._mass), self._mass.getOwnershipRanges(), self.comm)
            masses = (1 + MASS_SUM_MARGIN) * (mass.with_values(np.abs(mass.values)) @ mass.extended(x))
            margins = np.where(margins < 0, -np.inf, margins)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.nan_to_num(margins / masses, nan=np.inf, neginf=-np.inf)
        least = self.comm.allreduce(float(ratios.min(initial=np.inf)), min)
        return least - 4 * EPS * abs(least)  # For the rounding of the quotient.

    def by_power_steps(self) -> tuple[float, bool]:
        """An ℓ by dominance, with x from the power method for the lowest mode of C. Also whether ℓ is sharp."""
        best = self.by_dominance()
        if self._mass is not None or best >= 0:
            return best, False
        greatest = self.comm.allreduce(float((self.diagonal / self.mass_diagonal).max(initial=-np.inf)), max)
        x = np.ones(len(self.rows))
        for step in range(1, POWER_STEPS + 1):
            cx = self._local.with_values(self._comparison_values) @ self._local.extended(x)
            numerator, denominator = self.comm.allreduce(np.array([x @ cx, x @ (self.mass_diagonal * x)]))
            rayleigh_quotient = numerator / denominator  # This is above the least eigenvalue of C.
            if step % POWER_STEPS_PER_PROOF == 0:
                best = max(best, self.by_dominance(x))
                if best > rayleigh_quotient - SHARP * abs(rayleigh_quotient):
                    return best, self.has_no_positive_coupling
            # The matrix shift − M⁻¹C has no negative entry, so x stays positive.
            shift = greatest + POWER_SHIFT_MARGIN * abs(rayleigh_quotient) + EPS * abs(best)
            x = shift * x - cx / self.mass_diagonal
            peak = self.comm.allreduce(float(x.max(initial=0)), max) or 1
            x = np.maximum(x / peak, LEAST_POSITIVE)
        return best, False

    def by_inverse_steps(self) -> float:
        """An ℓ by dominance, with x from inverse iteration. That is positive if K is definite and equal to C."""
        rtol = INVERSE_RTOL / np.sqrt(self._stiffness.getSize()[0])
        solver = petsc_cg(self._stiffness, "jacobi", rtol, INVERSE_MAX_ITERATIONS)
        solver.setTolerances(divtol=1e30)  # The residual may grow for a long time before it falls.
        best = -np.inf
        x = np.ones(len(self.rows))
        for _ in range(INVERSE_STEPS):
            x = times(self._stiffness, self.mass_diagonal * x, solver.solve)
            if not self.holds_everywhere((x > 0) & (x < np.inf)):
                break
            best = max(best, self.by_dominance(x))
        solver.destroy()
        return best

    def is_definite(self, lowest: float, lift: float) -> bool:
        """Whether K − lowest·M has a Cholesky factor, once its diagonal is raised by the share `lift`."""
        with self._factorisation(lowest, lift) as (_, factor):
            return factor is not None

    def by_factorisation(self, known: float, scale: float) -> float:
        """An ℓ just below the least eigenvalue. `known` is a proved ℓ or −inf, and `scale` the size of the spectrum.

        A factorisation that succeeds proves its ℓ. It also gives an estimate of the eigenvalue, for the next trials.
        """
        best = -np.inf
        trials = self._first_trials(known, scale)
        for _ in range(FACTOR_ROUNDS):
            success = self._first_success(trials)
            if success is None:
                break
            best, estimate = success
            gap = estimate - best
            if gap <= 2 * SHARP * abs(estimate):
                break
            trials = [estimate - max(share * gap, SHARP * abs(estimate)) for share in BACK_OFF_SHARES]
        return max(best, known)

    def _first_trials(self, known: float, scale: float) -> list[float]:
        trials = []
        if known <= 0:
            trials.append(0.0)
        just_below_zero = -ROUNDING_LEVELS_BELOW_ZERO * self._rounding_level()
        if known < just_below_zero < 0:
            trials.append(just_below_zero)
        if known > -np.inf:
            trials.append(known - SHARP * abs(known) - LEAST_BACK_OFF * scale)
        return trials + [-scale * 100.0**power for power in range(-4, 5)]  # From −10⁻⁸ to −10⁸ times the scale.

    def _first_success(self, trials: list[float]) -> tuple[float, float] | None:
        """The first of these ℓ that a factorisation proves, and an estimate of the least eigenvalue."""
        for trial in trials:
            # The diagonal is lowered, so that the proof holds whatever the factorisation's rounding has done.
            with self._factorisation(trial, -FACTOR_ROUNDING) as (matrix, factor):
                if factor is not None:
                    return trial, trial + self._least_eigenvalue_estimate(matrix, factor)
        return None

    def _rounding_level(self) -> float:
        """By how much the rounding of a factorisation may move an eigenvalue."""
        has_mass = self.mass_diagonal > 0
        ratios = np.abs(self.diagonal[has_mass]) / self.mass_diagonal[has_mass]
        return FACTOR_ROUNDING * self.comm.allreduce(float(ratios.max(initial=0)), max)

    def _comparison_times_rounded_down(self, x: np.ndarray) -> np.ndarray:
        """A lower bound on Cx. It allows for entries that a scaling has rounded."""
        local = self._local
        cx = sum(exact_times(local.starts, local.columns, self._comparison_values, local.extended(x)))
        return cx - 8 * EPS * np.abs(self.diagonal) * x

    def _mass_times(self, vector: np.ndarray) -> np.ndarray:
        return self.mass_diagonal * vector if self._mass is None else times(self._mass, vector)

    @contextmanager
    def _factorisation(self, lowest: float, lift: float) -> Iterator[tuple[PETSc.Mat, cholesky.Factor | None]]:
        """K − lowest·M with its diagonal raised by the share `lift`, and its factor, or None if it is not definite."""
        free_bytes = available_bytes(self.comm)
        sizes = np.abs(self.diagonal) + abs(lowest) * self.mass_diagonal
        added = lift * sizes
        if lift > 0:
            added[sizes == 0] = 1  # An empty row does not stand in the way of semidefiniteness.
        if self._mass is None:
            added -= lowest * self.mass_diagonal

        with collective_closing(ExitStack(), self.comm) as cleanup:
            matrix = self._stiffness.copy()
            cleanup.callback(matrix.destroy)
            added_matrix = diagonal_matrix(added, self.comm)
            cleanup.callback(added_matrix.destroy)
            any_pattern = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
            matrix.axpy(1.0, added_matrix, structure=any_pattern)
            if self._mass is not None and lowest != 0:
                matrix.axpy(-lowest, self._mass, structure=any_pattern)
            factor = None
            if self.holds_everywhere(diagonal(matrix) > 0):
                with suppress(cholesky.NotDefinite):
                    factor = factored(matrix, free_bytes)
                    cleanup.callback(factor.close)
            yield matrix, factor

    def _least_eigenvalue_estimate(self, matrix: PETSc.Mat, factor: cholesky.Factor) -> float:
        """Of Hx = λMx for the factored matrix H, by Rayleigh-Ritz on a Krylov space of H⁻¹M. Zero if that fails."""
        total = self.comm.allreduce
        basis = np.zeros((0, len(self.rows)))  # Its rows are orthonormal in H.
        images = np.zeros((0, len(self.rows)))  # H times each of them.
        vector = normal(self.rows, 0, 0)
        for _ in range(min(KRYLOV_STEPS, self._stiffness.getSize()[0])):
            vector = factor.solve(self._mass_times(vector)[:, None])[:, 0]
            energy_before = total(vector @ times(matrix, vector))
            for _ in range(2):  # Gram-Schmidt must be done twice.
                vector = vector - total(images @ vector) @ basis
            image = times(matrix, vector)
            energy = total(vector @ image)
            if not energy > KRYLOV_BREAKDOWN * energy_before > 0:
                break
            vector = vector / np.sqrt(energy)
            basis = np.vstack([basis, vector])
            images = np.vstack([images, image / np.sqrt(energy)])
        if len(basis) == 0:
            return 0.0
        projected_mass = total(np.array([basis @ self._mass_times(vector) for vector in basis]))
        greatest = on_root(self.comm, lambda: float(scipy.linalg.eigvalsh(projected_mass)[-1]))
        return 1 / greatest if greatest > 0 else 0.0
