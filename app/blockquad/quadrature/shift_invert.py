"""The reduced model of a shift-and-invert run, which may have several poles.

Each pole s₀ has its own Krylov basis V, and its own projection of W = s₀M and G = A + W on that basis. A point is
answered by the pole that is nearest to it, through `Galerkin`. Only what needs one rational function for all shifts,
such as an export, uses all the bases together. docs/pole.md describes the method.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature import spectrum, stieltjes
from blockquad.quadrature.enclosure import Enclosure, spectral_norm
from blockquad.quadrature.functions import SINGULAR, StieltjesFunction, measure_above
from blockquad.quadrature.galerkin import Galerkin
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.queries import Query, Shifts
from blockquad.quadrature.reduction import BoundedConstant, Function, Reduction, Shape

DEPENDENT = 1e-13
"""The bases of different poles overlap. A direction is dropped if its Gram eigenvalue is below this share of the
largest, where it is mostly rounding."""


@dataclass(frozen=True)
class CombinedProjection:
    """G and W of one pole on the columns of all the poles' bases. It gives a single rational function for them all."""

    pole: float
    gram: np.ndarray
    """VᵀGV."""
    mass: np.ndarray
    """VᵀWV."""


@dataclass(frozen=True)
class HighFrequencyLimit:
    """What a pole does not see: F(s) tends to BᵀM⁻¹B/s at the largest shifts."""

    value: np.ndarray
    """(p+q)×p; BᵀM⁻¹B."""
    error: np.ndarray
    """A bound on the error of each of its entries."""
    lengths: np.ndarray
    """p + q; at least each port's and receiver's norm in M⁻¹."""
    span: float
    """At least the greatest eigenvalue of A − lowest·M, relative to M."""

    def enclose(self, shifts: np.ndarray, gauss: np.ndarray) -> Enclosure:
        """F at positive shifts, where it lies between BᵀM⁻¹B/(s + span) and BᵀM⁻¹B/s. `gauss` is passed through."""
        ports = self.value.shape[1]
        s = shifts[:, None, None]
        half_gap = self.span / (2 * s * (s + self.span))
        entry_radius = half_gap * np.outer(self.lengths, self.lengths[:ports])
        return Enclosure(
            centre=self.value * (1 / s - half_gap),
            gauss=gauss,
            radau=self.value / s,
            radius=spectral_norm(entry_radius),
            entry_radius=entry_radius,
            entry_rounding=self.error / s,
            diagonal_bound=self.lengths**2 / shifts[:, None],
        )


