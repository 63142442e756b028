"""The reduced model: everything that can be computed from T_m, with no further use of A."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.errors import InputError
from blockquad.quadrature import spectrum, stieltjes
from blockquad.quadrature.electromagnetics import Electromagnetics
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import StieltjesFunction
from blockquad.quadrature.node import Ladder, Node
from blockquad.quadrature.queries import Frequencies, Query, Shifts, Times, checked_points
from blockquad.quadrature.resolvent import Sweep, enclose
from blockquad.quadrature.response import Estimate, Response
from blockquad.quadrature.tridiagonal import Tridiagonal


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The response between the ports, for all shifts and times. `reduce` and `load` make one.

    No method is collective. Every bound assumes that A is positive semidefinite.
    """

    _tridiagonal: Tridiagonal
    names: tuple[str, ...]
    """Of the ports, then of the passive receivers."""
    info: dict[str, Any] = field(default_factory=dict)
    """Facts of the run; docs/python.md lists them."""
    _medium: Electromagnetics | None = None
    _unbounded: str = ""
    """Why no bound holds for this model at all."""

    def __repr__(self) -> str:
        return f"<Model of {self._tridiagonal.ports} ports, n = {self._tridiagonal.size:,}, {self.steps} steps>"

    @property
    def steps(self) -> int:
        """m, the number of block Lanczos steps."""
        return len(self._tridiagonal.steps)

    @property
    def converged(self) -> bool:
        """Whether the run met its tolerance at every shift and time that it was given."""
        return bool(self.info.get("converged"))

    def resolvent(self, shifts: ArrayLike) -> Response:
        """Bᵀ(A + sM)⁻¹B at real or complex shifts s off (−∞, 0]."""
        query = Shifts(checked_points(shifts, "shifts", real=False))

        def anti_gauss() -> np.ndarray:
            return query.plain(Sweep(self._tridiagonal, query.shifts(), self._node).anti_gauss(self.steps))

        return self._response(self._answer(query), anti_gauss)

    def exp(self, times: ArrayLike) -> Response:
        """Bᵀexp(−tA)B at times t > 0; with a mass, Bᵀexp(−tM⁻¹A)M⁻¹B."""
        query = Times(checked_points(times, "times", real=True))

        def anti_gauss() -> np.ndarray:
            decays = [lambda nodes, time=time: np.exp(-time * nodes) for time in query.points]
            return spectrum.anti_gauss(self._tridiagonal, decays)

        return self._response(self._answer(query), anti_gauss)

    def function(self, phi: Callable[[np.ndarray], np.ndarray]) -> Response:
        """Bᵀφ(A)B, as a response at one point, for a function of an array of eigenvalues.

        `InversePower` and `LogRatio` get two-sided bounds. Any other callable gets the Gauss rule, and the error inf.
        """
        if not callable(phi):
            raise InputError(f"phi must be a function of the eigenvalues, such as InversePower(0.5, 1), not {phi!r}")
        tridiagonal = self._tridiagonal

        def anti_gauss() -> np.ndarray:
            return spectrum.anti_gauss(tridiagonal, [phi])

        if not isinstance(phi, StieltjesFunction):
            reason = "no bound is known for an arbitrary function"
        elif phi.c == 0:
            reason = "with c = 0 the function is infinite at 0, which may be an eigenvalue"
        elif tridiagonal.pole is not None:
            reason = "a run with a pole does not see the top of the spectrum, which this bound needs"
        else:
            shifts, weights = phi.measure(tridiagonal.norm)
            resolvents = enclose(tridiagonal, shifts.astype(complex), self._node)
            return self._response(phi.answer(resolvents, weights), anti_gauss)
        depth = self._node.depth
        gauss = spectrum.gauss(tridiagonal, semidefinite=depth < np.inf).apply(phi)[None]
        radau = spectrum.radau(tridiagonal, depth).apply(phi)[None] if depth < np.inf else gauss * np.nan
        unknown = np.full(gauss.shape, np.inf)
        enclosure = Enclosure(gauss, gauss, radau, unknown[:, 0, 0], unknown, unknown, unknown[:, :, 0])
        return replace(self._response(enclosure, anti_gauss), reason=reason)

    def frequency_response(self, frequencies: ArrayLike) -> Estimate:
        """F(2πif) at frequencies in Hz; of a Maxwell problem, H in A/m and E in V/m per unit source, for exp(+iωt)."""
        points = checked_points(frequencies, "frequencies", real=True)
        return self._estimate(self._answer(Frequencies(points, self._medium)))

    def transient(self, times: ArrayLike, *, waveform: str = "impulse") -> Estimate:
        """Of a Maxwell problem, the fields in SI at times in seconds after an "impulse", a switch "on" or "off".

        Of any other, the impulse response, which is that of `exp`.
        """
        points = checked_points(times, "times", real=True)
        return self._estimate(self._answer(Times(points, self._medium, waveform)))

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """γ and γ̂ of the paper's S-fraction, each m×p×p. They do not exist after deflation."""
        return stieltjes.parameters(self._tridiagonal)

    def truncated(self, steps: int) -> Model:
        """The model as it was after this many steps."""
        if not isinstance(steps, Integral) or not min(1, self.steps) <= steps <= self.steps:
            raise InputError(f"the model has {self.steps} steps, so it cannot be truncated to {steps!r}")
        info = self.info if steps == self.steps else self.info | {"converged": False, "stopped": "steps"}
        return replace(self, _tridiagonal=self._tridiagonal.truncated(steps), info=info)

    def corrected(self, threshold: float) -> Model:
        """The model with T's eigenvalues below `threshold` raised to it. If any was, its errors are inf."""
        if not isinstance(threshold, Real) or not 0 <= threshold < np.inf:
            raise InputError(f"the threshold must be a number from 0 up, not {threshold!r}")
        tridiagonal = spectrum.corrected(self._tridiagonal, threshold)
        if tridiagonal is self._tridiagonal:
            return self
        reason = "the spectral correction has changed T, so it is no longer a projection of A"
        return replace(self, _tridiagonal=tridiagonal, info=self.info | {"converged": False}, _unbounded=reason)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file that `load` reads. An older file at the path stays whole until the new one is."""
        from blockquad.formats.result import save

        save(self, path)

    @cached_property
    def _node(self) -> Node:
        return Ladder(self._tridiagonal).node()

    def _answer(self, query: Query) -> Enclosure:
        if len(query.points) == 0:
            raise InputError(f"give at least one {query.noun}")
        return query.answer(enclose(self._tridiagonal, query.shifts(), self._node))

    def _history(self, query: Query) -> Iterator[Enclosure]:
        """The answers after 1, 2, … m steps, at the cost of one."""
        sweep = Sweep(self._tridiagonal, query.shifts(), self._node)
        return (query.answer(sweep.after(steps)) for steps in range(1, self.steps + 1))

    def _estimate(self, enclosure: Enclosure) -> Estimate:
        error, entry_error, reason = enclosure.error, enclosure.entry_error, self._unbounded
        if self._node.negative_eigenvalue:
            reason = "A is not positive semidefinite"
        if reason:
            error, entry_error = np.full_like(error, np.inf), np.full_like(entry_error, np.inf)
        elif not np.isfinite(error).all():
            reason = "a shift is too near the spectrum, or a time too long, for rounding to be bounded"
        return Estimate(enclosure.centre, error, entry_error, reason)

    def _response(self, enclosure: Enclosure, anti_gauss: Callable[[], np.ndarray]) -> Response:
        estimate = self._estimate(enclosure)
        rules = (enclosure.gauss, enclosure.radau, anti_gauss if self.steps > 1 else enclosure.gauss.copy)
        return Response(estimate.value, estimate.error, estimate.entry_error, estimate.reason, *rules)
