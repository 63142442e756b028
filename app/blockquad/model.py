"""The reduced model: everything that can be computed from T_m, with no further use of A."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blockquad.em.earth.earth import Earth
from blockquad.em.interop.dataset import dataset
from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.responses.request import Request
from blockquad.em.sensitivity.maps import Maps
from blockquad.em.survey.ports import from_description
from blockquad.em.survey.primary import PRIMARY_ERROR, reference_field
from blockquad.em.survey.waveform import Waveform
from blockquad.errors import AccuracyWarning, InputError, nearest
from blockquad.quadrature import spectrum
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import StieltjesFunction
from blockquad.quadrature.groups import LEFT_OUT
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.queries import Query, Shifts, Times, checked_points
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.response import Estimate, Response, norms
from blockquad.storage import export, result


class _Unstated(str):
    """A default that can be told from the same word given on purpose."""


_IMPULSE = _Unstated("impulse")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The response between the ports, for all shifts and times. `reduce` and `load` make one.

    No method is collective. Every bound rests on `info["lowest"]`; `info["semidefinite"]` says if that is proved.
    """

    _reduction: Reduction
    names: tuple[str, ...]
    """Of the ports, then of the passive receivers."""
    info: dict[str, Any] = field(default_factory=dict)
    """Facts of the run; docs/python.md lists them."""
    _earth: Earth | None = None
    _find_static: Callable[[Model], UnitConversion] | None = None
    """For a question that needs the static field, should the run not have found it."""
    _maps: Maps | None = None

    def __repr__(self) -> str:
        return f"<Model of {self._reduction.shape.ports} ports, n = {self._reduction.shape.size:,}, {self.steps} steps>"

    @property
    def steps(self) -> int:
        """m, the number of block Lanczos steps."""
        return self._reduction.shape.steps

    @property
    def converged(self) -> bool:
        """Whether the run met its tolerance at every shift and time that it was given."""
        return bool(self.info.get("converged"))

    def resolvent(self, shifts: ArrayLike) -> Response:
        """Bᵀ(A + sM)⁻¹B at real or complex shifts s off (−∞, −lowest], and at 0 where that is known."""
        query = Shifts(checked_points(shifts, "shifts", real=False), lowest=self._reduction.lowest)
        return self._response_to(query, _resolvent)

    def exp(self, times: ArrayLike) -> Response:
        """Bᵀexp(−tA)B at times t ≥ 0; with a mass, Bᵀexp(−tM⁻¹A)M⁻¹B."""
        return self._response_to(Times(checked_points(times, "times", real=True)), _decay)

    def function(self, phi: Callable[[np.ndarray], np.ndarray]) -> Response:
        """Bᵀφ(A)B, as a response at one point, for a function of an array of eigenvalues.

        `InversePower` and `LogRatio` get two-sided bounds. Any other callable gets the Gauss rule, and the error inf.
        """
        if not callable(phi):
            raise InputError(f"phi must be a function of the eigenvalues, such as InversePower(0.5, 1), not {phi!r}")
        reduction = self._reduction

        def anti_gauss() -> np.ndarray:
            return reduction.anti_gauss([phi])

        def ask(whom: Reduction) -> Enclosure | str:
            if isinstance(phi, StieltjesFunction):
                return whom.stieltjes(phi)
            return "no bound is known for an arbitrary function"

        if isinstance(found := ask(reduction), Enclosure):
            return self._response(found, anti_gauss, ask)
        gauss, rule = reduction.gauss().apply(phi)[None], reduction.radau()
        radau = gauss * np.nan if rule is None else rule.apply(phi)[None]
        unknown = np.full(gauss.shape, np.inf)
        enclosure = Enclosure(gauss, gauss, radau, unknown[:, 0, 0], unknown, unknown, unknown[:, :, 0])
        return replace(self._response(enclosure, anti_gauss, ask), reason=found)

    def frequency_response(self, frequencies: ArrayLike, *, secondary: bool | None = None) -> Estimate:
        """F(2πif) at frequencies in Hz; of a Maxwell problem, H in A/m and E in V/m, for exp(+iωt).

        `secondary` takes those of free space from the magnetic couplings. By default it is as in the run.
        """
        return self._estimate("frequency", Request(frequencies=frequencies, secondary=self._is_secondary(secondary)))

    def transient(
        self,
        times: ArrayLike,
        waveform: str | Waveform = _IMPULSE,
        *,
        derivative: bool = False,
        secondary: bool | None = None,
    ) -> Estimate:
        """Of a Maxwell problem, the fields in SI for an "impulse", a switch "on" or "off", or a `Waveform`.

        `times` are in seconds, or k×2 for the means over gates. `derivative` gives the rates of the fields, and
        `secondary` is as for `frequency_response`. Of any other problem, the impulse response, which is that of `exp`.
        With no waveform it gives the impulse response, and warns if the run had another waveform.
        """
        if waveform is _IMPULSE:
            warn_of_impulse(self, derivative, "pass the waveform", stacklevel=3)
        secondary = self._is_secondary(secondary)
        return self._estimate(
            "time", Request(times=times, waveform=waveform, derivative=derivative, secondary=secondary)
        )

    def ppm(self, frequencies: ArrayLike) -> Estimate:
        """Secondary magnetic couplings in millionths of their true free-space field: in-phase plus i times quadrature.

        Null-coupled coils, such as perpendicular ones, have none, and are relative to that of coplanar coils.
        Entries with an electric port, and those of coils that touch, are NaN.
        """
        return _in_ppm(self, self.frequency_response(frequencies, secondary=True))

    def to_xarray(
        self,
        *,
        shifts: ArrayLike | None = None,
        times: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        waveform: str | Waveform | None = None,
        derivative: bool | None = None,
        secondary: bool | None = None,
    ) -> Any:
        """An xarray Dataset with `value` and `error`, at one kind of point. What is not given is as in the run."""
        asked = Request.recorded(self.info).changed(
            shifts=shifts,
            times=times,
            frequencies=frequencies,
            waveform=waveform,
            derivative=derivative,
            secondary=secondary,
        )
        if len(found := answers(self, asked)) != 1:
            raise InputError("a Dataset holds one kind of point; give one of shifts, times and frequencies")
        [(query, estimate, ppm)] = found
        warn_of_missing_couplings(self, estimate, stacklevel=3)
        estimates = {"value": estimate} | ({} if ppm is None else {"ppm": ppm})
        facts = {"steps": self.steps, "converged": int(self.converged), "secondary": int(asked.secondary)}
        return dataset(query, estimates, self.names, ports_of(self), facts)

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """γ and γ̂ of the paper's S-fraction, each m×p×p. They do not exist after deflation."""
        return self._reduction.stieltjes_parameters()

    def truncated(self, steps: int) -> Model:
        """The model as it was after this many steps."""
        if not isinstance(steps, Integral) or not min(1, self.steps) <= steps <= self.steps:
            raise InputError(f"the model has {self.steps} steps, so it cannot be truncated to {steps!r}")
        info = self.info if steps == self.steps else self.info | {"converged": False, "stopped": "steps"}
        return replace(self, _reduction=self._reduction.truncated(int(steps)), info=info)

    def corrected(self, threshold: float) -> Model:
        """The model with T's eigenvalues below `threshold` raised to it. If any was, its errors are inf."""
        if not isinstance(threshold, Real) or not 0 <= threshold < np.inf:
            raise InputError(f"the threshold must be a number from 0 up, not {threshold!r}")
        if not isinstance(self._reduction, LanczosReduction) or self._reduction.shape.poles:
            raise InputError("the spectral correction applies to a run without a pole")
        tridiagonal = spectrum.corrected(self._reduction.tridiagonal, threshold)
        if tridiagonal is self._reduction.tridiagonal:
            return self
        reason = "the spectral correction has changed T, so it is no longer a projection of A"
        reduction = LanczosReduction(tridiagonal, medium=self._reduction.medium, unbounded=reason)
        return replace(self, _reduction=reduction, info=self.info | {"converged": False})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file that `load` reads. An older file at the path stays whole until the new one is."""
        result.write(record_of(self), path)

    def export(self, path: str | os.PathLike[str], *, form: str = "state-space") -> dict[str, np.ndarray]:
        """Write the Gauss rule to a .npz or .mat file, as "state-space", "poles" or "stieltjes". Returns the arrays."""
        export.format_of(path)
        arrays = export.arrays_of(record_of(self), form)
        export.write(path, arrays)
        return arrays

    def _is_secondary(self, asked: bool | None) -> bool:
        return self.info.get("secondary", False) if asked is None else asked

    def _estimate(self, noun: str, asked: Request) -> Estimate:
        for query in queries_of(self, asked):
            estimate = self._reduction.estimate(self._reduction.answer(query))
            self._warn_of(estimate, stacklevel=4)
            return estimate
        raise InputError(f"give at least one {noun}")

    def _warn_of(self, estimate: Estimate, *, stacklevel: int) -> None:
        """Of whatever the numbers alone would not tell."""
        if self._reduction.caveat:
            warnings.warn(self._reduction.caveat, AccuracyWarning, stacklevel=stacklevel)
        warn_of_missing_couplings(self, estimate, stacklevel=stacklevel + 1)

    def _response_to(self, query: Query, function: Callable[[Any, np.ndarray], np.ndarray]) -> Response:
        enclosure, ordinary = self._reduction.answer(query), ~query.is_singular()

        def anti_gauss() -> np.ndarray:
            rule, part = enclosure.gauss.copy(), query.subset(ordinary)
            if ordinary.any():
                found = self._reduction.anti_gauss([partial(function, point) for point in part.points], part)
                rule[ordinary] = part.plain(found) if isinstance(part, Shifts) else found
            return rule

        return self._response(enclosure, anti_gauss, lambda twin: twin.answer(query))

    def _response(
        self, enclosure: Enclosure, anti_gauss: Callable[[], np.ndarray], ask: Callable[[Reduction], Enclosure | str]
    ) -> Response:
        """`ask` puts the same question to another reduction."""

        def tail() -> np.ndarray:
            found = (twin := self._reduction.with_tail()) and ask(twin)
            return found.radau if isinstance(found, Enclosure) else enclosure.centre

        estimate = self._reduction.estimate(enclosure)
        self._warn_of(estimate, stacklevel=5)
        rules = (enclosure.gauss, enclosure.radau, anti_gauss if self.steps > 1 else enclosure.gauss.copy, tail)
        return Response(estimate.value, estimate.error, estimate.entry_error, estimate.reason, *rules)


def warn_of_impulse(model: Model, derivative: bool, remedy: str, *, stacklevel: int) -> None:
    """For a caller who gets the impulse response by default, after a run for something else."""
    run = Request.recorded(model.info)
    is_step_on = run.waveform in (None, "impulse", "on")
    if is_step_on and (run.rates == 1 + derivative or (derivative and run.rates == 1)):
        return
    name = "a Waveform" if isinstance(run.waveform, Waveform) else f'the waveform "{run.waveform or "impulse"}"'
    warnings.warn(
        f"this is the impulse response, but the run had {name}{' and its derivative' if run.derivative else ''}; "
        f"{remedy} that you mean",
        AccuracyWarning,
        stacklevel=stacklevel,
    )


def warn_of_missing_couplings(model: Model, estimate: Estimate, *, stacklevel: int) -> None:
    """Unless the caller has chosen to leave them out."""
    is_partial = model.info.get("couplings", "all") != "all"
    if is_partial and model.info.get("couplings_chosen_by") != "caller" and np.isnan(estimate.value).any():
        warnings.warn(
            f'{LEFT_OUT}, and couplings = "{model.info["couplings"]}" leaves them out with no warning',
            AccuracyWarning,
            stacklevel=stacklevel,
        )


def reduction_of(model: Model) -> Reduction:
    """The inside of a model, for the layers above. It is no part of the public interface."""
    return model._reduction


def record_of(model: Model) -> result.Record:
    return result.Record(model._reduction, model.names, model.info, model._earth, model._maps)


def place_of(given: int | str, names: Sequence[str], role: str) -> int:
    """Of a name, or an index."""
    if isinstance(given, Integral) and -len(names) <= given < len(names):
        return int(given) % len(names)
    if given not in names:
        raise InputError(f"there is no {role} {given!r}; {nearest(str(given), names)}")
    return names.index(given)


def entries_named(items: Sequence[Any], names: Sequence[str], ports: int) -> list[tuple[int, int]]:
    """Rows and columns, from pairs of a receiver's and a source's name or from texts "RECEIVER:SOURCE"."""
    found = []
    for item in items:
        splits: list[Any] = [item]
        if isinstance(item, str):  # A name may itself hold colons.
            splits = [(item[:at].strip(), item[at + 1 :].strip()) for at, letter in enumerate(item) if letter == ":"]
        if not splits or np.shape(splits[0]) != (2,):
            raise InputError(f"entries are RECEIVER:SOURCE pairs such as {names[-1]}:{names[0]}, not {item!r}")
        receiver, source = next((pair for pair in splits if pair[0] in names and pair[1] in names[:ports]), splits[0])
        found.append((place_of(str(receiver), names, "receiver"), place_of(str(source), names[:ports], "source")))
    return found


def ports_of(model: Model) -> list[Any]:
    """The ports and receivers of a grid as the run placed them; none for a matrix, or from an older file."""
    return [from_description(*one) for one in zip(model.info.get("geometry") or (), model.names, strict=False)]


def queries_of(model: Model, asked: Request) -> list[Query]:
    """The model gets its static field here if they need it, and keeps it."""
    medium = model._reduction.medium
    needs_static = any(query.needs_static for query in asked.queries(medium))
    if needs_static and medium is not None and medium.static is None and model._find_static is not None:
        object.__setattr__(model, "_reduction", replace(model._reduction, medium=model._find_static(model)))
        object.__setattr__(model, "_earth", None)
    return asked.queries(model._reduction.medium)


class Answer(NamedTuple):
    query: Query
    estimate: Estimate
    ppm: Estimate | None
    """Of secondary fields at frequencies."""


def answers(model: Model, asked: Request) -> list[Answer]:
    """One for each kind of point."""
    if model._reduction.caveat:
        warnings.warn(model._reduction.caveat, AccuracyWarning, stacklevel=3)
    found = []
    for query in queries_of(model, asked):
        estimate = model._reduction.estimate(model._reduction.answer(query))
        has_ppm = asked.secondary and query.noun == "frequency" and model.info.get("geometry")
        found.append(Answer(query, estimate, _in_ppm(model, estimate) if has_ppm else None))
    return found


def _in_ppm(model: Model, secondary: Estimate) -> Estimate:
    if not (ports := ports_of(model)):
        raise InputError("ppm needs the positions of the coils, which this file does not hold; run again")
    are_coils = np.array([port.kind == "magnetic" for port in ports])
    scale, count = np.full(secondary.value.shape[1:], np.nan), secondary.value.shape[2]
    for row, column in np.argwhere(np.outer(are_coils, are_coils[:count]) & ~np.isnan(secondary.value[0])):
        scale[row, column] = 1e6 / reference_field(ports[row], ports[column])
    value = secondary.value * scale
    errors = secondary.entry_error * np.abs(scale) + PRIMARY_ERROR * np.abs(value)
    whole = norms(errors)
    reason = secondary.reason or "the entries that are NaN have no primary field" * bool(np.isnan(scale).any())
    return Estimate(value, whole, np.where(np.isnan(scale), np.inf, errors), reason)


def _resolvent(shift: complex, nodes: np.ndarray) -> np.ndarray:
    return 1 / (nodes + shift)


def _decay(time: float, nodes: np.ndarray) -> np.ndarray:
    return np.exp(-time * nodes)
