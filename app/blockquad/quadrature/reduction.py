"""The mathematics of a model: what a run has left, and how that turns into answers with bounds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.responses.signals import Signal
from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import StieltjesFunction
from blockquad.quadrature.queries import Frequencies, Query, Times
from blockquad.quadrature.response import Estimate
from blockquad.quadrature.spectrum import Spectrum

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Shape:
    size: int
    """n."""
    ports: int
    rows: int
    """The ports and the receivers."""
    width: int
    """Of the first block."""
    steps: int
    order: int
    poles: tuple[float, ...] = ()


@dataclass(frozen=True)
class BoundedConstant:
    """A matrix that was found apart from the quadrature, with a bound on each entry's error."""

    value: np.ndarray
    error: np.ndarray

    def at(self, count: int) -> Enclosure:
        return Enclosure.known(*(np.repeat(part[None], count, axis=0) for part in (self.value, self.error)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction(ABC):
    medium: UnitConversion | None = None
    unbounded: str = ""
    """Why no bound holds for this model at all."""
    steady: BoundedConstant | None = None
    """F(0) of a network that floats."""

    @property
    def caveat(self) -> str:
        """Why its finite errors are no sure bounds, if they are not."""
        return ""

    @property
    @abstractmethod
    def lowest(self) -> float: ...

    @property
    @abstractmethod
    def initial(self) -> BoundedConstant | None:
        """BᵀM⁻¹B."""

    @abstractmethod
    def stieltjes(self, phi: StieltjesFunction) -> Enclosure | str:
        """Bᵀφ(A)B, or why it has no bound."""

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def is_indefinite(self) -> bool:
        """Whether the run has shown that A is not semidefinite."""

    @abstractmethod
    def enclose(self, query: Query) -> Enclosure:
        """At points that are not special, for a query with this `lowest`."""

    @abstractmethod
    def truncated(self, steps: int) -> Reduction: ...

    @abstractmethod
    def gauss(self) -> Spectrum: ...

    @abstractmethod
    def radau(self) -> Spectrum | None: ...

    @abstractmethod
    def anti_gauss(self, functions: list[Function], query: Query | None = None) -> np.ndarray:
        """The averaged anti-Gauss rule for each function. With a `query` they are those of its points."""

    @abstractmethod
    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]: ...

    def with_tail(self) -> Reduction | None:
        """A twin whose answers have the rule with a fitted tail as their `radau`. Only a plain recurrence has one."""
        return None

    def answer(self, query: Query) -> Enclosure:
        if len(query.points) == 0:
            raise InputError(f"give at least one {query.noun}")
        query = replace(query, lowest=self.lowest)
        query.check()
        special = query.is_singular()
        if not special.any():
            return self.enclose(query)
        parts = [self._at_zero(query.subset(special))] + (
            [] if special.all() else [self.enclose(query.subset(~special))]
        )
        return Enclosure.joined(parts, [np.flatnonzero(special), np.flatnonzero(~special)])

    def history(self, query: Query, counts: Iterable[int]) -> Iterator[Enclosure]:
        """The answers after these ascending numbers of steps."""
        return (self.truncated(steps).answer(query) for steps in counts)

    def estimate(self, enclosure: Enclosure) -> Estimate:
        error, entry_error = (np.where(np.isnan(one), np.inf, one) for one in (enclosure.error, enclosure.entry_error))
        reason = self.unbounded
        if self.is_indefinite:
            below = f"A has an eigenvalue below lowest = {self.lowest:g}"
            reason = below if self.lowest else "A is not positive semidefinite"
        if reason:
            error, entry_error = np.full_like(error, np.inf), np.full_like(entry_error, np.inf)
        elif not np.isfinite(error).all():
            reason = "a shift is too near the spectrum, or a time too long, for rounding to be bounded"
        reason = "; ".join(filter(None, [reason, self.caveat]))
        return Estimate(enclosure.centre, error, entry_error, reason)

    def _at_zero(self, query: Query) -> Enclosure:
        count, medium = len(query.points), query.medium
        nothing = BoundedConstant(*np.zeros((2, self.shape.rows, self.shape.ports))).at(count)
        if isinstance(query, Signal):
            return query.in_si(nothing)
        if isinstance(query, Times):
            if (initial := self.initial) is None:
                raise InputError(
                    "t = 0 gives BᵀM⁻¹B, which needs a mass that is well conditioned, and a file of format 2"
                )
            return query.at_once(initial.at(count))
        if isinstance(query, Frequencies) and medium is not None:
            return medium.fields(nothing.scaled(np.array(1 + 0j)), 1.0, float(query.is_secondary))
        if self.steady is None:
            raise InputError(
                no_response_at_zero(self.lowest, self.medium is not None) + "; or run again with 0 among the points"
            )
        return replace(
            self.steady, value=self.steady.value.astype(query.points.dtype if query.noun == "shift" else complex)
        ).at(count)


def no_response_at_zero(lowest: float, is_maxwell: bool) -> str:
    if is_maxwell:
        return (
            "a Maxwell operator is singular, so s = 0 lies on (-inf, 0] among its poles; f = 0 gives the steady fields"
        )
    state = "may have negative eigenvalues" if lowest < 0 else "is not known to be regular"
    return (
        f"A {state}, so s = 0 may be a pole of the response: shifts must be off (-inf, {-lowest + 0.0:.3g}]. "
        + "If A is negative definite, as in x′ = Ax, negate it (--negate). " * (lowest < 0)
        + "Give a positive lowest if you know one"
    )
