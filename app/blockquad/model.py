"""The reduced model that users hold: all that can be computed from a run with no further use of A."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blockquad.em.earth.earth import Earth
from blockquad.em.interop.dataset import dataset
from blockquad.em.responses.conversion import UnitConversion, conversion_in
from blockquad.em.responses.ppm import in_ppm
from blockquad.em.responses.queries import FieldsAtFrequencies, MaxwellShifts, needs_dc_field
from blockquad.em.responses.request import Request
from blockquad.em.survey.ports import recorded_ports
from blockquad.em.survey.waveform import Waveform
from blockquad.errors import InputError, warn
from blockquad.problem.dc_field import conversion_with_dc_field
from blockquad.quadrature import spectrum
from blockquad.quadrature.grouped import LEFT_OUT
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.points import checked_points
from blockquad.quadrature.queries import Query, Shifts, Times
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.response import Estimate, Response
from blockquad.quadrature.rules import response_of_function, response_to
from blockquad.storage import export, result
from blockquad.storage.attachments import Attachment
from blockquad.storage.result import Record


class _Unstated(str):
    """A default that can be told from the same word given on purpose."""


_IMPULSE = _Unstated("impulse")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The response between the ports, for all shifts and times. `reduce`, `run` and `load` make one.

    No method is collective. With p ports and q passive receivers, an answer at k points has the shape
    (k, p + q, p), indexed [point, receiver, source].

    Attributes
    ----------
    names : tuple of str
        Of the p ports, then of the q passive receivers.
    info : dict
        The facts of the run, which docs/python.md lists. Every bound rests on the lower eigenvalue bound
        ``info["lowest"]``, and ``info["semidefinite"]`` says whether that is proved or assumed.

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> model = bq.reduce(np.diag([1.0, 2.0, 3.0]), np.ones(3), shifts=[1])
    >>> model
    <Model of 1 ports, n = 3, 3 steps>
    >>> model.converged, model.info["semidefinite"]
    (True, 'proved by diagonal dominance')
    """

    _reduction: Reduction
    names: tuple[str, ...]
    info: dict[str, Any] = field(default_factory=dict)
    _attachments: dict[str, Attachment] = field(default_factory=dict)
    """What the applications keep with it. `add_dc_field` is all that changes them."""

    def __repr__(self) -> str:
        shape = self._reduction.shape
        return f"<Model of {shape.ports} ports, n = {shape.size:,}, {shape.steps} steps>"

    @property
    def steps(self) -> int:
        """The number m of block Lanczos steps."""
        return self._reduction.shape.steps

    @property
    def converged(self) -> bool:
        """Whether the run met its tolerance at every point that it was given."""
        return bool(self.info.get("converged"))

    def resolvent(self, shifts: ArrayLike) -> Response:
        """Evaluate F(s) = Bᵀ(A + sM)⁻¹B, with bounds.

        Parameters
        ----------
        shifts : array_like, shape (k,)
            Real or complex, and off (−∞, −lowest]. 0 is allowed if `lowest` is positive, or if the run had it.

        Returns
        -------
        Response
            Its `value` is real if all the shifts are. The bounds hold at any shift, and are small near the run's.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> model = bq.reduce(np.diag([1.0, 3.0]), np.ones(2), shifts=[1])
        >>> response = model.resolvent([1, 2])
        >>> print(response.value[:, 0, 0].round(6), (response.error < 1e-12).all())
        [0.75     0.533333] True
        """
        kind = Shifts if conversion_of_model(self) is None else MaxwellShifts
        query = kind(checked_points(shifts, "shifts", real=False), lowest=self._reduction.lowest)
        response = response_to(self._reduction, query)
        self._warn_of(response)
        return response

    def exp(self, times: ArrayLike) -> Response:
        """Evaluate Bᵀexp(−tA)B, with bounds. With a mass it is Bᵀexp(−tM⁻¹A)M⁻¹B.

        Parameters
        ----------
        times : array_like, shape (k,)
            From 0 up, in the inverse of the units of A.

        Returns
        -------
        Response

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> model = bq.reduce(np.diag([1.0, 3.0]), np.ones(2), times=[1])
        >>> print(model.exp([0, 1]).value[:, 0, 0].round(6))
        [2.       0.417667]
        """
        response = response_to(self._reduction, Times(checked_points(times, "times", real=True)))
        self._warn_of(response)
        return response

    def function(self, phi: Callable[[np.ndarray], np.ndarray]) -> Response:
        """Evaluate Bᵀφ(A)B for another function φ.

        Parameters
        ----------
        phi : callable
            Takes an array of eigenvalues. `InversePower` and `LogRatio` get bounds. Any other function gets the Gauss
            rule, with the error inf.

        Returns
        -------
        Response
            At one point, so k = 1.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> model = bq.reduce(np.diag([1.0, 4.0]), np.ones(2), shifts=[1])
        >>> print(model.function(bq.InversePower(0.5)).value.round(6), model.function(np.sqrt).error)
        [[[1.5]]] [inf]
        """
        if not callable(phi):
            raise InputError(f"phi must be a function of the eigenvalues, such as InversePower(0.5, 1), not {phi!r}")
        response = response_of_function(self._reduction, phi)
        self._warn_of(response)
        return response

    def frequency_response(self, frequencies: ArrayLike, *, secondary: bool | None = None) -> Estimate:
        """Evaluate the response at frequencies, for the time factor exp(+iωt).

        Parameters
        ----------
        frequencies : array_like, shape (k,)
            In Hz, from 0 up.
        secondary : bool, optional
            Subtract the field of free space from the couplings between coils. By default it is as in the run.

        Returns
        -------
        Estimate
            Complex. Of a Maxwell problem it is H in A/m at magnetic receivers and E in V/m at electric ones. Of any
            other it is F(2πif).

        Examples
        --------
        >>> import blockquad as bq
        >>> earth = bq.Maxwell3D(bq.Grid.padded([16, 16, 16], 10.0, 4), 0.1)
        >>> coils = [bq.MagneticDipole([x, 0, 0], "z") for x in (-25, 25)]
        >>> model = bq.reduce(earth, coils, frequencies=[1e3])
        >>> print(f"{model.frequency_response([1e3]).value[0, 1, 0]:.1e} A/m")
        -1.0e-06+3.9e-08j A/m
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
        """Evaluate the fields of a Maxwell problem in time. Of any other problem this gives the values of `exp`.

        Parameters
        ----------
        times : array_like, shape (k,) or (k, 2)
            In seconds. Pairs are gates [open, close], and give the mean over each.
        waveform : {"impulse", "on", "off"} or Waveform, default "impulse"
            The sources' current. The default is not that of the run, and gets a warning if the run had another.
        derivative : bool, default False
            Give dH/dt and dE/dt.
        secondary : bool, optional
            As for `frequency_response`.

        Returns
        -------
        Estimate
            Real: H in A/m and E in V/m, and per second for an impulse or a derivative.

        Examples
        --------
        >>> import blockquad as bq
        >>> earth = bq.Maxwell3D(bq.Grid.padded([16, 16, 16], 10.0, 4), 0.1)
        >>> coils = [bq.MagneticDipole([x, 0, 0], "z") for x in (-25, 25)]
        >>> model = bq.reduce(earth, coils, times=[1e-4], waveform="off")
        >>> print(f"{model.transient([1e-4], 'off').value[0, 1, 0]:.1e} A/m")
        2.6e-07 A/m
        """
        if waveform is _IMPULSE:
            Request.recorded(self.info).warn_unless_impulse(derivative, "pass the waveform")
        is_secondary = self._is_secondary(secondary)
        request = Request(times=times, waveform=waveform, derivative=derivative, secondary=is_secondary)
        return self._estimate("time", request)

    def ppm(self, frequencies: ArrayLike) -> Estimate:
        """Evaluate the secondary couplings between coils in millionths of their true field in free space.

        Parameters
        ----------
        frequencies : array_like, shape (k,)
            In Hz.

        Returns
        -------
        Estimate
            The in-phase part plus i times the quadrature. Null-coupled coils, such as perpendicular ones, are relative
            to the field of coplanar coils. Entries with an electric port, and those of coils that touch, are NaN.

        Examples
        --------
        >>> import blockquad as bq
        >>> ground = bq.Medium(1e-8, [bq.Layer(0.1, top=0)])
        >>> earth = bq.Maxwell3D(bq.Grid.padded([16, 16, 16], 10.0, 5), ground)
        >>> source, coil = (bq.MagneticDipole([x, 0], "z", height=20) for x in (-5, 5))
        >>> model = bq.reduce(earth, [source], receivers=[coil], frequencies=[2e3], secondary=True)
        >>> print(model.ppm([2e3]).value[0, 1, 0].round(-2))
        (2100+3300j)
        """
        return in_ppm(self.frequency_response(frequencies, secondary=True), ports_of(self))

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
        """Evaluate the model at one kind of point, as labelled arrays. This needs the package xarray.

        Parameters
        ----------
        shifts, times, frequencies : array_like, optional
            One of these. By default the points are those of the run.
        waveform, derivative, secondary : optional
            As for `transient`. By default they are as in the run.

        Returns
        -------
        xarray.Dataset
            With `value`, the entries' bounds as `error`, and any `ppm`; and the ports' names and positions.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> model = bq.reduce(np.diag([1.0, 3.0]), np.ones(2), shifts=[1])
        >>> model.to_xarray(shifts=[1, 2]).value.dims
        ('shift', 'receiver', 'source')
        """
        request = Request.recorded(self.info).changed(
            shifts=shifts,
            times=times,
            frequencies=frequencies,
            waveform=waveform,
            derivative=derivative,
            secondary=secondary,
        )
        by_kind = answers(self, request)
        if len(by_kind) != 1:
            raise InputError("a Dataset holds one kind of point; give one of shifts, times and frequencies")
        query, estimate, ppm = by_kind[0]
        warn_of_missing_couplings(self, estimate)
        estimates = {"value": estimate} if ppm is None else {"value": estimate, "ppm": ppm}
        facts = {"steps": self.steps, "converged": int(self.converged), "secondary": int(request.secondary)}
        return dataset(query, estimates, self.names, ports_of(self), facts)

    def stieltjes_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Compute the parameters of the paper's S-fraction. They do not exist after deflation.

        Returns
        -------
        gamma, gamma_hat : ndarray, shape (m, p, p)
            γ and γ̂: the lengths and the masses of a Stieltjes string.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> gamma, gamma_hat = bq.reduce(np.diag([1.0, 3.0]), np.ones(2), steps=2).stieltjes_parameters()
        >>> print(gamma.sum().round(6))  # F(0)
        1.333333
        """
        return self._reduction.stieltjes_parameters()

    def truncated(self, steps: int) -> Model:
        """Give the model as it was after fewer steps.

        Parameters
        ----------
        steps : int
            From 1 to the model's own.

        Returns
        -------
        Model
            Its bounds hold too, and are larger.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> model = bq.reduce(np.diag([1.0, 2.0, 3.0]), np.ones(3), shifts=[1])
        >>> early = model.truncated(1).resolvent([1])
        >>> print(early.value.round(3), early.error.round(3))
        [[[1.045]]] [0.045]
        """
        if not isinstance(steps, Integral) or not min(1, self.steps) <= steps <= self.steps:
            raise InputError(f"the model has {self.steps} steps, so it cannot be truncated to {steps!r}")
        info = self.info if steps == self.steps else self.info | {"converged": False, "stopped": "steps"}
        return replace(self, _reduction=self._reduction.truncated(int(steps)), info=info)

    def corrected(self, threshold: float) -> Model:
        """Apply the paper's spectral correction, to a model without a pole.

        Parameters
        ----------
        threshold : float
            The eigenvalues of T below this are raised to it.

        Returns
        -------
        Model
            If any eigenvalue was raised, T is no projection of A any more, and the errors are inf.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> model = bq.reduce(np.diag([1.0, 3.0]), np.ones(2), shifts=[1])
        >>> response = model.corrected(2).resolvent([1])
        >>> print(response.value.round(6), response.error)
        [[[0.583333]]] [inf]
        """
        if not isinstance(threshold, Real) or not 0 <= threshold < np.inf:
            raise InputError(f"the threshold must be a number from 0 up, not {threshold!r}")
        if not isinstance(self._reduction, LanczosReduction) or self._reduction.shape.poles:
            raise InputError("the spectral correction applies to a run without a pole")
        tridiagonal = spectrum.corrected(self._reduction.tridiagonal, threshold)
        if tridiagonal is self._reduction.tridiagonal:
            return self
        reason = "the spectral correction has changed T, so it is no longer a projection of A"
        reduction = LanczosReduction(tridiagonal, unbounded=reason)
        return replace(self, _reduction=reduction, info=self.info | {"converged": False})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one HDF5 file, which `load` reads. Call it on one rank.

        Parameters
        ----------
        path : path-like
            An older file there stays whole until the new one is.

        Raises
        ------
        OutputError
            If the file cannot be written.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> bq.reduce(np.diag([1.0, 3.0]), np.ones(2), shifts=[1]).save("model.h5")
        """
        result.write(record_of(self), path)

    def export(self, path: str | os.PathLike[str], *, form: str = "state-space") -> dict[str, np.ndarray]:
        """Write the Gauss rule for other programs. It carries no bound there.

        Parameters
        ----------
        path : path-like
            Ends in .npz for NumPy or in .mat for MATLAB.
        form : {"state-space", "poles", "stieltjes"}
            F(s) = C(sI − A)⁻¹B + D; a sum of residues over s − pole; or the parameters of the S-fraction.

        Returns
        -------
        dict of ndarray
            What was written, by name. docs/plots-and-export.md gives the shapes.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> model = bq.reduce(np.diag([1.0, 3.0]), np.ones(2), shifts=[1])
        >>> print(model.export("model.npz", form="poles")["poles"].round(6))
        [-1. -3.]
        """
        export.format_of(path)
        arrays = exported_arrays(self, form)
        export.write(path, arrays)
        return arrays

    def _is_secondary(self, asked: bool | None) -> bool:
        return self.info.get("secondary", False) if asked is None else asked

    def _estimate(self, noun: str, request: Request) -> Estimate:
        queries = prepared_queries(self, request)
        if not queries:
            raise InputError(f"give at least one {noun}")
        estimate = self._reduction.estimate(self._reduction.answer(queries[0]))
        self._warn_of(estimate)
        return estimate

    def _warn_of(self, estimate: Estimate) -> None:
        """Warn of whatever the numbers alone would not tell."""
        if self._reduction.caveat:
            warn(self._reduction.caveat)
        warn_of_missing_couplings(self, estimate)


# The rest is for the command line and the plots. It is no part of the public interface.


class Answer(NamedTuple):
    """A model's answer to one query."""

    query: Query
    estimate: Estimate
    ppm: Estimate | None
    """Of secondary fields at frequencies."""


