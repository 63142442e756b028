"""Stieltjes functions φ(λ) = ∫ dμ(s)/(λ + s), for a positive measure μ on the positive shifts s.

Bᵀφ(A)B is then a positive sum of resolvents F(s) = Bᵀ(A + sI)⁻¹B, so it inherits their two-sided bounds. Each function
here replaces its integral by the trapezoidal rule in log(s − c), which is (M13) of docs/method.md.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure

SINGULAR = "the function is infinite, or nearly so, at a point that may be an eigenvalue; lowest may exclude it"
_STEP = 0.5
"""Of the trapezoidal rule in log s. The integrands are analytic in a strip of half-width π, so it errs by exp(−39)."""
_EXTRA_NODES = 74
"""The rule goes on for so many steps beyond each end of the spectrum. The integrand falls by exp(−37) over them."""
_DEFECT = 1e-14
"""The relative error of `measure` for any λ in [0, norm], which the tests confirm."""
_CLOSEST_APPROACH = 50
"""A rule made for λ ≥ 0 is used for negative λ only while λ + c is above c over this."""


class StieltjesFunction(ABC):
    """A function of the eigenvalues that has its singularities at and below λ = −c."""

    c: float

    @abstractmethod
    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        """φ at each of the eigenvalues."""

    @abstractmethod
    def measure(self, norm: float) -> tuple[np.ndarray, np.ndarray]:
        """Write φ as a finite sum of resolvents.

        Parameters
        ----------
        norm : float
            An upper bound on the eigenvalues, in the units of A.

        Returns
        -------
        shifts, weights : ndarray, shape (j,)
            Positive s and w with φ(λ) ≈ Σ w/(λ + s), to a relative error of 1e-14 for λ in [0, norm].
        """

    def answer(self, resolvents: Enclosure, weights: np.ndarray) -> Enclosure:
        """Sum the resolvents to Bᵀφ(A)B. `Model.function` calls this.

        Parameters
        ----------
        resolvents : Enclosure
            F with its bounds, at the j shifts of `measure`.
        weights : ndarray, shape (j,)
            The weights of `measure`.

        Returns
        -------
        Enclosure
            At one point. Its bound includes the error of the sum itself.

        Examples
        --------
        >>> import blockquad as bq
        >>> model = bq.reduce([[3.0]], [1.0], shifts=[1])
        >>> model.function(bq.InversePower(0.5, 1)).value.round(12).item()
        0.5
        """
        ports = resolvents.centre.shape[2]
        total = resolvents.summed(weights[None, :, None, None])
        # By Cauchy-Schwarz, a relative error in φ moves entry jk by that share of the root of entries jj and kk.
        roots = np.sqrt(weights @ resolvents.diagonal_bound)
        with np.errstate(invalid="ignore"):
            return total.with_rule_error(_DEFECT * np.outer(roots, roots[:ports]))


@dataclass(frozen=True)
class InversePower(StieltjesFunction):
    """The function φ(λ) = (λ + c)^(−a), which `Model.function` evaluates with two-sided bounds.

    Parameters
    ----------
    a : float
        The exponent, with 0 < a ≤ 1.
    c : float, default 0
        The offset, c ≥ 0, in the units of A's eigenvalues. With c = 0 a bound needs a positive `lowest`.

    Raises
    ------
    InputError
        If a or c is outside its range.

    Examples
    --------
    >>> import numpy as np
    >>> import blockquad as bq
    >>> model = bq.reduce(np.diag([3.0, 15.0]), np.ones((2, 1)), shifts=[1.0])
    >>> response = model.function(bq.InversePower(0.5, 1.0))  # 1/√4 + 1/√16
    >>> print(response.value.round(10), response.error < 1e-10)
    [[[0.75]]] [ True]
    """

    a: float
    c: float = 0.0

    def __post_init__(self) -> None:
        are_numbers = isinstance(self.a, Real) and isinstance(self.c, Real)
        if not (are_numbers and 0 < self.a <= 1 and 0 <= self.c < np.inf):
            raise InputError(f"(λ + c)^(-a) is a Stieltjes function for 0 < a ≤ 1 and c ≥ 0, but this is {self}")

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return φ at each of the eigenvalues."""
        return (eigenvalues + self.c) ** -float(self.a)

    def measure(self, norm: float) -> tuple[np.ndarray, np.ndarray]:
        """Write φ(λ) = sin(πa)/π ∫ t^(−a)/(λ + c + t) dt as a finite sum of resolvents.

        Parameters
        ----------
        norm : float
            An upper bound on the eigenvalues, in the units of A.

        Returns
        -------
        shifts, weights : ndarray, shape (j,)
            Positive s and w with φ(λ) ≈ Σ w/(λ + s) for λ in [0, norm].

        Examples
        --------
        >>> import blockquad as bq
        >>> shifts, weights = bq.InversePower(0.5, 1).measure(10)
        >>> (weights / (3 + shifts)).sum().round(12).item()
        0.5
        """
        if self.a == 1:
            return np.array([float(self.c)]), np.ones(1)
        t = _logarithmic_nodes(self.c, norm)
        sine = np.sin(np.pi * min(self.a, 1 - self.a))  # sin(πa), with all its digits near a = 1
        weights = _STEP * sine / np.pi * t / t**self.a
        # The rest of the sum at each end is a geometric series, which joins the outermost node.
        weights[0] /= -np.expm1(-_STEP * (1 - self.a))
        weights[-1] /= -np.expm1(-_STEP * self.a)
        return self.c + t, weights