@dataclass(frozen=True, eq=False)
class ShiftInvertReduction(Reduction):
    """Its steps count through the poles in turn. `Reduction` explains the methods that it shares with other models."""

    size: int
    """n, the order of A."""
    projections: tuple[Projection, ...]
    """One for each pole."""
    combined: CombinedProjection | None = None
    """None with one pole, and until the run has ended."""
    high_frequency_limit: HighFrequencyLimit | None = None
    """None if the mass is singular, or nearly so."""
    origin: float = 0.0
    """The projections are those of A − origin·M, and their poles are measured from there."""

    @property
    def lowest(self) -> float:
        return self.origin

    @property
    def initial(self) -> BoundedConstant | None:
        if self.high_frequency_limit is None:
            return None
        return BoundedConstant(self.high_frequency_limit.value, self.high_frequency_limit.error)

    @cached_property
    def shape(self) -> Shape:
        first = self.projections[0]
        return Shape(
            size=self.size,
            ports=first.ports,
            rows=first.ports + first.receivers,
            width=len(_first_block_outputs(first)),
            steps=sum(projection.steps for projection in self.projections),
            order=sum(projection.order for projection in self.projections),
            poles=tuple(projection.pole for projection in self.projections),
        )

    @property
    def is_indefinite(self) -> bool:
        return any(model.is_indefinite for model in self._models)

    def enclose(self, query: Query) -> Enclosure:
        shares = query.shares(self.shape.poles)
        parts = [self._models[share.pole].answer(share.query) for share in shares]
        return query.assembled(parts, [share.places for share in shares])

    def stieltjes(self, phi: StieltjesFunction) -> Enclosure | str:
        """The sum needs shifts far above the poles too. There the high-frequency limit gives the better bound."""
        if self.high_frequency_limit is None:
            return "this bound needs the top of the spectrum, and so a mass that is well conditioned"
        measure = measure_above(phi, self.lowest, self.high_frequency_limit.span)
        if measure is None:
            return SINGULAR
        shifts, weights = measure
        by_poles = self.enclose(Shifts(shifts))
        by_limit = self.high_frequency_limit.enclose(shifts, by_poles.gauss)
        use_limit = by_limit.error < by_poles.error
        places = [np.flatnonzero(use_limit), np.flatnonzero(~use_limit)]
        resolvents = Enclosure.joined([by_limit[use_limit], by_poles[~use_limit]], places)
        return phi.answer(resolvents, weights)

    def truncated(self, steps: int) -> ShiftInvertReduction:
        kept = []
        remaining = steps
        for projection in self.projections:
            if remaining <= 0:
                break
            kept.append(projection.truncated(remaining))
            remaining -= projection.steps
        if not kept:
            kept.append(self.projections[0].truncated(0))
        return replace(self, projections=tuple(kept))

    def gauss(self) -> spectrum.Spectrum:
        return self._for_caller(self._gauss_of_all_outputs())

    def radau(self) -> spectrum.Spectrum | None:
        if len(self._models) > 1 or self.is_indefinite:
            return None
        return self._for_caller(self._models[0].radau())

    def anti_gauss(self, functions: list[Function], query: Query | None = None) -> np.ndarray:
        if query is None and len(self._models) > 1:
            rule = self.gauss()  # The combined basis has no last block, and so no anti-Gauss rule.
            return np.array([rule.apply(phi) for phi in functions])
        if query is None:
            return np.array(self._anti_gauss_of(self._models[0], functions))
        values: dict[int, np.ndarray] = {}
        for share in query.shares(self.shape.poles):
            share_values = self._anti_gauss_of(self._models[share.pole], [functions[place] for place in share.places])
            values.update(zip(share.places, share_values, strict=True))
        return np.array([values[place] for place in range(len(functions))])

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        if any((projection.widths[:-1] < self.shape.width).any() for projection in self.projections):
            raise InputError(stieltjes.DEFLATED)
        rule = self._gauss_of_all_outputs()
        inputs = rule.inputs[:, _first_block_outputs(self.projections[0])]
        return stieltjes.parameters_of_rule(rule.nodes + self.lowest, inputs)

    @cached_property
    def _models(self) -> list[Galerkin]:
        return [Galerkin(projection) for projection in self.projections]

    def _anti_gauss_of(self, model: Galerkin, functions: list[Function]) -> list[np.ndarray]:
        """One pole's averaged anti-Gauss rule for each function. With a single step it is the Gauss rule."""
        steps = model.projection.steps
        if steps > 1:
            rules = [model.gauss(steps=steps - 1), model.gauss(last_beta=spectrum.ANTI_GAUSS_BETA)]
        else:
            rules = [model.gauss()]
        return [np.mean([self._for_caller(rule).apply(phi) for rule in rules], axis=0) for phi in functions]

    def _for_caller(self, rule: spectrum.Spectrum) -> spectrum.Spectrum:
        """The rule for A itself, with only the ports as inputs, and without the random columns."""
        outputs = rule.outputs[: self.shape.rows]
        inputs = rule.inputs[:, : self.shape.ports]
        return spectrum.Spectrum(rule.nodes + self.lowest, outputs, inputs)

    def _gauss_of_all_outputs(self) -> spectrum.Spectrum:
        """The rule for A − origin·M, with a row and a column for every port, receiver and random column.

        With several poles it is the Galerkin model on all their bases together.
        """
        if len(self._models) == 1:
            return self._models[0].gauss()
        if self.combined is None:
            raise InputError("this checkpoint has several poles, which become one rational function when the run ends")
        order = self.shape.order
        basis = _orthonormal_combinations(self.combined.gram[:order, :order])
        nodes, vectors = np.linalg.eigh(basis.T @ self.combined.mass[:order, :order] @ basis)
        in_columns = np.hstack([projection.outputs[:, : projection.order] for projection in self.projections])
        outputs = in_columns @ basis @ vectors
        rule = spectrum.Spectrum(nodes, outputs, outputs.T)
        return spectrum.unshifted(rule, self.combined.pole, semidefinite=not self.is_indefinite)


def _orthonormal_combinations(gram: np.ndarray) -> np.ndarray:
    """X with XᵀgramX = I, whose columns span all the directions that are not dependent."""
    scale = 1 / np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
    is_independent = values > DEPENDENT * values.max(initial=0)
    return scale[:, None] * vectors[:, is_independent] / np.sqrt(values[is_independent])


def _first_block_outputs(projection: Projection) -> np.ndarray:
    """The rows of `outputs` that the first block was made from: the active outputs, and the random columns."""
    random_columns = np.arange(projection.ports + projection.receivers, len(projection.outputs))
    return np.append(np.arange(projection.active), random_columns)
