"""The reduced model of one pole of a shift-and-invert run: F(s) with bounds, solutions, and quadrature rules.

F(s) = Bᵀ(A + sM)⁻¹B is approximated by Galerkin projection on the run's basis V. `ritz` solves the projected
problem, and `galerkin_bound` bounds its error. This file is what the rest of the library calls.
Equation numbers such as (P2) are those of docs/pole.md.

    s₀, ζ, c   the pole, the scaled shift ζ = s/s₀, and c = ζ − 1
    W, G       W = s₀M and G = A + W, so that A + sM = G + cW
    V          m + 1 blocks of columns. The model uses the first m, and the last gives its residual.
    T, θ       VᵀWV on the first m blocks, and its eigenvalues. θ stands for the eigenvalue s₀(1/θ − 1) of A.
    β          the rows of VᵀWV that couple block m + 1 to the first m
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blockquad.quadrature import contour, galerkin_bound, spectrum
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.queries import Query, Times
from blockquad.quadrature.ritz import RitzForm

NUMBERS_AT_A_TIME = 1 << 21
"""Shifts are taken in batches whose solutions have about this many entries, which is 32 MB."""


class Galerkin:
    """The model after all of a projection's steps."""

    def __init__(self, projection: Projection) -> None:
        self.projection = projection
        self._form = RitzForm(projection)
        self.is_indefinite = self._form.is_indefinite
        """Whether the run has shown that A or M is not semidefinite."""

    def answer(self, query: Query) -> Enclosure:
        """The values and bounds at the query's points."""
        if isinstance(query, Times):
            # Shift-and-invert reaches late times, where the response is tiny. They need the most accurate rule too.
            query = replace(query, sizes=(*contour.SIZES, contour.DENSE))
        return query.answer(self.enclose(query.shifts()))

    def enclose(self, shifts: np.ndarray) -> Enclosure:
        """F at the shifts, with its bounds."""
        numbers_per_shift = self._form.output_count * (len(self._form.mass) + 1)
        batch_size = max(1, NUMBERS_AT_A_TIME // numbers_per_shift)
        batches = [shifts[first : first + batch_size] for first in range(0, len(shifts), batch_size)]
        return Enclosure.joined([galerkin_bound.enclose(self._form, batch) for batch in batches])

    def solution(self, shift: complex) -> np.ndarray:
        """order × ports; y of (P2), so that (A + sM)⁻¹B ≈ Vy for the stored columns of V."""
        form = self._form
        zeta = shift / self.projection.pole
        pivots = 1 - form.theta + zeta * form.theta
        return form.ritz_vectors @ (form.ritz_outputs[: self.projection.ports] / pivots).T

    def ritz(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Ritz values of W on all m + 1 blocks, the Ritz vectors in V's columns, and the outputs in those vectors.

        The last block has been solved for too, so whatever needs no bound may as well use it.
        """
        form = self._form
        values, vectors = np.linalg.eigh(form.mass)
        return values, form.orthonormaliser.T @ vectors, form.outputs[: form.output_count] @ vectors

    @np.errstate(all="ignore")
    def influence(self, shifts: np.ndarray) -> np.ndarray:
        """How much the next step's solves matter: what a δ of 1 for a column of block m + 1 would add to η/‖Z‖ in (P7).

        It has one row for each shift and active output, and one column for each column of that block.
        """
        form = self._form
        order = self.projection.order
        width = len(form.beta)
        solutions = form.solve(shifts)
        bound = galerkin_bound.SchurBound(form, solutions)

        # With one more step, the solution's coordinates in block m + 1 would be r₁ over this Schur complement.
        c = solutions.zeta[:, None, None] - 1
        complement = np.eye(width) + c * form.mass[order:, order:]
        complement -= c**2 * (form.beta / solutions.pivots[:, None]) @ form.beta.T
        added_residual = np.abs(c * solutions.residuals @ np.linalg.pinv(np.nan_to_num(complement)))  # (P4)
        added_eta = added_residual / np.sqrt(bound.kappa_cos / 2)[:, None, None]
        ratios = added_eta / np.linalg.norm(bound.z, axis=2, keepdims=True)
        return np.nan_to_num(ratios, posinf=0).reshape(-1, width)

    def gauss(self, *, steps: int | None = None, last_beta: float = 1.0) -> spectrum.Spectrum:
        """The Gauss rule of so many steps, with a row for every output and every random column.

        The coupling of its last block to the others is multiplied by `last_beta`, as an anti-Gauss rule needs.
        """
        if steps is None:
            steps = self.projection.steps
        block_starts = np.append(0, np.cumsum(self.projection.widths))
        order = block_starts[steps]
        last_start = block_starts[max(steps - 1, 0)]
        matrix = self._form.mass[:order, :order].copy()
        matrix[last_start:, :last_start] *= last_beta  # The eigensolver reads only the lower triangle.
        return self._rule(matrix, semidefinite=last_beta == 1 and not self.is_indefinite)

    def radau(self) -> spectrum.Spectrum:
        """The Gauss-Radau rule with its fixed nodes at θ = 1, which is the eigenvalue 0 of A."""
        form = self._form
        order = self.projection.order
        fixed_node = 1 + form.margin_above_one
        coupled = (form.beta / (fixed_node - form.theta)) @ form.beta.T
        matrix = form.mass.copy()
        matrix[order:, order:] = fixed_node * np.eye(len(coupled)) - coupled
        return self._rule(matrix, semidefinite=True)

    def _rule(self, matrix: np.ndarray, *, semidefinite: bool) -> spectrum.Spectrum:
        """The quadrature rule for A that has this matrix in the place of T."""
        nodes, vectors = np.linalg.eigh(matrix)
        outputs = self._form.outputs[:, : len(matrix)] @ vectors
        return spectrum.unshifted(spectrum.Spectrum(nodes, outputs, outputs.T), self.projection.pole, semidefinite)
