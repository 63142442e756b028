"""The mathematics of a model: T_m, and what turns it into answers with bounds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.electromagnetics import Electromagnetics
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.node import Ladder, Node
from blockquad.quadrature.queries import Query
from blockquad.quadrature.resolvent import Sweep, enclose
from blockquad.quadrature.response import Estimate
from blockquad.quadrature.tridiagonal import Tridiagonal


@dataclass(frozen=True, eq=False)
class Reduction:
    tridiagonal: Tridiagonal
    medium: Electromagnetics | None = None
    unbounded: str = ""
    """Why no bound holds for this model at all."""

    @cached_property
    def node(self) -> Node:
        return Ladder(self.tridiagonal).node()

    def answer(self, query: Query) -> Enclosure:
        if len(query.points) == 0:
            raise InputError(f"give at least one {query.noun}")
        return query.answer(enclose(self.tridiagonal, query.shifts(), self.node))

    def history(self, query: Query, counts: Iterable[int]) -> Iterator[Enclosure]:
        """The answers after these ascending numbers of steps, at the cost of one."""
        sweep = Sweep(self.tridiagonal, query.shifts(), self.node)
        return (query.answer(sweep.after(steps)) for steps in counts)

    def estimate(self, enclosure: Enclosure) -> Estimate:
        error, entry_error, reason = enclosure.error, enclosure.entry_error, self.unbounded
        if self.node.negative_eigenvalue:
            reason = "A is not positive semidefinite"
        if reason:
            error, entry_error = np.full_like(error, np.inf), np.full_like(entry_error, np.inf)
        elif not np.isfinite(error).all():
            reason = "a shift is too near the spectrum, or a time too long, for rounding to be bounded"
        return Estimate(enclosure.centre, error, entry_error, reason)
