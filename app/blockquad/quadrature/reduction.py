"""The mathematics of a model: what a run has left, and how that turns into answers with bounds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.electromagnetics import Electromagnetics
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.queries import Query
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction(ABC):
    medium: Electromagnetics | None = None
    unbounded: str = ""
    """Why no bound holds for this model at all."""

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    @abstractmethod
    def is_indefinite(self) -> bool:
        """Whether the run has shown that A is not semidefinite."""

    @abstractmethod
    def enclose(self, query: Query) -> Enclosure: ...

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

    def answer(self, query: Query) -> Enclosure:
        if len(query.points) == 0:
            raise InputError(f"give at least one {query.noun}")
        return self.enclose(query)

    def history(self, query: Query, counts: Iterable[int]) -> Iterator[Enclosure]:
        """The answers after these ascending numbers of steps."""
        return (self.truncated(steps).answer(query) for steps in counts)

    def estimate(self, enclosure: Enclosure) -> Estimate:
        error, entry_error = enclosure.error, enclosure.entry_error
        if reason := "A is not positive semidefinite" if self.is_indefinite else self.unbounded:
            error, entry_error = np.full_like(error, np.inf), np.full_like(entry_error, np.inf)
        elif not np.isfinite(error).all():
            reason = "a shift is too near the spectrum, or a time too long, for rounding to be bounded"
        return Estimate(enclosure.centre, error, entry_error, reason)
