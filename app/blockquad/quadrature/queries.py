"""The questions that a model answers. Each names the shifts that it needs, and builds its answer from F at those."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from blockquad.em.responses.conversion import UnitConversion
from blockquad.errors import InputError
from blockquad.quadrature import contour
from blockquad.quadrature.enclosure import Enclosure, best_of
from blockquad.quadrature.tridiagonal import EPS

WAVEFORMS = ("impulse", "on", "off")
KINDS = {"shifts": "shift", "frequencies": "frequency", "times": "time"}


def checked_points(values: ArrayLike, name: str, *, real: bool, signed: bool = False) -> np.ndarray:
    """The values as a flat array, which is real if all of them are. Real ones must be `signed` to be negative."""
    try:
        points = np.array(values, complex)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r}") from None
    if points.ndim > 1:
        raise InputError(f"{name} must be a flat list, not an array of shape {points.shape}")
    points = points.reshape(-1)
    bad = ~np.isfinite(points) | (real & ((points.imag != 0) | ((points.real < 0) & (not signed))))
    if bad.any():
        found = points[bad][0]
        wanted = "finite, and positive or 0" if real else "finite and off (-inf, 0), where the response has its poles"
        wanted = "finite and real" if signed else wanted
        raise InputError(f"{name} must be {wanted}, but one is {found if found.imag else found.real:g}")
    extreme = ((np.abs(points) < 1e-80) & (points != 0)) | (np.abs(points) > 1e80)
    if extreme.any():
        raise InputError(f"{name} must lie between 1e-80 and 1e80 in size, but one is {abs(points[extreme][0]):g}")
    return points if points.imag.any() else points.real.copy()


def spelled(point: complex, *, digits: int | None = None) -> str:
    """As the flags take it, such as 0.05, 0.1i or -1+2i; exact unless `digits` is given."""

    def number(value: float) -> str:
        return f"{value:.{digits}g}" if digits else repr(float(value)).removesuffix(".0")

    if point.imag == 0:
        return number(point.real)
    imaginary = number(point.imag) + "i"
    return imaginary if point.real == 0 else number(point.real) + ("+" if point.imag > 0 else "") + imaginary


def nearest(shifts: np.ndarray, poles: Sequence[float]) -> np.ndarray:
    """For each shift, the index of the pole that is nearest in the logarithm."""
    return np.abs(np.log(np.abs(shifts))[:, None] - np.log(poles)).argmin(axis=1)


class Share(NamedTuple):
    """What one of several poles answers of a query."""

    pole: int
    places: np.ndarray
    query: Query


@dataclass(frozen=True)
class Query(ABC):
    points: np.ndarray
    medium: UnitConversion | None = None
    """With one, the answers are fields in SI."""
    lowest: float = field(default=0.0, kw_only=True)
    """A has no eigenvalue below this. `shifts` are those of A − lowest·M, which is semidefinite."""
    noun: ClassVar[str]
    plural: ClassVar[str]

    @abstractmethod
    def shifts(self) -> np.ndarray: ...

    @abstractmethod
    def answer(self, resolvents: Enclosure) -> Enclosure:
        """One matrix a point, from F at `shifts()`."""

    def typical_shifts(self) -> np.ndarray:
        """For each point, one shift that is about as hard as it is."""
        return self.shifts()

    def terms(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Shifts, and the k × shifts weights with which the resolvents sum to the answers, times s to that order."""
        return self.shifts(), np.diag(self.shifts() ** order)

    def scales(self) -> np.ndarray:
        """Typical shifts that between them span all that it needs."""
        return self.typical_shifts()

    def shares(self, poles: Sequence[float]) -> list[Share]:
        homes = nearest(self.typical_shifts(), poles)
        places = {index: np.flatnonzero(homes == index) for index in np.unique(homes).tolist()}
        return [Share(index, at, self.subset(at)) for index, at in places.items()]

    def assembled(self, parts: Sequence[Enclosure], places: Sequence[np.ndarray]) -> Enclosure:
        """The answer, from those to its `shares`."""
        return Enclosure.joined(parts, places)

    @property
    def steady(self) -> float:
        """The current that has flowed for ever before a transient."""
        return 0.0

    @property
    def needs_static(self) -> bool:
        return bool(self.steady)

    @property
    def is_transient(self) -> bool:
        return self.noun == "time"

    def is_singular(self) -> np.ndarray:
        """Which points no quadrature reaches: t = 0, and s = 0 on an A that may be singular."""
        return (self.points == 0) & (self.lowest <= 0)

    def check(self) -> None:
        """Refuse a point that may lie in the spectrum."""
        shifts = self.subset(~self.is_singular()).shifts()
        for shift in shifts[(shifts.imag == 0) & (shifts.real <= 0)][:1].real:
            edge = -self.lowest + 0.0
            advice = "" if self.lowest else '; lowest = "auto" may prove the spectrum to start later'
            raise InputError(
                f"shifts must be off (-inf, {edge:.6g}], where the response may have poles, but one is "
                f"{shift - self.lowest:.6g}{advice}"
            )

    def subset(self, which: np.ndarray) -> Query:
        return replace(self, points=self.points[which])


