"""The model in a file of format 1 that has a pole. No run makes one now, but such files must still open.

Those runs did block Lanczos on the shift-and-invert operator s₀(A + s₀M)⁻¹M, and kept only its block tridiagonal T,
whose eigenvalues lie in [0, 1]. A shift s of A then maps to a shift z of a semidefinite matrix H:

    F(s) = factor · R₀ᵀE₁ᵀ(H + zI)⁻¹E₁R₀

    |s| ≥ s₀    H = T        z = s₀/(s − s₀)    factor = s₀/(s − s₀)
    |s| < s₀    H = I − T    z = s/(s₀ − s)     factor = s₀/(s₀ − s)

So the bound of polynomial Lanczos applies to H. The errors of the solves enter it only to first order, which makes the
result an estimate. In these files a step's `measured_error` includes the error of its solves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from blockquad.quadrature import spectrum, stieltjes
from blockquad.quadrature.enclosure import Enclosure, outer
from blockquad.quadrature.functions import StieltjesFunction
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.node import Node, RadauNodeSearch
from blockquad.quadrature.reduction import Shape
from blockquad.quadrature.resolvent import Sweep
from blockquad.quadrature.tridiagonal import EPS, Step, Tridiagonal

FORMAT_1_POLE = (
    "this is a file of format 1 with a pole, whose errors are estimates and can be too small on a stiff problem; "
    "run again for a bound that holds"
)


@dataclass(frozen=True, eq=False)
class Format1PoleReduction(LanczosReduction):
    """Its `tridiagonal` projects s₀(A + s₀M)⁻¹M, and not A. A nonempty `shape.poles` tells callers so."""

    pole: float = field(kw_only=True)
    """s₀."""
    receiver_solve_errors: np.ndarray = field(kw_only=True)
    """The relative error of the solve for each passive receiver."""

    @cached_property
    def node(self) -> Node:
        """One node for both T and I − T."""
        search = RadauNodeSearch(self.tridiagonal)
        mirrored_search = RadauNodeSearch(_mirrored(self.tridiagonal))
        search.factor_new_steps()
        mirrored_search.factor_new_steps()
        return search.chosen(search.is_definite & mirrored_search.is_definite)

    @cached_property
    def shape(self) -> Shape:
        return replace(LanczosReduction(self.tridiagonal).shape, poles=(self.pole,))

    @property
    def caveat(self) -> str:
        return FORMAT_1_POLE

    @property
    def initial(self) -> None:
        return None

    def sweep(self, shifts: np.ndarray) -> _TwoSidedSweep:
        return _TwoSidedSweep(self, shifts)

    def stieltjes(self, phi: StieltjesFunction) -> str:
        return "a file of format 1 with a pole does not know the top of the spectrum, which this bound needs"

    def with_tail(self) -> None:
        return None

    def rule_of(self, tridiagonal: Tridiagonal, *, last_beta: float = 1.0, semidefinite: bool) -> spectrum.Spectrum:
        rule = spectrum.gauss(tridiagonal, last_beta=last_beta, semidefinite=False)
        return spectrum.unshifted(rule, self.pole, semidefinite)

    def radau(self) -> spectrum.Spectrum | None:
        """Its fixed nodes are at the eigenvalue 0 of I − T, which stands for the eigenvalue 0 of A."""
        if not self.has_node:
            return None
        steps = self.tridiagonal.steps
        extension = spectrum.radau_extension(_mirrored(self.tridiagonal), self.node.depth)
        added = [_mirrored_step(step) for step in extension.steps[len(steps) :]]
        return self.rule_of(replace(self.tridiagonal, steps=steps + added), semidefinite=True)

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        stieltjes.refuse_deflated(self.tridiagonal)
        with_random_columns = replace(self.tridiagonal, ports=self.shape.width)
        rule = self.rule_of(with_random_columns, semidefinite=True)
        return stieltjes.parameters_of_rule(rule.nodes, rule.inputs)


def _mirrored(tridiagonal: Tridiagonal) -> Tridiagonal:
    """I − T."""
    return replace(tridiagonal, steps=[_mirrored_step(step) for step in tridiagonal.steps])


def _mirrored_step(step: Step) -> Step:
    return replace(step, alpha=np.eye(len(step.alpha)) - step.alpha, beta=-step.beta)


class _TwoSidedSweep:
    """One sweep for the shifts with |s| ≥ s₀, and one for the others."""

    def __init__(self, model: Format1PoleReduction, shifts: np.ndarray) -> None:
        is_below_pole = np.abs(shifts) < model.pole
        self._sweeps = []
        self._places = []
        for side in np.unique(is_below_pole):
            places = np.flatnonzero(is_below_pole == side)
            self._sweeps.append(_MappedSweep(model, shifts[places], is_below_pole=side))
            self._places.append(places)

    def after(self, steps: int) -> Enclosure:
        return self._joined(lambda sweep: sweep.after(steps))

    def finish(self) -> Enclosure:
        return self._joined(_MappedSweep.finish)

    def anti_gauss(self, steps: int) -> np.ndarray:
        rules = np.concatenate([sweep.anti_gauss(steps) for sweep in self._sweeps])
        return rules[np.argsort(np.concatenate(self._places))]

    def _joined(self, enclose: Callable[[_MappedSweep], Enclosure]) -> Enclosure:
        return Enclosure.joined([enclose(sweep) for sweep in self._sweeps], self._places)


class _MappedSweep(Sweep):
    """F at shifts on one side of the pole, by the shift map at the top of this file.

    In air the error eᵢ of step i's solves grows by many digits once rounding has excited the gradient fields. By then
    the blocks yᵢ of the solution y = (H + zI)⁻¹E₁R₀ are small. So the rounding bound weights each eᵢ by ‖yᵢ‖²: the
    largest eᵢ alone would overstate the error by as many digits.

    Each level adds P·X to y, for a direction P and X = D⁻¹Y of (M2) in docs/method.md. So the weighted sums follow
    from PᴴEP and PᴴEy, with no y stored. E is diag(eᵢ) at index 0 of the first axis, and diag(eᵢ²) at index 1.
    """

    def __init__(self, model: Format1PoleReduction, shifts: np.ndarray, *, is_below_pole: bool) -> None:
        pole = model.pole
        offsets = np.where(shifts == pole, EPS**2 * pole, shifts - pole)
        # The steps' errors are weighted here, so the node must not count their maximum too.
        node = replace(model.node, measured_error=0.0)
        if is_below_pole:
            super().__init__(_mirrored(model.tridiagonal), -shifts / offsets, node)
            self._factors = -pole / offsets
        else:
            super().__init__(model.tridiagonal, pole / offsets, node)
            self._factors = pole / offsets
        self._receiver_solve_errors = model.receiver_solve_errors

        count, width = self.fraction.schur.shape[:2]
        ports = self.fraction.ports
        self._weighted_sums = np.zeros((2, count, ports))
        """The diagonal of yᴴEy."""
        self._direction_products = np.zeros((2, count, width, width), complex)
        """PᴴEP."""
        self._overlaps = np.zeros((2, count, width, ports), complex)
        """PᴴEy."""

    def advance(self, step: Step) -> None:
        inverse_pivot = np.linalg.inv(self.fraction.pivot(step))
        x = inverse_pivot @ self.fraction.residual[:, :, : self.fraction.ports]
        weights = np.array([step.measured_error, step.measured_error**2])[:, None, None, None]
        direction_products = self._direction_products + weights * np.eye(len(step.alpha))
        overlaps = self._overlaps + direction_products @ x
        self._weighted_sums += (x.conj() * (self._overlaps + overlaps)).real.sum(axis=2)

        coupling = inverse_pivot @ step.beta.T  # The next direction is the next block less P·coupling.
        adjoint = coupling.conj().swapaxes(1, 2)
        self._direction_products = adjoint @ direction_products @ coupling
        self._overlaps = -adjoint @ overlaps
        super().advance(step)

    def keep(self, which: np.ndarray) -> None:
        super().keep(which)
        self._factors = self._factors[which]
        with_node = np.append(True, which)
        self._weighted_sums = self._weighted_sums[:, with_node]
        self._direction_products = self._direction_products[:, with_node]
        self._overlaps = self._overlaps[:, with_node]

    def anti_gauss(self, steps: int) -> np.ndarray:
        return self._factors[:, None, None] * super().anti_gauss(steps)

    @np.errstate(all="ignore")
    def enclosure(self) -> Enclosure:
        of_h = super().enclosure()
        factors = self._factors[:, None, None]
        moduli = np.abs(factors)
        return Enclosure(
            centre=factors * of_h.centre,
            gauss=factors * of_h.gauss,
            radau=factors * of_h.radau,
            radius=moduli[:, 0, 0] * of_h.radius,
            entry_radius=moduli * of_h.entry_radius,
            entry_rounding=moduli * of_h.entry_rounding,
            diagonal_bound=moduli[:, 0] * of_h.diagonal_bound,
        )

    def rounding_bound(self, solution_lengths: np.ndarray, receiver_lengths: np.ndarray) -> np.ndarray:
        """With the first-order effect of the solves' errors added."""
        by_errors, by_squared_errors = np.sqrt(np.abs(self._weighted_sums[:, 1:]))
        of_receivers = np.sqrt(self._receiver_solve_errors) * receiver_lengths
        from_solves = outer(np.hstack([by_errors, of_receivers]), by_errors)
        from_solves[:, self.tridiagonal.ports :] += outer(receiver_lengths, by_squared_errors)
        amplification = np.maximum(1, np.abs(self._factors))[:, None, None]
        return super().rounding_bound(solution_lengths, receiver_lengths) + amplification * from_solves