@dataclass(frozen=True)
class LogRatio(StieltjesFunction):
    """The function φ(λ) = log(1 + λ/c)/λ, which `Model.function` evaluates with two-sided bounds.

    Parameters
    ----------
    c : float, default 1
        The scale, c > 0, in the units of A's eigenvalues. φ(0) is 1/c.

    Raises
    ------
    InputError
        If c is not positive and finite.

    Examples
    --------
    >>> import numpy as np
    >>> import blockquad as bq
    >>> model = bq.reduce(np.diag([0.0, 1.0]), np.ones((2, 1)), shifts=[1.0])
    >>> response = model.function(bq.LogRatio(1.0))  # 1 + log 2
    >>> print(response.value.round(6), response.error < 1e-10)
    [[[1.693147]]] [ True]
    """

    c: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.c, Real) and 0 < self.c < np.inf):
            raise InputError(f"log(1 + λ/c)/λ is a Stieltjes function for c > 0, but this is {self}")

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return φ at each of the eigenvalues."""
        ratios = np.asarray(eigenvalues) / self.c
        is_zero = ratios == 0
        divisors = np.where(is_zero, 1, ratios)
        return np.where(is_zero, 1, np.log1p(ratios) / divisors) / self.c

    def measure(self, norm: float) -> tuple[np.ndarray, np.ndarray]:
        """Write φ(λ) = ∫ 1/(c + t) · 1/(λ + c + t) dt as a finite sum of resolvents.

        Parameters
        ----------
        norm : float
            An upper bound on the eigenvalues, in the units of A.

        Returns
        -------
        shifts, weights : ndarray, shape (j,)
            Positive s and w with φ(λ) ≈ Σ w/(λ + s) for λ in [0, norm].

        Examples
        --------
        >>> import blockquad as bq
        >>> shifts, weights = bq.LogRatio(1).measure(10)
        >>> (weights / (1 + shifts)).sum().round(6).item()  # log 2
        0.693147
        """
        t = _logarithmic_nodes(self.c, norm)
        return self.c + t, _STEP * t / (self.c + t)


def _logarithmic_nodes(c: float, norm: float) -> np.ndarray:
    """Values of t = s − c, evenly spaced in log t, from far below c to far above c + norm."""
    steps_over_spectrum = np.log(1 + norm / c) / _STEP
    return c * np.exp(_STEP * np.arange(-_EXTRA_NODES, steps_over_spectrum + (_EXTRA_NODES + 1)))


def measure_above(phi: StieltjesFunction, lowest: float, span: float) -> tuple[np.ndarray, np.ndarray] | None:
    """`measure` for a spectrum in [lowest, lowest + span], with shifts for A − lowest. None if φ is singular there."""
    clearance = phi.c + lowest  # from the singularity at −c to the spectrum
    if isinstance(phi, InversePower):
        return replace(phi, c=clearance).measure(span) if clearance > 0 else None
    shifts, weights = phi.measure(span)
    if clearance > phi.c / _CLOSEST_APPROACH:
        return shifts + lowest, weights
    return None
