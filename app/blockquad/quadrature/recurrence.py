"""The model of the block Lanczos recurrence."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blockquad.quadrature import spectrum, stieltjes
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.node import Ladder, Node
from blockquad.quadrature.queries import Query, Shifts
from blockquad.quadrature.reduction import Function, Reduction, Shape
from blockquad.quadrature.resolvent import Sweep, enclose
from blockquad.quadrature.tridiagonal import Tridiagonal


@dataclass(frozen=True, eq=False)
class Recurrence(Reduction):
    tridiagonal: Tridiagonal

    @cached_property
    def node(self) -> Node:
        return Ladder(self.tridiagonal).node()

    @cached_property
    def shape(self) -> Shape:
        own = self.tridiagonal
        rows, order = own.ports + len(own.receiver_norms), sum(len(step.alpha) for step in own.steps)
        return Shape(own.size, own.ports, rows, own.r0.shape[1], len(own.steps), order, (own.pole,) if own.pole else ())

    @property
    def is_indefinite(self) -> bool:
        return bool(self.node.negative_eigenvalue)

    def enclose(self, query: Query) -> Enclosure:
        return query.answer(enclose(self.tridiagonal, query.shifts(), self.node))

    def history(self, query: Query, counts: Iterable[int]) -> Iterator[Enclosure]:
        """At the cost of one answer."""
        sweep = Sweep(self.tridiagonal, query.shifts(), self.node)
        return (query.answer(sweep.after(steps)) for steps in counts)

    def truncated(self, steps: int) -> Recurrence:
        return replace(self, tridiagonal=self.tridiagonal.truncated(steps))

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
