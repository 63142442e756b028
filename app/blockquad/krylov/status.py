"""How the error bounds at some points compare with the tolerance. docs/method.md, "Stopping", states the rules."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from blockquad.krylov.settings import Settings
from blockquad.quadrature.enclosure import Enclosure, spectral_norm

UNLIKE_LENGTHS = 1e-3
"""A port this much shorter than another has no say in ‖value‖, so it is tested by itself."""
CLEARLY_NONZERO = 2
"""An entry is clearly not zero once it is this many times its bound."""
NEGLIGIBLE_TRUNCATION = 0.1
"""Where the norm's tolerance is out of reach, steps go on until truncation is this share of the rounding error."""
REACHABLE = 0.9
"""An entry's tolerance is within reach while the rounding error is below this share of it."""


@dataclass(frozen=True)
class ConvergenceStatus:
    """Each array has one number for each point."""

    error_over_tolerance: np.ndarray
    """At most 1 where the tolerance is met; inf where no bound holds."""
    remaining_reduction: np.ndarray
    """The factor by which the error must still fall, to meet the tolerance or to reach the rounding-error level."""
    relative_error: np.ndarray
    missed_entries: np.ndarray
    """How many entries miss their own tolerance."""
    worst_entry_error: np.ndarray
    """The largest relative error bound among those."""

    @property
    def is_met(self) -> bool:
        return bool((self.error_over_tolerance <= 1).all())

    @property
    def is_final(self) -> bool:
        """Whether more steps are of no use."""
        return bool((self.remaining_reduction <= 1).all())

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.error_over_tolerance).all())

    @property
    def worst_relative_error(self) -> float:
        """inf if there are no points."""
        return float(self.relative_error.max()) if len(self.relative_error) else np.inf

    @classmethod
    def of(cls, answer: Enclosure, settings: Settings, *, tests_each_port: bool) -> ConvergenceStatus:
        """With `tests_each_port`, steps go on until each port's own term has met rtol too, if it can."""
        with np.errstate(all="ignore"):
            norms = spectral_norm(answer.centre)
            norm_ratio, remaining = _test_norm(answer, settings.allowed_error(norms))
            entry_ratios, entries_remaining = _test_entries(answer, settings)
            remaining = np.maximum(remaining, entries_remaining.max(axis=(1, 2)))
            if tests_each_port and settings.norm_rtol is not None:
                remaining = np.maximum(remaining, _remaining_for_own_terms(answer, settings.norm_rtol))

            error = answer.error
            is_missed = entry_ratios > 1
            relative_entry_errors = _ratio(answer.entry_error, np.abs(answer.centre))
            return cls(
                error_over_tolerance=np.maximum(norm_ratio, entry_ratios.max(axis=(1, 2))),
                remaining_reduction=np.where(np.isfinite(error), remaining, 0),  # No step brings a bound back.
                relative_error=_ratio(error, norms),
                missed_entries=is_missed.sum(axis=(1, 2)),
                worst_entry_error=np.where(is_missed, relative_entry_errors, 0).max(axis=(1, 2)),
            )

    @classmethod
    def unknown(cls) -> ConvergenceStatus:
        """Of one point that has no answer yet."""
        infinite = np.full(1, np.inf)
        return cls(infinite, infinite, infinite, np.zeros(1), np.zeros(1))

    @classmethod
    def joined(cls, parts: Iterable[ConvergenceStatus]) -> ConvergenceStatus:
        """The points of all the parts, in their order."""
        parts = list(parts)
        return cls(*(np.concatenate([[], *(getattr(part, field.name) for part in parts)]) for field in fields(cls)))


def have_unlike_lengths(lengths: np.ndarray, settings: Settings) -> bool:
    """Whether ports of these lengths must each be tested by themselves."""
    is_short = (lengths > 0) & (lengths < UNLIKE_LENGTHS * lengths.max())
    return settings.atol == 0 and bool(is_short.any())


def _test_norm(answer: Enclosure, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point: the error over the tolerance, and the remaining reduction."""
    rounding = answer.rounding
    over_tolerance = _ratio(answer.error, allowed)
    over_rounding_level = _ratio(answer.radius, NEGLIGIBLE_TRUNCATION * rounding)
    return over_tolerance, np.where(rounding < allowed, over_tolerance, over_rounding_level)


def _test_entries(answer: Enclosure, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """For each entry: the error over the tolerance, and the remaining reduction.

    An entry that may be zero, as by symmetry, counts as met once it is at the rounding-error level.
    """
    magnitudes = np.abs(answer.centre)
    errors = answer.entry_error
    allowed = settings.allowed_entry_error(magnitudes)
    over_tolerance = _ratio(errors, allowed)
    over_either = np.minimum(over_tolerance, _over_rounding_level(answer))

    may_be_zero = magnitudes <= CLEARLY_NONZERO * errors
    is_out_of_reach = ~(answer.entry_rounding < REACHABLE * allowed)
    return (
        np.where(may_be_zero, over_either, over_tolerance),
        np.where(may_be_zero | is_out_of_reach, over_either, over_tolerance),
    )


def _remaining_for_own_terms(answer: Enclosure, rtol: float) -> np.ndarray:
    over_tolerance = _ratio(answer.entry_error, rtol * np.abs(answer.centre))
    remaining = np.minimum(over_tolerance, _over_rounding_level(answer))
    return np.diagonal(remaining, axis1=1, axis2=2).max(axis=1)


def _over_rounding_level(answer: Enclosure) -> np.ndarray:
    """Each entry's truncation error over its rounding error. At 1 or less, more steps gain little."""
    return _ratio(answer.entry_radius, answer.entry_rounding)


def _ratio(error: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """error / allowed, where 0/0 is 0 and an error that is not finite gives inf."""
    return np.where(error == 0, 0, np.where(np.isfinite(error), error / allowed, np.inf))
