"""How the answers at some points stand against the tolerance."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from blockquad.krylov.settings import Settings
from blockquad.quadrature.enclosure import Enclosure, spectral_norm

UNLIKE = 1e-3
"""A port this much shorter than another has no say in ‖value‖, so it is tested by itself."""
CLEAR = 2
"""An entry is clearly not zero if it is this many times its bound."""


@dataclass(frozen=True)
class Standing:
    """Each array has one entry a point."""

    shortfall: np.ndarray
    """The error over what is allowed; at most 1 where the tolerance is met."""
    to_go: np.ndarray
    """The factor by which the error must still shrink before it meets the tolerance or the rounding floor."""
    relative_error: np.ndarray
    missed: np.ndarray
    """How many entries miss their own tolerance."""
    worst_entry: np.ndarray
    """The largest relative error among those."""

    @property
    def is_met(self) -> bool:
        return bool((self.shortfall <= 1).all())

    @property
    def is_final(self) -> bool:
        """Whether more steps are of no use."""
        return bool((self.to_go <= 1).all())

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.shortfall).all())

    @classmethod
    def of(cls, enclosure: Enclosure, settings: Settings, *, each_port: bool) -> Standing:
        """With `each_port`, the run goes on until every port's own term has met rtol too, or its floor."""
        with np.errstate(all="ignore"):
            size, floor, error = spectral_norm(enclosure.centre), enclosure.rounding, enclosure.error
            sizes, errors = np.abs(enclosure.centre), enclosure.entry_error
            allowed = settings.allowed(size)
            shortfall = _ratio(error, allowed)
            to_go = np.where(floor < allowed, shortfall, _ratio(enclosure.radius, floor / 10))
            drowned = _ratio(enclosure.entry_radius, enclosure.entry_rounding)
            if each_port and settings.norm_rtol is not None:
                entries = np.minimum(_ratio(errors, settings.norm_rtol * sizes), drowned)
                to_go = np.maximum(to_go, np.diagonal(entries, axis1=1, axis2=2).max(axis=1))
            # An entry at its floor that may be zero, as by symmetry, is excused. Any other goes on while it can gain.
            allowed, is_null = settings.entry_allowed(sizes), sizes <= CLEAR * errors
            entries = _ratio(errors, allowed)
            left = np.where(enclosure.entry_rounding < 0.9 * allowed, entries, np.minimum(entries, drowned))
            entries = np.where(is_null, np.minimum(entries, drowned), entries)
            to_go = np.maximum(to_go, np.minimum(left, entries).max(axis=(1, 2)))
            shortfall = np.maximum(shortfall, entries.max(axis=(1, 2)))
            worst = np.where(entries > 1, _ratio(errors, sizes), 0).max(axis=(1, 2))
            to_go = np.where(np.isfinite(error), to_go, 0)
            return cls(shortfall, to_go, _ratio(error, size), (entries > 1).sum(axis=(1, 2)), worst)

    @classmethod
    def unknown(cls) -> Standing:
        """Of a point that has no answer yet."""
        return cls(*np.array([[np.inf], [np.inf], [np.inf], [0], [0]]))

    @classmethod
    def joined(cls, parts: list[Standing]) -> Standing:
        return cls(*(np.concatenate([[], *(getattr(part, one.name) for part in parts)]) for one in fields(cls)))


def are_unlike(lengths: np.ndarray, settings: Settings) -> bool:
    """Whether ports of these lengths must each be tested by themselves."""
    return settings.atol == 0 and bool(((lengths > 0) & (lengths < UNLIKE * lengths.max())).any())


def _ratio(error: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    return np.where(error == 0, 0, np.where(np.isfinite(error), error / allowed, np.inf))
