"""The reduced model: everything that can be computed from T_m, with no further use of A."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.errors import InputError
from blockquad.quadrature import spectrum
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import StieltjesFunction
from blockquad.quadrature.queries import Frequencies, Query, Shifts, Times, checked_points
from blockquad.quadrature.recurrence import Recurrence
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.response import Estimate, Response
from blockquad.storage import export, result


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

        found = reduction.stieltjes(phi) if isinstance(phi, StieltjesFunction) else None
        if isinstance(found, Enclosure):
            return self._response(found, anti_gauss)
        reason = found or "no bound is known for an arbitrary function"
        gauss, rule = reduction.gauss().apply(phi)[None], reduction.radau()
        radau = gauss * np.nan if rule is None else rule.apply(phi)[None]
        unknown = np.full(gauss.shape, np.inf)
        enclosure = Enclosure(gauss, gauss, radau, unknown[:, 0, 0], unknown, unknown, unknown[:, :, 0])
        return replace(self._response(enclosure, anti_gauss), reason=reason)

    def frequency_response(self, frequencies: ArrayLike) -> Estimate:
        """F(2πif) at frequencies in Hz; of a Maxwell problem, H in A/m and E in V/m per unit source, for exp(+iωt)."""
        points = checked_points(frequencies, "frequencies", real=True)
        return self._reduction.estimate(self._reduction.answer(Frequencies(points, self._reduction.medium)))

    def transient(self, times: ArrayLike, waveform: str = "impulse") -> Estimate:
        """Of a Maxwell problem, the fields in SI at times in seconds after an "impulse", a switch "on" or "off".

        Of any other, the impulse response, which is that of `exp`.
        """
        points = checked_points(times, "times", real=True)
        return self._reduction.estimate(self._reduction.answer(Times(points, self._reduction.medium, waveform)))

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """γ and γ̂ of the paper's S-fraction, each m×p×p. They do not exist after deflation."""
        return self._reduction.stieltjes_parameters()

    def truncated(self, steps: int) -> Model:
        """The model as it was after this many steps."""
        if not isinstance(steps, Integral) or not min(1, self.steps) <= steps <= self.steps:
            raise InputError(f"the model has {self.steps} steps, so it cannot be truncated to {steps!r}")
        info = self.info if steps == self.steps else self.info | {"converged": False, "stopped": "steps"}
        return Model(self._reduction.truncated(int(steps)), self.names, info)

    def corrected(self, threshold: float) -> Model:
        """The model with T's eigenvalues below `threshold` raised to it. If any was, its errors are inf."""
        if not isinstance(threshold, Real) or not 0 <= threshold < np.inf:
            raise InputError(f"the threshold must be a number from 0 up, not {threshold!r}")
        if not isinstance(self._reduction, Recurrence) or self._reduction.shape.poles:
            raise InputError("the spectral correction applies to a run without a pole")
        tridiagonal = spectrum.corrected(self._reduction.tridiagonal, threshold)
        if tridiagonal is self._reduction.tridiagonal:
            return self
        reason = "the spectral correction has changed T, so it is no longer a projection of A"
        return Model(
            Recurrence(tridiagonal, medium=self._reduction.medium, unbounded=reason),
            self.names,
            self.info | {"converged": False},
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file that `load` reads. An older file at the path stays whole until the new one is."""
        result.write(record_of(self), path)

    def export(self, path: str | os.PathLike[str], *, form: str = "state-space") -> dict[str, np.ndarray]:
        """Write the Gauss rule to a .npz or .mat file, as "state-space", "poles" or "stieltjes". Returns the arrays."""
        export.format_of(path)
        arrays = export.arrays_of(record_of(self), form)
        export.write(path, arrays)
        return arrays

    def _response_to(self, query: Query, function: Callable[[Any, np.ndarray], np.ndarray]) -> Response:
        enclosure, ordinary = self._reduction.answer(query), ~query.is_special()

        def anti_gauss() -> np.ndarray:
            rule, part = enclosure.gauss.copy(), query.subset(ordinary)
            if ordinary.any():
                found = self._reduction.anti_gauss([partial(function, point) for point in part.points], part)
                rule[ordinary] = part.plain(found) if isinstance(part, Shifts) else found
            return rule

        return self._response(enclosure, anti_gauss)

    def _response(self, enclosure: Enclosure, anti_gauss: Callable[[], np.ndarray]) -> Response:
        estimate = self._reduction.estimate(enclosure)
        rules = (enclosure.gauss, enclosure.radau, anti_gauss if self.steps > 1 else enclosure.gauss.copy)
        return Response(estimate.value, estimate.error, estimate.entry_error, estimate.reason, *rules)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or a run wrote. This starts neither MPI nor PETSc."""
    record = result.read(path)
    return Model(record.reduction, record.names, record.info)


def reduction_of(model: Model) -> Reduction:
    """The inside of a model, for the layers above. It is no part of the public interface."""
    return model._reduction


def record_of(model: Model) -> result.Record:
    return result.Record(model._reduction, model.names, model.info)


def _resolvent(shift: complex, nodes: np.ndarray) -> np.ndarray:
    return 1 / (nodes + shift)


def _decay(time: float, nodes: np.ndarray) -> np.ndarray:
    return np.exp(-time * nodes)