@dataclass(frozen=True)
class Shifts(Query):
    noun, plural = "shift", "shifts"

    def shifts(self) -> np.ndarray:
        return self.points.astype(complex) + self.lowest

    def answer(self, resolvents: Enclosure) -> Enclosure:
        rules = {name: self.plain(getattr(resolvents, name)) for name in ("centre", "gauss", "radau")}
        return replace(resolvents, **rules)

    def plain(self, matrices: np.ndarray) -> np.ndarray:
        """Without the complex step's trace at the real shifts."""
        if np.iscomplexobj(self.points):
            return np.where((self.points.imag == 0)[:, None, None], matrices.real, matrices)
        return matrices.real.copy()


@dataclass(frozen=True)
class Frequencies(Query):
    """Fields in SI at frequencies in Hz, for a time factor exp(+iωt); without a `medium`, F(2πif)."""

    is_secondary: bool = False
    noun, plural = "frequency", "frequencies"

    @property
    def needs_static(self) -> bool:
        return self.medium is not None and (self.is_secondary or not self.points.all())

    def shifts(self) -> np.ndarray:
        return 2j * np.pi * self.points + self.lowest

    def answer(self, resolvents: Enclosure) -> Enclosure:
        if self.medium is None:
            return resolvents
        rates = np.where(self.medium.receives_e(resolvents.centre.shape[2]), self.shifts()[:, None, None], 1)
        return self.medium.fields(resolvents.scaled(rates), primary=float(self.is_secondary))


@dataclass(frozen=True)
class Times(Query):
    """Bᵀexp(−tA)B, or with a `medium` the fields in SI that follow an impulse, a switch-on or a switch-off."""

    waveform: str = "impulse"
    sizes: tuple[int, ...] = contour.SIZES
    """Of the rules to try, with the finest last."""
    noun, plural = "time", "times"

    def __post_init__(self) -> None:
        if self.waveform != "impulse" and self.medium is None:
            raise InputError(f"the waveform {self.waveform!r} needs a Maxwell problem")

    @property
    def steady(self) -> float:
        return float(self.waveform == "off")

    @property
    def rates(self) -> int:
        """How often the fields are differentiated in time."""
        return int(self.waveform == "impulse")

    def shifts(self) -> np.ndarray:
        nodes = np.concatenate([[1], *(contour.rule(size)[0] for size in self.sizes)])
        return (nodes / self.points[:, None]).ravel()

    def typical_shifts(self) -> np.ndarray:
        return 5j / self.points

    def is_singular(self) -> np.ndarray:
        return self.points == 0

    def check(self) -> None:
        if (time := self.points.max(initial=0)) * -self.lowest > 690:
            raise InputError(
                f"at t = {time:g} the exponential may reach exp({-time * self.lowest:.0f}), which overflows"
            )

    def check_at_once(self, ports: int) -> None:
        if self._orders(ports).max() > 0:
            raise InputError(
                'at t = 0 an impulse gives an infinite electric field; the waveforms "on" and "off" do not'
            )

    def at_once(self, initial: Enclosure) -> Enclosure:
        """The limit t → 0, from BᵀM⁻¹B."""
        self.check_at_once(ports := initial.centre.shape[2])
        return self._in_si(initial.scaled((self._orders(ports) == 0) * 1.0))

    def answer(self, resolvents: Enclosure) -> Enclosure:
        count, ports = len(self.points), resolvents.centre.shape[2]
        orders = self._orders(ports)
        places = np.arange(len(resolvents.radius)).reshape(count, -1)
        ceiling = np.sqrt(resolvents.diagonal_bound[places[:, 0]])
        units = self.points[:, None, None] ** (-1.0 - orders)
        trials, first = [], 1
        for size in self.sizes:
            nodes, weights = contour.rule(size)
            on_contour = resolvents[places[:, first : first + len(nodes)].ravel()]
            first += len(nodes)
            trial = on_contour.summed(weights[:, None, None] * nodes[:, None, None] ** orders * units[:, None])
            defects = np.array([contour.defect(size, order) for order in (-1, 0, 1)])[orders + 1]
            missed = defects * units * ceiling[:, :, None] * ceiling[:, None, :ports]
            trials.append(trial.with_missed(missed))
        if not self.lowest:
            return self._in_si(best_of(trials))
        with np.errstate(over="ignore", invalid="ignore"):
            result = best_of(trials).scaled(np.exp(-self.lowest * self.points)[:, None, None])
            slip = EPS * (2 + np.abs(self.lowest) * self.points)[:, None, None] * np.abs(result.centre)
        return replace(
            result,
            entry_rounding=np.nan_to_num(result.entry_rounding + slip, nan=np.inf, posinf=np.inf)
            + np.finfo(float).tiny,
        )

    def terms(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """By the finest rule. The answers are the real parts."""
        nodes, weights = contour.rule(contour.SIZES[-1])
        times, sign = self.points[:, None], -1 if self.waveform == "off" else 1
        weights = sign * weights / times * (nodes / times) ** (order - (self.waveform != "impulse"))
        return (nodes / times).ravel(), scipy.linalg.block_diag(*(weights * np.exp(-self.lowest * times)))

    def _orders(self, ports: int) -> np.ndarray:
        """For each entry, how often exp(−tA) is differentiated in time; −1 is its integral. It broadcasts."""
        rates = np.zeros((1, 1), int) if self.medium is None else self.medium.receives_e(ports).astype(int)
        return rates - (self.waveform != "impulse")

    def _in_si(self, result: Enclosure) -> Enclosure:
        if self.medium is None:
            return result
        return (
            self.medium.fields(result.scaled(np.array(-1.0)), 1.0) if self.needs_static else self.medium.fields(result)
        )