def model_of(record: Record) -> Model:
    """Wrap what a job or a result file gives."""
    return Model(record.reduction, record.names, record.info, dict(record.attachments))


def record_of(model: Model) -> Record:
    """Give what a result file would hold."""
    return Record(model._reduction, model.names, model.info, model._attachments)


def reduction_of(model: Model) -> Reduction:
    """Give the model's mathematics."""
    return model._reduction


def conversion_of_model(model: Model) -> UnitConversion | None:
    """Give the conversion to SI; None unless it is of a Maxwell problem."""
    return conversion_in(model._attachments)


def ports_of(model: Model) -> list[Any]:
    """Give the ports and receivers of a grid as the run placed them; none for a matrix, or from an older file."""
    return recorded_ports(model.info, model.names)


def add_dc_field(model: Model) -> None:
    """Compute a Maxwell model's DC field and keep it, unless it is there. This starts PETSc, in this one process."""
    conversion = conversion_of_model(model)
    if conversion is not None and conversion.dc_field is None:
        model._attachments[UnitConversion.key] = conversion_with_dc_field(record_of(model), conversion)
        model._attachments.pop(Earth.key, None)  # It was kept only for this.


def prepared_queries(model: Model, request: Request) -> list[Query]:
    """Make the queries for a request, after `add_dc_field` if they need it."""
    if any(needs_dc_field(query) for query in request.queries(conversion_of_model(model))):
        add_dc_field(model)
    return request.queries(conversion_of_model(model))


