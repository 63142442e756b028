"""What a run is asked for, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from blockquad.errors import InputError
from blockquad.quadrature.electromagnetics import Electromagnetics
from blockquad.quadrature.queries import KINDS, Frequencies, Query, Shifts, Times, checked_points

RTOL, MAX_STEPS = 1e-6, 10_000
POLE_SOLVERS = ("auto", "direct", "iterative")
KERNELS = ("stencil", "csr", "petsc")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `reduce`, which explains them."""

    shifts: ArrayLike | None = None
    times: ArrayLike | None = None
    frequencies: ArrayLike | None = None
    waveform: str | None = None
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

    def __post_init__(self) -> None:
        for name in ("rtol", "atol", "entry_rtol", "entry_atol"):
            value = getattr(self, name)
            if not (_is(value, Real) and 0 <= value < np.inf) and (value is not None or name == "atol"):
                raise InputError(f"{name} must be a finite number from 0 up, not {value!r}")
        for name, least in (("steps", 1), ("max_steps", 1), ("enrich", 0), ("seed", 0)):
            value = getattr(self, name)
            if not (_is(value, Integral) and least <= value < 2**63) and (value, name) != (None, "steps"):
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
        is_number = _is(self.pole, Real) and 1e-100 < self.pole < 1e100  # type: ignore[operator]
        if not (is_number or self.pole is None or (isinstance(self.pole, str) and self.pole in ("auto", "none"))):
            raise InputError(f'pole must be a positive number, "auto" or "none", not {self.pole!r}')
        if not isinstance(self.pole_solver, str) or self.pole_solver not in POLE_SOLVERS:
            raise InputError(f"pole_solver must be one of {', '.join(POLE_SOLVERS)}, not {self.pole_solver!r}")
        if self.pole == "none" and self.pole_solver != "auto":
            raise InputError(f'pole_solver = "{self.pole_solver}" asks for a pole, which pole = "none" forbids')
        is_number = _is(self.lowest, Real) and abs(self.lowest) < 1e80  # type: ignore[arg-type]
        if not (is_number or self.lowest is None or (isinstance(self.lowest, str) and self.lowest == "auto")):
            raise InputError(f'lowest must be a finite number or "auto", not {self.lowest!r}')
        if self.kernel not in ("auto", *KERNELS):
            raise InputError(f"kernel must be one of auto, {', '.join(KERNELS)}, not {self.kernel!r}")
        interval = self.checkpoint_seconds
        if interval is not None and not (_is(interval, Real) and interval > 0):
            raise InputError(f"checkpoint_seconds must be positive, not {interval!r}")
        for kind in KINDS:
            self.points(kind)

    @property
    def has_points(self) -> bool:
        return any(len(self.points(kind)) for kind in KINDS)

    @property
    def has_entry_tolerance(self) -> bool:
        return self.entry_rtol is not None or self.entry_atol is not None

    @property
    def norm_rtol(self) -> float | None:
        """`rtol` with its default, which applies unless the only tolerances are those of entries."""
        if self.rtol is None and self.has_entry_tolerance and not self.atol:
            return None
        return RTOL if self.rtol is None else float(self.rtol)

    @property
    def typical_tolerance(self) -> float:
        """Relative to the strongest entry, for forecasts. Weak entries are taken to be a millionth of that."""
        entries = 1e-6 * (self.entry_rtol or 1e-2) if self.has_entry_tolerance else 1.0
        return float(np.clip(min(entries, 1.0 if self.norm_rtol is None else self.norm_rtol), 1e-14, 0.1))

    def allowed(self, size: np.ndarray) -> np.ndarray:
        """The error that a value of this 2-norm may have."""
        return np.full(size.shape, np.inf) if self.norm_rtol is None else np.maximum(self.atol, self.norm_rtol * size)

    def entry_allowed(self, sizes: np.ndarray) -> np.ndarray:
        """The error that entries of these sizes may have."""
        if not self.has_entry_tolerance:
            return np.full(sizes.shape, np.inf)
        return np.maximum(self.entry_atol or 0, (self.entry_rtol or 0) * sizes)

    def points(self, name: str) -> np.ndarray:
        """The "shifts", "times" or "frequencies"."""
        given = getattr(self, name)
        return checked_points(() if given is None else given, name, real=name != "shifts")

    def queries(self, medium: Electromagnetics | None) -> list[Query]:
        """What must meet the tolerance. Without a Maxwell `medium`, a frequency f stands for the shift 2πif."""
        shifts, times, frequencies = (self.points(name) for name in ("shifts", "times", "frequencies"))
        asked = [Shifts(shifts), Times(times, medium, self.waveform or "impulse"), Frequencies(frequencies, medium)]
        return [query for query in asked if len(query.points)]


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
