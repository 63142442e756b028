"""What a model returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from blockquad.quadrature import averages
from blockquad.quadrature.enclosure import OUTWARDS, spectral_norm


@dataclass(frozen=True)
class Estimate:
    """Values at k shifts, times or frequencies, with bounds on their errors. Every bound assumes a semidefinite A.

    Matrices are indexed [point, receiver, source]. With p ports they are k×p×p; q passive receivers add q rows.
    """

    value: np.ndarray
    """The best estimate."""
    error: np.ndarray
    """k; a bound on the 2-norm of the error in `value`, or inf."""
    entry_error: np.ndarray
    """A bound on the error in each entry of `value`, or inf."""
    reason: str
    """Why some error is inf, some value is NaN, or a finite error is no sure bound; else empty."""


@dataclass(frozen=True)
class Response(Estimate):
    """An estimate of Bᵀφ(A)B together with the quadrature rules of the paper, after m steps."""

    gauss: np.ndarray
    """F_m."""
    radau: np.ndarray
    """F̃ₘ₊₁; NaN where it does not exist."""
    _anti_gauss: Callable[[], np.ndarray] = field(repr=False)
    _tail: Callable[[], np.ndarray] | None = field(default=None, repr=False)

    @cached_property
    def averaging1(self) -> np.ndarray:
        """The arithmetic mean of `gauss` and `radau`."""
        return averages.arithmetic(self.gauss, self.radau)

    @cached_property
    def averaging2(self) -> np.ndarray:
        """The geometric mean of their arithmetic and harmonic means."""
        return averages.geometric(self.gauss, self.radau)

    @cached_property
    def anti_gauss(self) -> np.ndarray:
        """The averaged anti-Gauss rule of order m − 1, which needs m steps. It has no bound."""
        return self._anti_gauss()

    @cached_property
    def tail(self) -> np.ndarray:
        """The rule that continues the last steps as an unbounded medium. It is `value` where none can be fitted."""
        rule = self.value if self._tail is None else self._tail()
        is_fitted = (np.isfinite(rule) | np.isnan(self.value)).all(axis=(1, 2), keepdims=True)
        return np.where(is_fitted, rule, self.value)

    @cached_property
    def tail_error(self) -> np.ndarray:
        """k; a bound on the 2-norm of the error in `tail`, or inf."""
        return self.error + OUTWARDS * norms(self.tail - self.value)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        rules = (self.gauss, self.radau, self.anti_gauss.copy, self.tail.copy)
        return Response, (self.value, self.error, self.entry_error, self.reason, *rules)


def norms(matrices: np.ndarray) -> np.ndarray:
    """The 2-norm of each, less the entries that were not computed."""
    return spectral_norm(np.where(np.isnan(matrices), 0, matrices))


def told_from_zero(estimate: Estimate) -> np.ndarray:
    """Which values are not zero within their bounds. One with no bound counts, unless it is zero itself."""
    return np.abs(estimate.value) > np.where(np.isfinite(estimate.entry_error), estimate.entry_error, 0)


def strongest(estimate: Estimate) -> list[tuple[int, int]]:
    """Each (receiver, source) that can be told from zero at some point, and of a symmetric pair only one.

    The couplings come first, by falling size, and then each port's response to itself.
    """
    value, ports = estimate.value, estimate.value.shape[2]
    sizes = np.where(told_from_zero(estimate), np.abs(value), 0).max(axis=0)
    if np.array_equal(value[:, :ports], value[:, :ports].swapaxes(1, 2)):
        sizes = np.tril(sizes)
    rows, columns = np.nonzero(sizes)
    order = np.lexsort((-sizes[rows, columns], rows == columns))
    return list(zip(rows[order].tolist(), columns[order].tolist(), strict=True))