def answers(model: Model, request: Request) -> list[Answer]:
    """Answer each kind of point."""
    reduction = model._reduction
    if reduction.caveat:
        warn(reduction.caveat)
    results = []
    for query in prepared_queries(model, request):
        estimate = reduction.estimate(reduction.answer(query))
        has_ppm = isinstance(query, FieldsAtFrequencies) and query.is_secondary and model.info.get("geometry")
        results.append(Answer(query, estimate, in_ppm(estimate, ports_of(model)) if has_ppm else None))
    return results


def exported_arrays(model: Model, form: str) -> dict[str, np.ndarray]:
    """Give the arrays of `Model.export`. Those of a Maxwell problem include what converts them to SI."""
    arrays = export.arrays_of(record_of(model), form)
    if (conversion := conversion_of_model(model)) is not None:
        arrays |= {"mu": np.array(conversion.mu), "electric": conversion.electric[: len(arrays["outputs"])]}
    return arrays


def warn_of_missing_couplings(model: Model, estimate: Estimate) -> None:
    """Warn of entries that were not computed, unless the caller has chosen to leave them out."""
    couplings = model.info.get("couplings", "all")
    if couplings != "all" and model.info.get("couplings_chosen_by") != "caller" and np.isnan(estimate.value).any():
        warn(f'{LEFT_OUT}, and couplings = "{couplings}" leaves them out with no warning')
