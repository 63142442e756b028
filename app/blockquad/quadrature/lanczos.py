"""The model of the block Lanczos recurrence."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blockquad.quadrature import spectrum, stieltjes
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import SINGULAR, StieltjesFunction, measure_above
from blockquad.quadrature.node import Node, RadauNodeSearch
from blockquad.quadrature.polynomial import sharpened
from blockquad.quadrature.queries import Query, Shifts, Times
from blockquad.quadrature.reduction import BoundedConstant, Function, Reduction, Shape
from blockquad.quadrature.resolvent import Sweep, enclose
from blockquad.quadrature.tail import tail_rule
from blockquad.quadrature.tridiagonal import Tridiagonal

FORMAT_1_POLE = (
    "this is a file of format 1 with a pole, whose errors are estimates and can be too small on a stiff problem; "
    "run again for a bound that holds"
)


@dataclass(frozen=True, eq=False)
class LanczosReduction(Reduction):
    tridiagonal: Tridiagonal
    has_tail: bool = False

    @cached_property
    def node(self) -> Node:
        return RadauNodeSearch(self.tridiagonal).node()

    @cached_property
    def shape(self) -> Shape:
        own = self.tridiagonal
        rows, order = own.ports + len(own.receiver_norms), sum(len(step.alpha) for step in own.steps)
        return Shape(own.size, own.ports, rows, own.r0.shape[1], len(own.steps), order, (own.pole,) if own.pole else ())

    @property
    def is_indefinite(self) -> bool:
        return bool(self.node.negative_eigenvalue)

    @property
    def caveat(self) -> str:
        return "" if self.tridiagonal.pole is None else FORMAT_1_POLE

    @property
    def lowest(self) -> float:
        return self.tridiagonal.lowest

    @property
    def initial(self) -> BoundedConstant | None:
        own = self.tridiagonal.truncated(1)
        lengths = np.append(np.linalg.norm(own.r0[:, : own.ports], axis=0), own.receiver_norms)
        error = own.rounding * np.outer(lengths, lengths[: own.ports])
        return None if own.pole else BoundedConstant(own.outputs() @ own.inputs(), error)

    def enclose(self, query: Query) -> Enclosure:
        found = query.answer(self._resolvents(query.shifts()))
        return sharpened(found, query, self.tridiagonal, self.node)

    def stieltjes(self, phi: StieltjesFunction) -> Enclosure | str:
        if self.tridiagonal.pole is not None:
            return "a file of format 1 with a pole does not know the top of the spectrum, which this bound needs"
        if (measure := measure_above(phi, self.lowest, self.tridiagonal.span)) is None:
            return SINGULAR
        return phi.answer(self._resolvents(measure[0].astype(complex)), measure[1])

    def history(self, query: Query, counts: Iterable[int]) -> Iterator[Enclosure]:
        """At the cost of one answer."""
        query = replace(query, lowest=self.lowest)
        if query.is_singular().any() or (self.lowest and isinstance(query, Times)):
            return super().history(query, counts)
        sweep = Sweep(self.tridiagonal, query.shifts(), self.node)
        return (query.answer(sweep.after(steps)) for steps in counts)

    def truncated(self, steps: int) -> LanczosReduction:
        return replace(self, tridiagonal=self.tridiagonal.truncated(steps))

    def with_tail(self) -> LanczosReduction | None:
        return replace(self, has_tail=True) if self.tridiagonal.pole is None and self.node.depth < np.inf else None

    def gauss(self) -> spectrum.Spectrum:
        return spectrum.gauss(self.tridiagonal, semidefinite=self.node.depth < np.inf)

    def radau(self) -> spectrum.Spectrum | None:
        return spectrum.radau(self.tridiagonal, self.node.depth) if self.node.depth < np.inf else None

    def anti_gauss(self, functions: list[Function], query: Query | None = None) -> np.ndarray:
        if isinstance(query, Shifts):
            return Sweep(self.tridiagonal, query.shifts(), self.node).anti_gauss(len(self.tridiagonal.steps))
        return spectrum.anti_gauss(self.tridiagonal, functions)

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        return stieltjes.parameters(self.tridiagonal)

    def _resolvents(self, shifts: np.ndarray) -> Enclosure:
        found = enclose(self.tridiagonal, shifts, self.node)
        return replace(found, radau=tail_rule(self.tridiagonal, shifts, self.node)) if self.has_tail else found
