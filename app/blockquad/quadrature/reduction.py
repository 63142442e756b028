"""A reduced model: the small matrices that a run has left, and how they answer a query with a bound."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import StieltjesFunction
from blockquad.quadrature.queries import Limits, Query
from blockquad.quadrature.response import Estimate
from blockquad.quadrature.spectrum import Spectrum

Function = Callable[[np.ndarray], np.ndarray]
"""Of an array of eigenvalues."""

TOO_NEAR_THE_SPECTRUM = "a shift is too near the spectrum, or a time too long, for rounding to be bounded"


@dataclass(frozen=True)
class Shape:
    size: int
    """n, the order of A."""
    ports: int
    rows: int
    """The ports and the receivers."""
    width: int
    """Of the first block."""
    steps: int
    order: int
    """The dimension of the reduced model."""
    poles: tuple[float, ...] = ()
    """Empty for polynomial Lanczos."""


@dataclass(frozen=True)
class BoundedConstant:
    """A matrix that was found apart from the quadrature, with a bound on each entry's error."""

    value: np.ndarray
    error: np.ndarray

    def repeated(self, count: int) -> Enclosure:
        return Enclosure.known(np.repeat(self.value[None], count, axis=0), np.repeat(self.error[None], count, axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction(ABC):
    unbounded: str = ""
    """Why no bound holds for this model at all; empty if bounds hold."""
    dc: BoundedConstant | None = None
    """F(0) of a singular A, if a subproblem has found it."""

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def lowest(self) -> float:
        """The lower eigenvalue bound on which the errors rest."""

    @property
    @abstractmethod
    def initial(self) -> BoundedConstant | None:
        """BᵀM⁻¹B, if it is known."""

    @property
    @abstractmethod
    def is_indefinite(self) -> bool:
        """Whether the run has shown an eigenvalue below `lowest`."""

    @property
    def caveat(self) -> str:
        """Why its finite errors are no sure bounds; empty if they are."""
        return ""

    @abstractmethod
    def enclose(self, query: Query) -> Enclosure:
        """The answer to a query that has this model's `lowest` and no singular point. Others go to `answer`."""

    @abstractmethod
    def stieltjes(self, phi: StieltjesFunction) -> Enclosure | str:
        """Bᵀφ(A)B, or why it has no bound."""

    @abstractmethod
    def truncated(self, steps: int) -> Reduction:
        """The model as it was after this many steps."""

    @abstractmethod
    def gauss(self) -> Spectrum:
        """The nodes and weights of the Gauss rule."""

    @abstractmethod
    def radau(self) -> Spectrum | None:
        """Those of the Gauss-Radau rule, if it exists."""

    @abstractmethod
    def anti_gauss(self, functions: list[Function], query: Query | None = None) -> np.ndarray:
        """The averaged anti-Gauss rule for each function. With a `query`, they are those of its points."""

    @abstractmethod
    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """γ and γ̂ of the paper's S-fraction."""

    def with_tail(self) -> Reduction | None:
        """A twin whose answers have the rule with a fitted tail as their `radau`. Only polynomial Lanczos has one."""
        return None

    def answer(self, query: Query) -> Enclosure:
        """At any points. Refuses one that may lie in the spectrum."""
        if len(query.points) == 0:
            raise InputError(f"give at least one {query.noun}")
        query = replace(query, lowest=self.lowest)
        query.check()
        is_singular = query.is_singular()
        if not is_singular.any():
            return self.enclose(query)
        parts = [query.subset(is_singular).at_singular_points(self._limits(int(is_singular.sum())))]
        if not is_singular.all():
            parts.append(self.enclose(query.regular_part()))
        return Enclosure.joined(parts, [np.flatnonzero(is_singular), np.flatnonzero(~is_singular)])

    def history(self, query: Query, counts: Iterable[int]) -> Iterator[Enclosure]:
        """The answers after these ascending numbers of steps."""
        return (self.truncated(steps).answer(query) for steps in counts)

    def estimate(self, enclosure: Enclosure) -> Estimate:
        """One of its answers as users get it: where no bound holds, the error is inf and the reason is given."""
        error = np.where(np.isnan(enclosure.error), np.inf, enclosure.error)
        entry_error = np.where(np.isnan(enclosure.entry_error), np.inf, enclosure.entry_error)
        reason = self._why_unbounded()
        if reason:
            error = np.full_like(error, np.inf)
            entry_error = np.full_like(entry_error, np.inf)
        elif not np.isfinite(error).all():
            reason = TOO_NEAR_THE_SPECTRUM
        return Estimate(enclosure.centre, error, entry_error, "; ".join(filter(None, [reason, self.caveat])))

    def _why_unbounded(self) -> str:
        if not self.is_indefinite:
            return self.unbounded
        if self.lowest:
            return f"A has an eigenvalue below lowest = {self.lowest:g}"
        return "A is not positive semidefinite"

    def _limits(self, count: int) -> Limits:
        zeros = np.zeros((self.shape.rows, self.shape.ports))
        initial = self.initial
        return Limits(
            zero=BoundedConstant(zeros, zeros).repeated(count),
            initial=None if initial is None else initial.repeated(count),
            dc=None if self.dc is None else self.dc.repeated(count),
        )
