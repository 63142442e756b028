"""What a model returns: values at k points, with bounds on their errors. There are p ports and q passive receivers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from blockquad.quadrature import averages
from blockquad.quadrature.enclosure import OUTWARDS, spectral_norm


@dataclass(frozen=True)
class Estimate:
    """Values at k shifts, times or frequencies, with bounds on their errors.

    The methods of `Model` return one. Matrices are indexed [point, receiver, source]. The p ports are both sources
    and receivers, and q passive receivers add q rows below them. Every bound assumes that A has no eigenvalue below
    the model's ``info["lowest"]``.

    Attributes
    ----------
    value : ndarray, shape (k, p + q, p)
        The best estimate, real or complex. The method that returns it gives its units, such as A/m and V/m for the
        fields of a Maxwell problem. A coupling that was not computed is NaN.
    error : ndarray, shape (k,)
        A bound on the 2-norm of the error in each matrix of `value`, or inf. It has the units of `value`.
    entry_error : ndarray, shape (k, p + q, p)
        A bound on the error in each entry of `value`, or inf. It has the units of `value`.
    reason : str
        Why some error is inf, some value is NaN, or a finite error is no sure bound. Otherwise it is empty.

    Examples
    --------
    >>> import numpy as np
    >>> import blockquad as bq
    >>> model = bq.reduce(np.diag([1.0, 2.0, 3.0]), np.eye(3)[:, :2], frequencies=[0.5])
    >>> estimate = model.frequency_response([0.5])
    >>> estimate.value.shape, estimate.error.shape, estimate.reason
    ((1, 2, 2), (1,), '')
    >>> exact = 1 / (1 + 2j * np.pi * 0.5)
    >>> print(abs(estimate.value[0, 0, 0] - exact) <= estimate.entry_error[0, 0, 0])
    True
    """

    value: np.ndarray
    error: np.ndarray
    entry_error: np.ndarray
    reason: str


@dataclass(frozen=True)
class Response(Estimate):
    """An `Estimate` of Bᵀφ(A)B, together with the quadrature rules of the paper after m steps.

    `Model.resolvent`, `Model.exp` and `Model.function` return one. It has k points, p ports and q passive receivers.
    All the rules and bounds have the units of `value`. Those from `averaging1` on are computed when first read.

    Attributes
    ----------
    value, error, entry_error, reason
        As in `Estimate`.
    gauss : ndarray, shape (k, p + q, p)
        The Gauss rule F_m. At a real shift, its block of the ports is a lower bound on the true matrix.
    radau : ndarray, shape (k, p + q, p)
        The Gauss-Radau rule F̃ₘ₊₁, which is an upper bound there. It is NaN where it does not exist.
    averaging1, averaging2 : ndarray, shape (k, p + q, p)
        The paper's two averages of `gauss` and `radau`.
    anti_gauss : ndarray, shape (k, p + q, p)
        The averaged anti-Gauss rule, which has no bound.
    tail : ndarray, shape (k, p + q, p)
        The rule that continues the last steps as an unbounded medium.
    tail_error : ndarray, shape (k,)
        A bound on the 2-norm of the error in `tail`, or inf.

    Examples
    --------
    >>> import numpy as np
    >>> import blockquad as bq
    >>> eigenvalues = np.arange(1.0, 11.0)
    >>> response = bq.reduce(np.diag(eigenvalues), np.ones((10, 1)), steps=3).resolvent([1.0])
    >>> exact = np.sum(1 / (eigenvalues + 1))
    >>> print(response.gauss[0, 0, 0] < exact < response.radau[0, 0, 0])
    True
    >>> print(abs(response.value[0, 0, 0] - exact) <= response.error[0])
    True
    """

    gauss: np.ndarray
    radau: np.ndarray
    _anti_gauss: Callable[[], np.ndarray] = field(repr=False)
    _tail: Callable[[], np.ndarray] | None = field(default=None, repr=False)

    @cached_property
    def averaging1(self) -> np.ndarray:
        """The arithmetic mean of `gauss` and `radau`, of shape (k, p + q, p)."""
        return averages.arithmetic(self.gauss, self.radau)

    @cached_property
    def averaging2(self) -> np.ndarray:
        """The geometric mean of the arithmetic and harmonic means of `gauss` and `radau`, of shape (k, p + q, p)."""
        return averages.geometric(self.gauss, self.radau)

    @cached_property
    def anti_gauss(self) -> np.ndarray:
        """The averaged anti-Gauss rule of order m − 1, of shape (k, p + q, p). It needs m steps, and has no bound."""
        return self._anti_gauss()

    @cached_property
    def tail(self) -> np.ndarray:
        """The rule that continues the last steps as an unbounded medium, of shape (k, p + q, p).

        It is `value` at a point where no tail can be fitted.
        """
        rule = self.value if self._tail is None else self._tail()
        was_left_out = np.isnan(self.value)
        is_fitted = (np.isfinite(rule) | was_left_out).all(axis=(1, 2), keepdims=True)
        return np.where(is_fitted, rule, self.value)

    @cached_property
    def tail_error(self) -> np.ndarray:
        """A bound on the 2-norm of the error in `tail`, or inf, of shape (k,)."""
        return self.error + OUTWARDS * norms(self.tail - self.value)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle the computed rules, in place of the functions that compute them from the model."""
        rules = (self.gauss, self.radau, self.anti_gauss.copy, self.tail.copy)
        return Response, (self.value, self.error, self.entry_error, self.reason, *rules)


def norms(matrices: np.ndarray) -> np.ndarray:
    """Return the 2-norm of each matrix, without the entries that were not computed."""
    return spectral_norm(np.where(np.isnan(matrices), 0, matrices))


def told_from_zero(estimate: Estimate) -> np.ndarray:
    """Return which values are larger than their bounds. One with no bound counts, unless it is zero itself."""
    bounds = np.where(np.isfinite(estimate.entry_error), estimate.entry_error, 0)
    return np.abs(estimate.value) > bounds


def strongest(estimate: Estimate) -> list[tuple[int, int]]:
    """Return each (receiver, source) that can be told from zero at some point, and of a symmetric pair only one.

    The couplings come first, by falling size, and then each port's response to itself.
    """
    ports = estimate.value.shape[2]
    sizes = np.where(told_from_zero(estimate), np.abs(estimate.value), 0).max(axis=0)
    between_ports = estimate.value[:, :ports]
    if np.array_equal(between_ports, between_ports.swapaxes(1, 2)):
        sizes = np.tril(sizes)
    rows, columns = np.nonzero(sizes)
    is_self_term = rows == columns
    order = np.lexsort((-sizes[rows, columns], is_self_term))
    return list(zip(rows[order].tolist(), columns[order].tolist(), strict=True))
