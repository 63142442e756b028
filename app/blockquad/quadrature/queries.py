"""The questions that a reduced model answers.

A query names the shifts s at which it needs F(s) = Bᵀ(A + sM)⁻¹B, and turns the enclosures of those into its answer
with a bound. Both Lanczos methods, the convergence checks, passive receivers and fields work on any query. An
application adds its own by subclassing `Query`, which takes only `shifts` and `answer`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.linalg

from blockquad.errors import InputError
from blockquad.quadrature import contour
from blockquad.quadrature.enclosure import Enclosure, best_of
from blockquad.quadrature.group import Group
from blockquad.quadrature.tridiagonal import EPS

TYPICAL_FOR_A_TIME = 5j
"""A time t is about as hard as the shift of this over t."""
LARGEST_EXPONENT = 690
"""exp of more overflows."""


class Share(NamedTuple):
    """What one of several poles answers of a query."""

    pole: int
    """Its index."""
    places: np.ndarray
    """The indices of the points."""
    query: Query


class Limits(NamedTuple):
    """What a model knows where quadrature does not reach. Each has one copy for each singular point of a query."""

    zero: Enclosure
    """Exact zeros in the shape of F."""
    initial: Enclosure | None
    """BᵀM⁻¹B, the limit of sF(s) as s → ∞."""
    dc: Enclosure | None
    """F(0), if it was found by other means."""


@dataclass(frozen=True)
class Query(ABC):
    points: np.ndarray
    """Where the answers are wanted, such as shifts or times."""
    lowest: float = field(default=0.0, kw_only=True)
    """A has no eigenvalue below this. `shifts` are those of A − lowest·M, which is semidefinite."""
    noun: ClassVar[str]
    plural: ClassVar[str]
    is_transient: ClassVar[bool] = False
    """Whether each answer is the real part of a sum over many shifts. Otherwise each point has one shift."""

    @abstractmethod
    def shifts(self) -> np.ndarray:
        """All the shifts at which F is needed."""

    @abstractmethod
    def answer(self, resolvents: Enclosure) -> Enclosure:
        """One matrix for each point, from F at `shifts()`."""

    def subset(self, which: np.ndarray) -> Query:
        """With these of its points, given as indices or as a mask."""
        return replace(self, points=self.points[which])

    def within(self, group: Group) -> Query:
        """The same question for a run on this group's ports and receivers alone."""
        return self

    def check(self) -> None:
        """Refuse a point that may lie in the spectrum."""
        shifts = self.regular_part().shifts()
        offending = shifts[(shifts.imag == 0) & (shifts.real <= 0)].real
        if len(offending):
            advice = "" if self.lowest else '; lowest = "auto" may prove the spectrum to start later'
            raise InputError(
                f"shifts must be off (-inf, {_negated(self.lowest):.6g}], where the response may have poles, "
                f"but one is {offending[0] - self.lowest:.6g}{advice}"
            )

    # How hard the points are, and which pole answers them.

    def typical_shifts(self) -> np.ndarray:
        """For each point, one shift that is about as hard as it is."""
        return self.shifts()

    def scales(self) -> np.ndarray:
        """Typical shifts that between them span all that the query needs."""
        return self.typical_shifts()

    def shares(self, poles: Sequence[float]) -> list[Share]:
        """One for each pole that is the nearest to some point."""
        nearest = nearest_poles(self.typical_shifts(), poles)
        shares = []
        for pole in np.unique(nearest).tolist():
            places = np.flatnonzero(nearest == pole)
            shares.append(Share(pole, places, self.subset(places)))
        return shares

    def assembled(self, parts: Sequence[Enclosure], places: Sequence[np.ndarray]) -> Enclosure:
        """The answer, from the answers to its `shares`."""
        return Enclosure.joined(parts, places)

    # Singular points.

    def is_singular(self) -> np.ndarray:
        """Which points no quadrature reaches, such as s = 0 on an A that may be singular."""
        return (self.points == 0) & (self.lowest <= 0)

    def regular_part(self) -> Query:
        return self.subset(~self.is_singular())

    @property
    def needs_inverse(self) -> bool:
        """Whether some point stands for s = 0."""
        return not self.is_transient and not self.points.all()

    @property
    def needs_initial_value(self) -> bool:
        """Whether some point needs BᵀM⁻¹B."""
        return False

    def check_singular_points(self, ports: int) -> None:  # noqa: B027
        """Refuse, before a run, a singular point that has no finite answer."""

    def at_singular_points(self, limits: Limits) -> Enclosure:
        """The answer, for a query all of whose points are singular."""
        if limits.dc is None:
            raise InputError(no_response_at_zero(self.lowest) + "; or run again with 0 among the points")
        if self.has_real_answers_at_zero:
            return limits.dc
        value = limits.dc.centre.astype(complex)
        return replace(limits.dc, centre=value, gauss=value, radau=value)

    @property
    def has_real_answers_at_zero(self) -> bool:
        """Whether the answer at 0 must have a real type, to be of one type with the others."""
        return False

    # Fields and derivatives, which carry no bound.

    @property
    def has_real_answers(self) -> bool:
        return self.is_transient or not self.shifts().imag.any()

    def terms(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Shifts s, and points × shifts weights w, such that Σ w·F(s) is the answer with sᵒʳᵈᵉʳ·F(s) in place of F."""
        return self.shifts(), np.diag(self.shifts() ** order)

    def field_coordinates(self, solve: Callable[[complex], np.ndarray]) -> np.ndarray:
        """The fields in a run's basis, points × basis × ports. `solve` gives (A + sM)⁻¹B in that basis."""
        return self.summed_solutions(solve, order=0)

    def summed_solutions(self, solve: Callable[[complex], np.ndarray], order: int) -> np.ndarray:
        """The sums of `terms(order)`, with solutions in place of F."""
        if not self.is_transient:
            solutions = np.array([solve(shift) * shift**order for shift in self.shifts()])
            return solutions.real if self.has_real_answers else solutions
        shifts, weights = self.terms(order)
        sums = np.zeros((len(weights), *solve(1.0).shape))
        for shift, column in zip(shifts, weights.T, strict=True):
            uses_shift = column != 0
            sums[uses_shift] += (column[uses_shift, None, None] * solve(shift)).real
        return sums


@dataclass(frozen=True)
class Shifts(Query):
    """F(s) itself."""

    noun = "shift"
    plural = "shifts"

    def shifts(self) -> np.ndarray:
        return self.points.astype(complex) + self.lowest

    def answer(self, resolvents: Enclosure) -> Enclosure:
        return replace(
            resolvents,
            centre=self.real_at_real_shifts(resolvents.centre),
            gauss=self.real_at_real_shifts(resolvents.gauss),
            radau=self.real_at_real_shifts(resolvents.radau),
        )

    def real_at_real_shifts(self, matrices: np.ndarray) -> np.ndarray:
        """The bound evaluates a real shift a little off the axis. This drops the imaginary part that that leaves."""
        if np.iscomplexobj(self.points):
            return np.where((self.points.imag == 0)[:, None, None], matrices.real, matrices)
        return matrices.real.copy()

    @property
    def has_real_answers_at_zero(self) -> bool:
        return not np.iscomplexobj(self.points)


@dataclass(frozen=True)
class Frequencies(Query):
    """F(2πif) at frequencies f in Hz."""

    noun = "frequency"
    plural = "frequencies"

    def shifts(self) -> np.ndarray:
        return 2j * np.pi * self.points + self.lowest

    def answer(self, resolvents: Enclosure) -> Enclosure:
        return resolvents


@dataclass(frozen=True)
class Times(Query):
    """Bᵀexp(−tA)B, by the trapezoidal rule on a contour. docs/method.md, "Times", derives the bound."""

    sizes: tuple[int, ...] = field(default=contour.SIZES, kw_only=True)
    """Of the rules to try, with the finest last. Each time takes the one with the least bound."""
    noun = "time"
    plural = "times"
    is_transient = True

    def derivative_orders(self, ports: int) -> np.ndarray:
        """How often each entry is differentiated in time, from −1 to 1. It broadcasts to the shape of F."""
        return np.zeros((1, 1), int)

    def shifts(self) -> np.ndarray:
        """For each time: 1/t, which bounds the rules' own error, and then the nodes of each rule."""
        nodes = np.concatenate([[1], *(contour.rule(size)[0] for size in self.sizes)])
        return (nodes / self.points[:, None]).ravel()

    def answer(self, resolvents: Enclosure) -> Enclosure:
        ports = resolvents.centre.shape[2]
        orders = self.derivative_orders(ports)
        time_factors = self.points[:, None, None] ** (-1.0 - orders)
        places = np.arange(len(resolvents.radius)).reshape(len(self.points), -1)
        roots = np.sqrt(resolvents.diagonal_bound[places[:, 0]])  # of the diagonal of F(1/t)
        trials = []
        first = 1
        for size in self.sizes:
            nodes, weights = contour.rule(size)
            on_contour = resolvents[places[:, first : first + len(nodes)].ravel()]
            first += len(nodes)
            trial = on_contour.summed(weights[:, None, None] * nodes[:, None, None] ** orders * time_factors[:, None])
            defects = np.array([contour.defect(size, order) for order in (-1, 0, 1)])[orders + 1]
            rule_error = defects * time_factors * roots[:, :, None] * roots[:, None, :ports]
            trials.append(trial.with_rule_error(rule_error))
        best = best_of(trials)
        return self._with_growth(best) if self.lowest else best

    def check(self) -> None:
        latest = self.points.max(initial=0)
        if -self.lowest * latest > LARGEST_EXPONENT:
            raise InputError(
                f"at t = {latest:g} the exponential may reach exp({-latest * self.lowest:.0f}), which overflows"
            )

    def typical_shifts(self) -> np.ndarray:
        return TYPICAL_FOR_A_TIME / self.points

    def is_singular(self) -> np.ndarray:
        return self.points == 0

    @property
    def needs_initial_value(self) -> bool:
        return bool(self.is_singular().any())

    def at_singular_points(self, limits: Limits) -> Enclosure:
        """An integral over time is zero at t = 0."""
        if limits.initial is None:
            raise InputError("t = 0 gives BᵀM⁻¹B, which needs a mass that is well conditioned, and a file of format 2")
        ports = limits.initial.centre.shape[2]
        self.check_singular_points(ports)
        return limits.initial.scaled(np.where(self.derivative_orders(ports) == 0, 1.0, 0.0))

    def terms(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """By the finest rule."""
        nodes, weights = contour.rule(contour.SIZES[-1])
        times = self.points[:, None]
        shifts = nodes / times
        by_time = weights / times * shifts**order * np.exp(-self.lowest * times)
        return shifts.ravel(), scipy.linalg.block_diag(*by_time)

    def _with_growth(self, answer: Enclosure) -> Enclosure:
        """From exp(−t(A − lowest)) to exp(−tA), with the rounding error of that factor."""
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = answer.scaled(np.exp(-self.lowest * self.points)[:, None, None])
            factor_error = EPS * (2 + np.abs(self.lowest) * self.points)[:, None, None] * np.abs(scaled.centre)
        rounding = np.nan_to_num(scaled.entry_rounding + factor_error, nan=np.inf, posinf=np.inf)
        return replace(scaled, entry_rounding=rounding + np.finfo(float).tiny)  # The last term covers underflow.


def nearest_poles(shifts: np.ndarray, poles: Sequence[float]) -> np.ndarray:
    """For each shift, the index of the pole that is nearest to it on a logarithmic scale."""
    return np.abs(np.log(np.abs(shifts))[:, None] - np.log(poles)).argmin(axis=1)


def no_response_at_zero(lowest: float) -> str:
    """The message for s = 0 where the lower eigenvalue bound is not positive."""
    if lowest < 0:
        state = "may have negative eigenvalues"
        advice = "If A is negative definite, as in x′ = Ax, negate it (--negate). "
    else:
        state = "is not known to be regular"
        advice = ""
    return (
        f"A {state}, so s = 0 may be a pole of the response: shifts must be off (-inf, {_negated(lowest):.3g}]. "
        f"{advice}Give a positive lowest if you know one"
    )


def _negated(number: float) -> float:
    """Without a −0 to print."""
    return -number + 0.0
