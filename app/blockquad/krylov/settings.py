"""What a run is asked for, checked once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from blockquad.em.responses.request import Request
from blockquad.errors import InputError
from blockquad.krylov.kernels.names import KERNELS

RTOL, MAX_STEPS = 1e-6, 10_000
WIDEST_BLOCK = 2000
SURVEY_RTOL = 1e-4
"""The default for secondary fields, waveforms and gates, which are many decades below the static field."""
SENSITIVITY_RTOL = 1e-5
"""The default for each entry, when its derivatives are wanted."""
COUPLINGS = ("auto", "all", "receivers", "pairs")
POLE_SOLVERS = ("auto", "direct", "iterative")


@dataclass(frozen=True, kw_only=True)
class Settings(Request):
    """The keywords of `reduce`, which explains them."""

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
    couplings: Any = "auto"
    enrich: int = 0
    seed: int = 0
    kernel: str = "auto"
    checkpoint_seconds: float | None = None
    keeps_bases: bool = False
    """For sensitivities, which need a pole, and every receiver as a column."""
    is_choice_automatic: bool = False
    """Whether `couplings` is what "auto" came to."""
    resumes_groups: bool = False
    """Whether the run goes on from a checkpoint that has only some of the couplings."""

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
        is_table = isinstance(self.couplings, np.ndarray) and self.couplings.dtype == bool and self.couplings.ndim == 2
        if not (is_table or (isinstance(self.couplings, str) and self.couplings in COUPLINGS)):
            raise InputError(
                f"couplings must be one of {', '.join(COUPLINGS)}, or a boolean array receivers × ports, "
                f"not {self.couplings!r}"
            )
        super().__post_init__()

    @property
    def has_entry_tolerance(self) -> bool:
        return self.entry_rtol is not None or self.entry_atol is not None

    @property
    def norm_rtol(self) -> float | None:
        """`rtol` with its default, which applies unless the only tolerances are those of entries."""
        if self.rtol is None and self.has_entry_tolerance and not self.atol:
            return None
        if self.rtol is None:
            return SURVEY_RTOL if self.secondary or self.is_shaped else RTOL
        return float(self.rtol)

    @property
    def typical_tolerance(self) -> float:
        """Relative to the strongest entry, for forecasts. Weak entries are taken to be a millionth of that."""
        entries = 1e-6 * (self.entry_rtol or 1e-2) if self.has_entry_tolerance else 1.0
        return float(np.clip(min(entries, 1.0 if self.norm_rtol is None else self.norm_rtol), 1e-14, 0.1))

    def for_fields(self) -> Settings:
        return replace(self, couplings="all") if self.coupling_name == "auto" else self

    def for_sensitivities(self) -> Settings:
        if self.pole == "none":
            raise InputError('sensitivities come from the basis of a run with a pole, so pole cannot be "none"')
        is_free = self.rtol is None and not (self.atol or self.has_entry_tolerance)
        entry_rtol = SENSITIVITY_RTOL if is_free else self.entry_rtol
        return replace(self, pole=self.pole or "auto", keeps_bases=True, entry_rtol=entry_rtol)

    @property
    def coupling_name(self) -> str:
        return self.couplings if isinstance(self.couplings, str) else "chosen"

    def allowed(self, size: np.ndarray) -> np.ndarray:
        """The error that a value of this 2-norm may have."""
        return np.full(size.shape, np.inf) if self.norm_rtol is None else np.maximum(self.atol, self.norm_rtol * size)

    def entry_allowed(self, sizes: np.ndarray) -> np.ndarray:
        """The error that entries of these sizes may have."""
        if not self.has_entry_tolerance:
            return np.full(sizes.shape, np.inf)
        return np.maximum(self.entry_atol or 0, (self.entry_rtol or 0) * sizes)


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
