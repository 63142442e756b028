"""The tolerances and the numerical choices of a run, checked once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from blockquad.errors import InputError
from blockquad.krylov.kernels.names import KERNELS

DEFAULT_RTOL = 1e-6
MAX_STEPS = 10_000
SENSITIVITY_RTOL = 1e-5
"""The default for each entry, when its derivatives are wanted."""
WEAK_ENTRY = 1e-6
"""For forecasts, the weakest entry is taken to be this share of the strongest."""
POLE_SOLVERS = ("auto", "direct", "iterative")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The fields without a docstring are keywords of `reduce`, which explains them."""

    rtol: float | None = None
    atol: float = 0.0
    entry_rtol: float | None = None
    entry_atol: float | None = None
    steps: int | None = None
    max_steps: int = MAX_STEPS
    pole: float | str | None = None
    pole_solver: str = "auto"
    lowest: float | str | None = None
    symmetrise: bool = False
    enrich: int = 0
    seed: int = 0
    kernel: str = "auto"
    checkpoint_seconds: float | None = None

    default_rtol: float = DEFAULT_RTOL
    """Used where `rtol` is None."""
    answers_cancel: bool = False
    """Whether the answers are small differences of F and something else, so that their size is hard to foresee."""
    keeps_bases: bool = False
    """Whether the Krylov bases outlive the run, with every receiver as a column. Sensitivities need that."""

    def __post_init__(self) -> None:
        _check_tolerance("atol", self.atol)
        for name in ("rtol", "entry_rtol", "entry_atol"):
            if getattr(self, name) is not None:
                _check_tolerance(name, getattr(self, name))
        if self.steps is not None:
            _check_count("steps", self.steps, least=1)
        _check_count("max_steps", self.max_steps, least=1)
        _check_count("enrich", self.enrich, least=0)
        _check_count("seed", self.seed, least=0)
        _check_pole(self.pole, self.pole_solver)
        _check_lowest(self.lowest)
        if not _is_one_of(self.kernel, "auto", *KERNELS):
            raise InputError(f"kernel must be one of auto, {', '.join(KERNELS)}, not {self.kernel!r}")
        interval = self.checkpoint_seconds
        if interval is not None and not (_is_number(interval) and interval > 0):
            raise InputError(f"checkpoint_seconds must be positive, not {interval!r}")

    @property
    def has_entry_tolerance(self) -> bool:
        return self.entry_rtol is not None or self.entry_atol is not None

    @property
    def norm_rtol(self) -> float | None:
        """`rtol` or its default; None if the only tolerances are those of entries."""
        if self.rtol is not None:
            return float(self.rtol)
        if self.has_entry_tolerance and not self.atol:
            return None
        return self.default_rtol

    @property
    def typical_tolerance(self) -> float:
        """One tolerance relative to the strongest entry, from which to forecast the steps."""
        tolerance = 1.0 if self.norm_rtol is None else self.norm_rtol
        if self.has_entry_tolerance:
            tolerance = min(tolerance, WEAK_ENTRY * (self.entry_rtol or 1e-2))
        return float(np.clip(tolerance, 1e-14, 0.1))

    def for_sensitivities(self) -> Settings:
        if self.pole == "none":
            raise InputError('sensitivities come from the basis of a run with a pole, so pole cannot be "none"')
        has_tolerance = self.rtol is not None or self.atol or self.has_entry_tolerance
        entry_rtol = self.entry_rtol if has_tolerance else SENSITIVITY_RTOL
        return replace(self, pole=self.pole or "auto", keeps_bases=True, entry_rtol=entry_rtol)

    def allowed_error(self, norms: np.ndarray) -> np.ndarray:
        """The error that values with these 2-norms may have."""
        if self.norm_rtol is None:
            return np.full(norms.shape, np.inf)
        return np.maximum(self.atol, self.norm_rtol * norms)

    def allowed_entry_error(self, magnitudes: np.ndarray) -> np.ndarray:
        """The error that entries of these magnitudes may have."""
        if not self.has_entry_tolerance:
            return np.full(magnitudes.shape, np.inf)
        return np.maximum(self.entry_atol or 0, (self.entry_rtol or 0) * magnitudes)

    def facts(self) -> dict[str, float | None]:
        """Its part of a model's `info`."""
        tolerances = {
            "rtol": self.norm_rtol,
            "atol": self.atol,
            "entry_rtol": self.entry_rtol,
            "entry_atol": self.entry_atol,
        }
        return {name: None if value is None else float(value) for name, value in tolerances.items()}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_one_of(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value in words


def _check_tolerance(name: str, value: Any) -> None:
    if not (_is_number(value) and 0 <= value < np.inf):
        raise InputError(f"{name} must be a finite number from 0 up, not {value!r}")


def _check_count(name: str, value: Any, *, least: int) -> None:
    if not (_is_number(value) and isinstance(value, Integral) and least <= int(value) < 2**63):
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")


def _check_pole(pole: Any, solver: Any) -> None:
    is_positive = _is_number(pole) and 1e-100 < pole < 1e100
    if not (is_positive or pole is None or _is_one_of(pole, "auto", "none")):
        raise InputError(f'pole must be a positive number, "auto" or "none", not {pole!r}')
    if not _is_one_of(solver, *POLE_SOLVERS):
        raise InputError(f"pole_solver must be one of {', '.join(POLE_SOLVERS)}, not {solver!r}")
    if pole == "none" and solver != "auto":
        raise InputError(f'pole_solver = "{solver}" asks for a pole, which pole = "none" forbids')


def _check_lowest(lowest: Any) -> None:
    is_finite = _is_number(lowest) and abs(lowest) < 1e80
    if not (is_finite or lowest is None or _is_one_of(lowest, "auto")):
        raise InputError(f'lowest must be a finite number or "auto", not {lowest!r}')
