"""A matrix known up to a bound, at k points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

OUTWARDS = 1 + 1e-6
"""Every bound is multiplied by this, to cover the rounding of its own arithmetic and of the centre of its ball.

Near the negative real axis the true value may lie on the very rim of the ball.
"""


def spectral_norm(matrices: np.ndarray) -> np.ndarray:
    """The 2-norm of each matrix in a stack; inf for one that is not finite."""
    if matrices.size == 0:
        return np.zeros(len(matrices))
    finite = np.isfinite(matrices).all(axis=(1, 2))
    norms = np.linalg.svd(np.where(finite[:, None, None], matrices, 0), compute_uv=False)[:, 0]
    return np.where(finite, norms, np.inf)


def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of the vectors at each point."""
    return left[:, :, None] * right[:, None, :]


@dataclass(frozen=True)
class Enclosure:
    """Matrices are k×(p+q)×p: the rows of the p ports, then those of the q passive receivers.

    The error has two parts. The radius is proved and shrinks with more steps; the floor comes from rounding and stays.
    """

    centre: np.ndarray
    gauss: np.ndarray
    radau: np.ndarray
    radius: np.ndarray
    """k; in the 2-norm."""
    entry_radius: np.ndarray
    entry_rounding: np.ndarray
    diagonal_bound: np.ndarray
    """k×(p+q); at a real shift, an upper bound on each port's and receiver's response to itself."""

    @property
    def rounding(self) -> np.ndarray:
        return np.hypot.reduce(np.hypot.reduce(self.entry_rounding, axis=2), axis=1)

    @property
    def error(self) -> np.ndarray:
        return OUTWARDS * (self.radius + self.rounding)

    @property
    def entry_error(self) -> np.ndarray:
        return OUTWARDS * (self.entry_radius + self.entry_rounding)

    def __getitem__(self, which: np.ndarray | slice) -> Enclosure:
        return Enclosure(*(getattr(self, part.name)[which] for part in fields(self)))

    @staticmethod
    def known(value: np.ndarray, error: np.ndarray) -> Enclosure:
        """Of matrices that no more steps would improve."""
        return Enclosure(
            value, value, value, np.zeros(len(value)), np.zeros(value.shape), error, np.full(value.shape[:2], np.inf)
        )

    @staticmethod
    def joined(parts: Sequence[Enclosure], places: Sequence[np.ndarray] | None = None) -> Enclosure:
        """One enclosure from several, in their order or with each one's points at its `places`."""
        whole = Enclosure(*(np.concatenate([getattr(one, part.name) for one in parts]) for part in fields(Enclosure)))
        return whole if places is None else whole[np.argsort(np.concatenate(places))]

    def summed(self, weights: np.ndarray) -> Enclosure:
        """The real parts of k weighted sums of j points each, which follow each other or are the same for all sums.

        The weights are k × j, and then one for each row or one for each column.
        """
        terms, shape = weights.shape[1], self.centre.shape[1:]

        def total(weight: np.ndarray, matrices: np.ndarray) -> np.ndarray:
            return np.einsum("kjrp,kjrp->krp", weight, matrices.reshape(-1, terms, *shape)).real

        sizes = np.abs(weights)
        entry_radius = total(sizes, self.entry_radius)
        radius = (sizes.max(axis=(2, 3)) * self.radius.reshape(-1, terms)).sum(axis=1)
        return Enclosure(
            total(weights, self.centre),
            total(weights, self.gauss),
            total(weights, self.radau),
            np.minimum(radius, spectral_norm(entry_radius)),
            entry_radius,
            total(sizes, self.entry_rounding),
            np.full((len(weights), shape[0]), np.inf),
        )

    def scaled(self, factors: np.ndarray) -> Enclosure:
        """Each entry times its factor, where `factors` is a factor for each row times one for each column."""
        factors = np.broadcast_to(factors, self.centre.shape)
        sizes = np.abs(factors)
        entry_radius = sizes * self.entry_radius
        return Enclosure(
            factors * self.centre,
            factors * self.gauss,
            factors * self.radau,
            np.minimum(sizes.max(axis=(1, 2)) * self.radius, spectral_norm(entry_radius)),
            entry_radius,
            sizes * self.entry_rounding,
            np.full_like(self.diagonal_bound, np.inf),
        )

    def with_missed(self, missed: np.ndarray) -> Enclosure:
        """With a contour rule's own error in each entry's floor. NaN, from an unknown ceiling, counts as inf."""
        return replace(self, entry_rounding=self.entry_rounding + np.nan_to_num(missed, nan=np.inf, posinf=np.inf))

    def plus(self, other: Enclosure) -> Enclosure:
        return Enclosure(*(getattr(self, part.name) + getattr(other, part.name) for part in fields(self)))

    def among(self, places: np.ndarray, count: int) -> Enclosure:
        """At these places among so many points, with exact zeros at the others."""
        parts = [getattr(self, part.name) for part in fields(self)]
        wholes = [np.zeros((count, *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[places] = part
        return Enclosure(*wholes)

    def masked(self, kept: np.ndarray) -> Enclosure:
        """With exact zeros in place of the other entries."""
        names = ("centre", "gauss", "radau", "entry_radius", "entry_rounding")
        parts = {name: np.where(kept, getattr(self, name), 0) for name in names}
        is_box = np.array_equal(kept, np.outer(kept.any(axis=1), kept.any(axis=0)))
        radius = np.minimum(spectral_norm(parts["entry_radius"]), self.radius if is_box else np.inf)
        return replace(self, **parts, radius=radius)

    def with_errors_times(self, factors: np.ndarray) -> Enclosure:
        """One factor for each point. This is no bound, but a share of a tolerance."""

        def times(errors: np.ndarray) -> np.ndarray:
            return np.where(factors > 0, errors.T, 0).T * factors.reshape(-1, *[1] * (errors.ndim - 1))

        names = ("radius", "entry_radius", "entry_rounding")
        return replace(self, **{name: times(getattr(self, name)) for name in names})


def best_of(trials: list[Enclosure]) -> Enclosure:
    """At each point the trial with the least error, with the Gauss and Radau rules of the last.

    Only the lowest of their floors is here to stay. The rest of the winner's counts as radius: more steps remove it.
    """
    count = len(trials[0].radius)
    stacked = Enclosure.joined(trials)
    best = stacked[stacked.error.reshape(-1, count).argmin(axis=0) * count + np.arange(count)]
    lowest = stacked[stacked.rounding.reshape(-1, count).argmin(axis=0) * count + np.arange(count)]
    floor = np.minimum(best.entry_rounding, lowest.entry_rounding)
    with np.errstate(invalid="ignore"):
        rest = np.nan_to_num(best.entry_rounding - floor, nan=0.0)
        rules = {"gauss": trials[-1].gauss, "radau": trials[-1].radau}
        result = replace(best, **rules, entry_radius=best.entry_radius + rest, entry_rounding=floor)
        radius = best.radius + (best.rounding - result.rounding)
        return replace(result, radius=np.where(np.isfinite(best.error), radius, np.inf))
