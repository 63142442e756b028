"""The model of a run with poles: one projection for each, of which the nearest answers a point."""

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


@dataclass(frozen=True)
class CombinedProjection:
    """G and W of one pole on the columns of all the bands. It gives a single rational function for them all."""

    pole: float
    gram: np.ndarray
    mass: np.ndarray


@dataclass(frozen=True)
class HighFrequencyLimit:
    """What a pole does not see: the response at the largest shifts."""

    value: np.ndarray
    error: np.ndarray
    """BᵀM⁻¹B, and its error."""
    lengths: np.ndarray
    """At least each output's norm in M⁻¹."""
    span: float
    """At least the greatest eigenvalue of A − lowest·M."""


@dataclass(frozen=True, eq=False)
class ShiftInvertReduction(Reduction):
    """The steps count through the bands in turn."""

    size: int
    projections: tuple[Projection, ...]
    union: CombinedProjection | None = None
    top: HighFrequencyLimit | None = None
    origin: float = 0.0
    """The projections are those of A − origin·M, and their poles are measured from there."""

    @property
    def lowest(self) -> float:
        return self.origin

    @property
    def initial(self) -> BoundedConstant | None:
        return None if self.top is None else BoundedConstant(self.top.value, self.top.error)

    def stieltjes(self, phi: StieltjesFunction) -> Enclosure | str:
        """Where a shift is too far above the poles, F lies between BᵀM⁻¹B/(s + span) and BᵀM⁻¹B/s."""
        if (top := self.top) is None:
            return "this bound needs the top of the spectrum, and so a mass that is well conditioned"
        if (measure := measure_above(phi, self.lowest, top.span)) is None:
            return SINGULAR
        (shifts, weights), ports = measure, self.shape.ports
        near, s = self.enclose(Shifts(shifts)), shifts[:, None, None]
        half = top.span / (2 * s * (s + top.span))
        radius = half * np.outer(top.lengths, top.lengths[:ports])
        rules = (top.value * (1 / s - half), near.gauss, top.value / s)
        far = Enclosure(*rules, spectral_norm(radius), radius, top.error / s, top.lengths**2 / shifts[:, None])
        wins = far.error < near.error
        found = Enclosure.joined([far[wins], near[~wins]], [np.flatnonzero(wins), np.flatnonzero(~wins)])
        return phi.answer(found, weights)

    @cached_property
    def shape(self) -> Shape:
        first, every = self.projections[0], self.projections
        steps, order = sum(one.steps for one in every), sum(one.order for one in every)
        width, poles = len(_block_rows(first)), tuple(one.pole for one in every)
        return Shape(self.size, first.ports, first.ports + first.receivers, width, steps, order, poles)

    @property
    def is_indefinite(self) -> bool:
        return any(model.is_indefinite for model in self._models)

    def enclose(self, query: Query) -> Enclosure:
        shares = query.shares(self.shape.poles)
        parts = [self._models[share.pole].answer(share.query) for share in shares]
        return query.assembled(parts, [share.places for share in shares])

    def truncated(self, steps: int) -> ShiftInvertReduction:
        starts = np.cumsum([0, *(one.steps for one in self.projections)])
        kept = [one.truncated(steps - at) for one, at in zip(self.projections, starts, strict=False) if at < steps]
        return replace(self, projections=tuple(kept or [self.projections[0].truncated(0)]))

    def gauss(self) -> spectrum.Spectrum:
        return self._trimmed(self._whole_gauss())

    def radau(self) -> spectrum.Spectrum | None:
        return self._trimmed(self._models[0].radau()) if len(self._models) == 1 and not self.is_indefinite else None

    def anti_gauss(self, functions: list[Function], query: Query | None = None) -> np.ndarray:
        if query is None and len(self._models) > 1:
            return np.array([self.gauss().apply(phi) for phi in functions])
        found: dict[int, np.ndarray] = {}
        for index, places, _ in query.shares(self.shape.poles) if query else [(0, np.arange(len(functions)), None)]:
            model, steps = self._models[index], self.projections[index].steps
            rules = [model.gauss(steps=steps - 1), model.gauss(last_beta=np.sqrt(2))] if steps > 1 else [model.gauss()]
            found |= {
                at: np.mean([self._trimmed(rule).apply(functions[at]) for rule in rules], axis=0) for at in places
            }
        return np.array([found[at] for at in range(len(functions))])

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        if any((one.widths[:-1] < self.shape.width).any() for one in self.projections):
            raise InputError(stieltjes.DEFLATED)
        rule = self._whole_gauss()
        return stieltjes.parameters_of_rule(rule.nodes + self.lowest, rule.inputs[:, _block_rows(self.projections[0])])

    @cached_property
    def _models(self) -> list[Galerkin]:
        return [Galerkin(one) for one in self.projections]

    def _trimmed(self, rule: spectrum.Spectrum) -> spectrum.Spectrum:
        return spectrum.Spectrum(
            rule.nodes + self.lowest, rule.outputs[: self.shape.rows], rule.inputs[:, : self.shape.ports]
        )

    def _whole_gauss(self) -> spectrum.Spectrum:
        """With a row and a column for every output. Of several bands it is the Galerkin model on all their columns."""
        if len(self._models) == 1:
            return self._models[0].gauss()
        if self.union is None:
            raise InputError("this checkpoint has several poles, which become one rational function when the run ends")
        gram, mass = (matrix[: self.shape.order, : self.shape.order] for matrix in (self.union.gram, self.union.mass))
        scale = 1 / np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
        distinct = values > 1e-13 * values.max(initial=0)
        basis = scale[:, None] * vectors[:, distinct] / np.sqrt(values[distinct])
        nodes, vectors = np.linalg.eigh(basis.T @ mass @ basis)
        outputs = np.hstack([one.outputs[:, : one.order] for one in self.projections]) @ basis @ vectors
        return spectrum.unshifted(spectrum.Spectrum(nodes, outputs, outputs.T), self.union.pole, not self.is_indefinite)


def _block_rows(projection: Projection) -> np.ndarray:
    """Those of the outputs that are columns of the block."""
    return np.r_[: projection.active, projection.ports + projection.receivers : len(projection.outputs)]
