"""The reduced model of a polynomial Lanczos run: everything that can be computed from its block tridiagonal T_m.

This class only routes each question. `resolvent` bounds F(s) = Bᵀ(A + sI)⁻¹B, and a query sums such resolvents to get
times and other functions. `spectrum` gives the rules as nodes and weights. docs/method.md has the mathematics.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from blockquad.quadrature import spectrum, stieltjes
from blockquad.quadrature.chebyshev import sharpened
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import SINGULAR, StieltjesFunction, measure_above
from blockquad.quadrature.node import Node, RadauNodeSearch
from blockquad.quadrature.queries import Query, Shifts, Times
from blockquad.quadrature.reduction import BoundedConstant, Function, Reduction, Shape
from blockquad.quadrature.resolvent import Sweep
from blockquad.quadrature.tail import tail_rule
from blockquad.quadrature.tridiagonal import Tridiagonal


class ResolventSweep(Protocol):
    """What the model needs of a `Sweep`, which explains these methods."""

    def after(self, steps: int) -> Enclosure: ...

    def anti_gauss(self, steps: int) -> np.ndarray: ...

    def finish(self) -> Enclosure: ...


@dataclass(frozen=True, eq=False)
class LanczosReduction(Reduction):
    """The model after all of T's steps. `Reduction` explains the methods that it shares with other models."""

    tridiagonal: Tridiagonal
    has_tail: bool = False
    """Whether answers carry the rule with a fitted tail, in the place of the Gauss-Radau rule."""

    @cached_property
    def node(self) -> Node:
        """The fixed node of the Gauss-Radau rule."""
        return RadauNodeSearch(self.tridiagonal).node()

    @property
    def has_node(self) -> bool:
        """Whether some node is safely below the spectrum. Without one there is no bound."""
        return self.node.depth < np.inf

    @cached_property
    def shape(self) -> Shape:
        tridiagonal = self.tridiagonal
        return Shape(
            size=tridiagonal.size,
            ports=tridiagonal.ports,
            rows=tridiagonal.ports + len(tridiagonal.receiver_norms),
            width=tridiagonal.r0.shape[1],
            steps=len(tridiagonal.steps),
            order=tridiagonal.order,
        )

    @property
    def is_indefinite(self) -> bool:
        return bool(self.node.negative_eigenvalue)

    @property
    def lowest(self) -> float:
        return self.tridiagonal.lowest

    @property
    def initial(self) -> BoundedConstant | None:
        """BᵀB, with the receivers' rows below it. B lies in the first block, so one step gives all of it."""
        first_step = self.tridiagonal.truncated(1)
        lengths = first_step.output_norms()
        error = first_step.rounding * np.outer(lengths, lengths[: first_step.ports])
        return BoundedConstant(first_step.outputs() @ first_step.inputs(), error)

    def sweep(self, shifts: np.ndarray) -> ResolventSweep:
        """A new sweep through T's steps, at these shifts."""
        return Sweep(self.tridiagonal, shifts, self.node)

    def enclose(self, query: Query) -> Enclosure:
        from_resolvents = query.answer(self._resolvents(query.shifts()))
        return sharpened(from_resolvents, query, self.tridiagonal, self.node)

    def stieltjes(self, phi: StieltjesFunction) -> Enclosure | str:
        measure = measure_above(phi, self.lowest, self.tridiagonal.span)
        if measure is None:
            return SINGULAR
        shifts, weights = measure
        return phi.answer(self._resolvents(shifts.astype(complex)), weights)

    def history(self, query: Query, counts: Iterable[int]) -> Iterator[Enclosure]:
        """The answers after these ascending numbers of steps. Where one sweep gives them all, they cost as one does."""
        query = replace(query, lowest=self.lowest)
        may_be_sharpened = self.lowest != 0 and isinstance(query, Times)
        if query.is_singular().any() or may_be_sharpened:
            return super().history(query, counts)
        sweep = self.sweep(query.shifts())
        return (query.answer(sweep.after(steps)) for steps in counts)

    def truncated(self, steps: int) -> LanczosReduction:
        return replace(self, tridiagonal=self.tridiagonal.truncated(steps))

    def with_tail(self) -> LanczosReduction | None:
        return replace(self, has_tail=True) if self.has_node else None

    def rule_of(self, tridiagonal: Tridiagonal, *, last_beta: float = 1.0, semidefinite: bool) -> spectrum.Spectrum:
        """The quadrature rule for A that has this matrix in the place of T_m. See `spectrum.gauss`."""
        return spectrum.gauss(tridiagonal, last_beta=last_beta, semidefinite=semidefinite)

    def gauss(self) -> spectrum.Spectrum:
        return self.rule_of(self.tridiagonal, semidefinite=self.has_node)

    def radau(self) -> spectrum.Spectrum | None:
        if not self.has_node:
            return None
        return self.rule_of(spectrum.radau_extension(self.tridiagonal, self.node.depth), semidefinite=True)

    def anti_gauss(self, functions: list[Function], query: Query | None = None) -> np.ndarray:
        if isinstance(query, Shifts):
            return self.sweep(query.shifts()).anti_gauss(len(self.tridiagonal.steps))
        shorter = self.rule_of(self.tridiagonal.truncated(-1), semidefinite=True)
        # The nodes of the anti-Gauss rule may well be negative.
        anti = self.rule_of(self.tridiagonal, last_beta=spectrum.ANTI_GAUSS_BETA, semidefinite=False)
        return np.array([(shorter.apply(phi) + anti.apply(phi)) / 2 for phi in functions])

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        return stieltjes.parameters(self.tridiagonal)

    def _resolvents(self, shifts: np.ndarray) -> Enclosure:
        resolvents = self.sweep(shifts).finish()
        if self.has_tail:
            return replace(resolvents, radau=tail_rule(self.tridiagonal, shifts, self.node))
        return resolvents
