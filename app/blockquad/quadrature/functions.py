"""Stieltjes functions φ(λ) = ∫ dμ(s)/(λ + s). They inherit the two-sided bounds of the resolvent."""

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
_DEFECT = 1e-14
"""The relative error of `measure` for any λ in [0, norm], which the tests confirm."""


class StieltjesFunction(ABC):
    c: float

    @abstractmethod
    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def measure(self, norm: float) -> tuple[np.ndarray, np.ndarray]:
        """Positive shifts s and weights w with φ(λ) ≈ Σ w/(λ + s) for λ in [0, norm]."""

    def answer(self, resolvents: Enclosure, weights: np.ndarray) -> Enclosure:
        """Bᵀφ(A)B from F at the shifts of `measure`."""
        ports = resolvents.centre.shape[2]
        result = resolvents.summed(weights[None, :, None, None])
        ceiling = np.sqrt(weights @ resolvents.diagonal_bound)
        with np.errstate(invalid="ignore"):
            missed = np.nan_to_num(_DEFECT * np.outer(ceiling, ceiling[:ports]), nan=np.inf, posinf=np.inf)
        return replace(result, entry_rounding=result.entry_rounding + missed)


@dataclass(frozen=True)
class InversePower(StieltjesFunction):
    """φ(λ) = (λ + c)^(−a), for 0 < a ≤ 1 and c ≥ 0. With c = 0 a bound needs a positive `lowest`."""

    a: float
    c: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.a, Real) and isinstance(self.c, Real) and 0 < self.a <= 1 and 0 <= self.c < np.inf):
            raise InputError(f"(λ + c)^(-a) is a Stieltjes function for 0 < a ≤ 1 and c ≥ 0, but this is {self}")

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        return (eigenvalues + self.c) ** -float(self.a)

    def measure(self, norm: float) -> tuple[np.ndarray, np.ndarray]:
        # φ(λ) = sin(πa)/π ∫ t^(−a)/(λ + c + t) dt. Both tails are geometric series, and join the outermost nodes.
        if self.a == 1:
            return np.array([float(self.c)]), np.ones(1)
        offsets = self.c * np.exp(_STEP * np.arange(-74, np.log(1 + norm / self.c) / _STEP + 75))
        weights = _STEP * np.sin(np.pi * min(self.a, 1 - self.a)) / np.pi * offsets / offsets**self.a
        weights[0] /= -np.expm1(-_STEP * (1 - self.a))
        weights[-1] /= -np.expm1(-_STEP * self.a)
        return self.c + offsets, weights


@dataclass(frozen=True)
class LogRatio(StieltjesFunction):
    """φ(λ) = log(1 + λ/c)/λ, for c > 0."""

    c: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.c, Real) and 0 < self.c < np.inf):
            raise InputError(f"log(1 + λ/c)/λ is a Stieltjes function for c > 0, but this is {self}")

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        ratios = np.asarray(eigenvalues) / self.c
        return np.where(ratios == 0, 1, np.log1p(ratios) / np.where(ratios == 0, 1, ratios)) / self.c

    def measure(self, norm: float) -> tuple[np.ndarray, np.ndarray]:
        # φ(λ) = ∫ 1/(c + t) · 1/(λ + c + t) dt
        offsets = self.c * np.exp(_STEP * np.arange(-74, np.log(1 + norm / self.c) / _STEP + 75))
        return self.c + offsets, _STEP * offsets / (self.c + offsets)


def measure_above(phi: StieltjesFunction, lowest: float, span: float) -> tuple[np.ndarray, np.ndarray] | None:
    """`measure` with its shifts counted from `lowest`; None if φ is singular at or above that."""
    if isinstance(phi, InversePower):
        return replace(phi, c=phi.c + lowest).measure(span) if phi.c + lowest > 0 else None
    shifts, weights = phi.measure(span)
    return (shifts + lowest, weights) if phi.c + lowest > phi.c / 50 else None
