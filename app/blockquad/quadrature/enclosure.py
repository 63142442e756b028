"""A matrix that is known up to an error bound, at each of k points, and arithmetic that keeps the bound true.

The points are shifts, times or frequencies. Sums and multiples of enclosures are enclosures, as in interval
arithmetic. That is how a bound on F(s) at a few shifts becomes a bound on a function of time.
"""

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
    """The outer product of two vectors at each point: k×a and k×b give k×a×b."""
    return left[:, :, None] * right[:, None, :]


def symmetrise_ports(matrices: np.ndarray) -> None:
    """Replace the ports' p×p block of each (p+q)×p matrix by its symmetric part, in place."""
    ports = matrices.shape[2]
    matrices[:, :ports] = (matrices[:, :ports] + matrices[:, :ports].swapaxes(1, 2)) / 2


@dataclass(frozen=True)
class Enclosure:
    """Matrices are k×(p+q)×p: the rows of the p ports, then those of the q passive receivers.

    The error of `centre` has two parts. The radius comes from truncation: it is proved, and shrinks with more steps.
    The rounding part holds all that more steps do not remove: rounding, inexact solves and a contour rule's own error.
    """

    centre: np.ndarray
    """The best estimate."""
    gauss: np.ndarray
    """The Gauss rule."""
    radau: np.ndarray
    """The Gauss-Radau rule; NaN where it does not exist."""
    radius: np.ndarray
    """k; the truncation part, in the 2-norm."""
    entry_radius: np.ndarray
    """The truncation part, for each entry."""
    entry_rounding: np.ndarray
    """The rounding part, for each entry."""
    diagonal_bound: np.ndarray
    """k×(p+q); at a real shift, an upper bound on each port's and receiver's response to itself. inf if unknown."""

    @property
    def rounding(self) -> np.ndarray:
        """k; the rounding part in the Frobenius norm, which bounds its 2-norm. `hypot` does not overflow."""
        return np.hypot.reduce(np.hypot.reduce(self.entry_rounding, axis=2), axis=1)

    @property
    def error(self) -> np.ndarray:
        """k; the whole bound, in the 2-norm."""
        return OUTWARDS * (self.radius + self.rounding)

    @property
    def entry_error(self) -> np.ndarray:
        """The whole bound, for each entry."""
        return OUTWARDS * (self.entry_radius + self.entry_rounding)

    def __getitem__(self, which: np.ndarray | slice) -> Enclosure:
        """The enclosure at some of the points."""
        return Enclosure(*(getattr(self, name)[which] for name in _FIELDS))

    @staticmethod
    def known(value: np.ndarray, error: np.ndarray) -> Enclosure:
        """An enclosure of matrices that no more steps would improve, from a bound on each entry's error."""
        return Enclosure(
            centre=value,
            gauss=value,
            radau=value,
            radius=np.zeros(len(value)),
            entry_radius=np.zeros(value.shape),
            entry_rounding=error,
            diagonal_bound=np.full(value.shape[:2], np.inf),
        )

    @staticmethod
    def joined(parts: Sequence[Enclosure], places: Sequence[np.ndarray] | None = None) -> Enclosure:
        """One enclosure from several, in their order or with each one's points at its `places`."""
        whole = Enclosure(*(np.concatenate([getattr(part, name) for part in parts]) for name in _FIELDS))
        if places is None:
            return whole
        return whole[np.argsort(np.concatenate(places))]

    def summed(self, weights: np.ndarray) -> Enclosure:
        """The real parts of k weighted sums, each over j points.

        The enclosure has k·j points, with each sum's in a row, or j points that all the sums share. The weights are
        k × j × rows × columns, where at least one of the last two axes has the length 1.
        """
        terms = weights.shape[1]
        rows, columns = self.centre.shape[1:]

        def total(factors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
            return np.einsum("kjrp,kjrp->krp", factors, matrices.reshape(-1, terms, rows, columns)).real

        moduli = np.abs(weights)
        # A weight that has underflowed to 0 times a bound of inf is NaN, which `fmin` turns into inf.
        entry_radius = np.fmin(total(moduli, self.entry_radius), np.inf)
        with np.errstate(invalid="ignore"):
            radius = (moduli.max(axis=(2, 3)) * self.radius.reshape(-1, terms)).sum(axis=1)
        return Enclosure(
            centre=total(weights, self.centre),
            gauss=total(weights, self.gauss),
            radau=total(weights, self.radau),
            radius=np.fmin(radius, spectral_norm(entry_radius)),
            entry_radius=entry_radius,
            entry_rounding=np.fmin(total(moduli, self.entry_rounding), np.inf),
            diagonal_bound=np.full((len(weights), rows), np.inf),
        )

    def scaled(self, factors: np.ndarray) -> Enclosure:
        """Each entry times its factor, where `factors` is a factor for each row times one for each column."""
        factors = np.broadcast_to(factors, self.centre.shape)
        moduli = np.abs(factors)
        entry_radius = moduli * self.entry_radius
        return Enclosure(
            centre=factors * self.centre,
            gauss=factors * self.gauss,
            radau=factors * self.radau,
            radius=np.minimum(moduli.max(axis=(1, 2)) * self.radius, spectral_norm(entry_radius)),
            entry_radius=entry_radius,
            entry_rounding=moduli * self.entry_rounding,
            diagonal_bound=np.full_like(self.diagonal_bound, np.inf),
        )

    def with_rule_error(self, missed: np.ndarray) -> Enclosure:
        """With a quadrature rule's own error added to each entry's rounding part. NaN, as from 0·inf, counts as inf."""
        return replace(self, entry_rounding=self.entry_rounding + np.nan_to_num(missed, nan=np.inf, posinf=np.inf))

    def plus(self, other: Enclosure) -> Enclosure:
        """The sum, point by point."""
        return Enclosure(*(getattr(self, name) + getattr(other, name) for name in _FIELDS))

    def among(self, places: np.ndarray, count: int) -> Enclosure:
        """An enclosure at `count` points that has these at `places`, and exact zeros at the others."""

        def padded(part: np.ndarray) -> np.ndarray:
            whole = np.zeros((count, *part.shape[1:]), part.dtype)
            whole[places] = part
            return whole

        return Enclosure(*(padded(getattr(self, name)) for name in _FIELDS))

    def masked(self, kept: np.ndarray) -> Enclosure:
        """With exact zeros in the entries where the (p+q)×p mask `kept` is false."""
        names = ("centre", "gauss", "radau", "entry_radius", "entry_rounding")
        parts = {name: np.where(kept, getattr(self, name), 0) for name in names}
        radius = spectral_norm(parts["entry_radius"])
        # A submatrix has no larger a 2-norm than the whole. Any other choice of entries may have.
        is_submatrix = np.array_equal(kept, np.outer(kept.any(axis=1), kept.any(axis=0)))
        if is_submatrix:
            radius = np.minimum(radius, self.radius)
        return replace(self, **parts, radius=radius)

    def with_errors_times(self, factors: np.ndarray) -> Enclosure:
        """With each point's errors times its factor. The result is no bound; it serves to share out a tolerance."""

        def scaled(errors: np.ndarray) -> np.ndarray:
            by_point = factors.reshape((-1,) + (1,) * (errors.ndim - 1))
            return np.where(by_point > 0, errors, 0) * by_point  # A factor of 0 removes even an infinite error.

        return replace(
            self,
            radius=scaled(self.radius),
            entry_radius=scaled(self.entry_radius),
            entry_rounding=scaled(self.entry_rounding),
        )


_FIELDS = tuple(field.name for field in fields(Enclosure))


def best_of(trials: list[Enclosure]) -> Enclosure:
    """From several enclosures of the same matrices, at each point the one with the least error.

    The Gauss and Gauss-Radau rules are those of the last trial. With more steps, the trial with the least rounding part
    would win. So only that much counts as rounding, and the rest of the winner's rounding part counts as radius.
    """
    count = len(trials[0].radius)
    stacked = Enclosure.joined(trials)

    def trial_with_least(errors: np.ndarray) -> Enclosure:
        winners = errors.reshape(-1, count).argmin(axis=0)
        return stacked[winners * count + np.arange(count)]

    best = trial_with_least(stacked.error)
    best_in_the_end = trial_with_least(stacked.rounding)
    lasting = np.minimum(best.entry_rounding, best_in_the_end.entry_rounding)
    with np.errstate(invalid="ignore"):
        removable = np.nan_to_num(best.entry_rounding - lasting, nan=0.0)
        result = replace(
            best,
            gauss=trials[-1].gauss,
            radau=trials[-1].radau,
            entry_radius=best.entry_radius + removable,
            entry_rounding=lasting,
        )
        radius = best.radius + (best.rounding - result.rounding)
        return replace(result, radius=np.where(np.isfinite(best.error), radius, np.inf))
