"""The true errors of each rule, against the step count or against the shift. All are 2-norms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blockquad.model import Model, reduction_of
from blockquad.quadrature import averages
from blockquad.quadrature.enclosure import Enclosure, spectral_norm
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.queries import Query
from blockquad.quadrature.tridiagonal import Tridiagonal

CLEAR = 100
"""An error counts as measured while Gauss's is this many times the noise."""
LINEAR = 0.01
"""Convergence counts as linear once Gauss's error is this share of what it was after one step."""


@dataclass(frozen=True)
class Errors:
    """The rules at the step counts or shifts `x`, and the truth there."""

    x: np.ndarray
    rules: Enclosure
    truth: np.ndarray
    uncertainty: np.ndarray
    """Of the truth."""

    def of(self, matrices: np.ndarray) -> np.ndarray:
        return spectral_norm(matrices - self.truth)

    @cached_property
    def gauss(self) -> np.ndarray:
        return self.of(self.rules.gauss)

    @cached_property
    def radau(self) -> np.ndarray:
        return self.of(self.rules.radau)

    @cached_property
    def averaging1(self) -> np.ndarray:
        return self.of(averages.arithmetic(self.rules.gauss, self.rules.radau))

    @cached_property
    def averaging2(self) -> np.ndarray:
        return self.of(averages.geometric(self.rules.gauss, self.rules.radau))

    @cached_property
    def value(self) -> np.ndarray:
        return self.of(self.rules.centre)

    @cached_property
    def gap(self) -> np.ndarray:
        """The paper's bound on Gauss's error, ‖F̃ₘ₊₁ − F_m‖."""
        return spectral_norm(self.rules.radau - self.rules.gauss)

    @property
    def noise(self) -> np.ndarray:
        """The uncertainty of the truth plus the rounding floor."""
        return self.uncertainty + self.rules.rounding

    @property
    def clear(self) -> np.ndarray:
        return self.gauss > CLEAR * self.noise

    @property
    def early(self) -> np.ndarray:
        """The steps before convergence is linear."""
        return self.clear & ~np.logical_or.accumulate(self.gauss <= LINEAR * self.gauss[0])

    @property
    def linear(self) -> np.ndarray:
        return self.clear & ~self.early

    def rate(self, where: np.ndarray) -> float:
        """The r of the best fit of exp(−r·m) to Gauss's error at these steps."""
        return float(-np.polyfit(self.x[where], np.log(self.gauss[where]), 1)[0]) if where.sum() > 1 else np.nan

    def second_half(self, where: np.ndarray) -> np.ndarray:
        return where & (self.x > median(self.x[where]))

    def speeding(self, where: np.ndarray) -> float:
        """The rate in the second half of these steps over that in the first."""
        late = self.second_half(where)
        return self.rate(late) / self.rate(where & ~late)

    def steps_to(self, level: float, errors: np.ndarray) -> float:
        """The first step count from which on the errors stay within the level; NaN if the last is above it."""
        reached = np.maximum.accumulate(errors[::-1])[::-1] <= level
        return float(self.x[reached][0]) if reached.any() else np.nan


@dataclass(frozen=True)
class Trial:
    """A model, the points at which to judge it, and the truth at each."""

    model: Model
    query: Query
    truth: np.ndarray
    uncertainty: np.ndarray
    reference: str
    """Where the truth comes from, in words."""

    def by_step(self, *, stride: int = 1) -> list[Errors]:
        """For each point, after 1, 1 + stride, … steps."""
        steps = np.arange(1, self.model.steps + 1, stride)
        count = len(self.truth)
        rules = Enclosure.joined(list(reduction_of(self.model).history(self.query, steps)))
        return [Errors(steps, rules[k::count], self.truth[k], self.uncertainty[k]) for k in range(count)]

    def by_point(self, steps: int) -> Errors:
        """At all the points, after this many steps."""
        return Errors(
            self.query.points,
            reduction_of(self.model.truncated(steps)).answer(self.query),
            self.truth,
            self.uncertainty,
        )


def tridiagonal_of(model: Model) -> Tridiagonal:
    """The experiments run without a pole."""
    reduction = reduction_of(model)
    assert isinstance(reduction, LanczosReduction)
    return reduction.tridiagonal


def median(values: np.ndarray) -> float:
    """NaN if there are none."""
    return float(np.median(values)) if len(values) else np.nan


def largest(values: np.ndarray) -> float:
    """NaN if there are none."""
    return float(values.max()) if len(values) else np.nan
