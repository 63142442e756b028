"""A SimPEG simulation that blockquad computes, for SimPEG's own regularisation and optimisers to drive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from blockquad.errors import InputError

try:
    from simpeg import props
    from simpeg.electromagnetics import frequency_domain as fdem
    from simpeg.simulation import BaseSimulation
except ImportError as error:
    raise ImportError(f"blockquad.simpeg needs SimPEG; install the extra `simpeg` ({error})") from None

from blockquad.jobs.reduce import jacobian, reduce
from blockquad.operators.grids.grid import Grid
from blockquad.operators.grids.maxwell import Maxwell3D
from blockquad.operators.grids.medium import MU0
from blockquad.operators.grids.ports import ElectricDipole, Loop, MagneticDipole, Wire
from blockquad.operators.grids.primary import primary
from blockquad.quadrature.response import Estimate
from blockquad.runtime import MPI
from blockquad.sensitivity.jacobian import Jacobian

__all__ = ["Simulation"]

_CORNERS = 64
"""Of the polygon that stands for a circular loop."""
_RECEIVERS = {
    fdem.receivers.PointElectricField: (ElectricDipole, 1.0, False),
    fdem.receivers.PointMagneticField: (MagneticDipole, 1.0, False),
    fdem.receivers.PointMagneticFluxDensity: (MagneticDipole, MU0, False),
    fdem.receivers.PointMagneticFieldSecondary: (MagneticDipole, 1.0, True),
    fdem.receivers.PointMagneticFluxDensitySecondary: (MagneticDipole, MU0, True),
}
"""Our dipole, the factor from our field to theirs, and whether that is secondary."""


@dataclass(frozen=True)
class _Layout:
    """A survey as ports and receivers. Datum d is Re(factors[d]·value[places][d]) + offsets[d]."""

    ports: list[Any]
    receivers: list[Any]
    frequencies: list[float]
    places: tuple[np.ndarray, ...]
    factors: np.ndarray
    offsets: np.ndarray


@dataclass(frozen=True)
class _Fields:
    layout: _Layout
    sigma: np.ndarray
    data: Estimate
    jacobian: Jacobian | None


class Simulation(BaseSimulation):
    """A frequency-domain survey on a 3D TensorMesh. One run serves `dpred` and every `Jvec` and `Jtvec` of a model.

    `sigma`, `sigmaMap`, `rho` and `rhoMap` are SimPEG's, for an isotropic earth. With `forward_only` the receivers stay
    passive, which is faster and gives no derivatives. `solver_options` are keywords of `reduce`. Under MPI every rank
    runs the same script, with the same seeds.
    """

    sigma, sigmaMap, sigmaDeriv = props.Invertible("Electrical conductivity (S/m)")
    rho, rhoMap, rhoDeriv = props.Invertible("Electrical resistivity (Ohm m)")
    props.Reciprocal(sigma, rho)

    def __init__(
        self,
        mesh: Any,
        survey: Any = None,
        *,
        sigma: Any = None,
        sigmaMap: Any = None,
        rho: Any = None,
        rhoMap: Any = None,
        forward_only: bool = False,
        solver_options: dict[str, Any] | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        self.mesh, self._grid, self._comm = mesh, Grid.of(mesh), comm
        if survey is not None:
            _layout_of(survey)
        super().__init__(survey=survey)
        self.sigma, self.rho, self.sigmaMap, self.rhoMap = sigma, rho, sigmaMap, rhoMap
        self.forward_only, self.solver_options = forward_only, solver_options or {"entry_rtol": 1e-4}
        self._latest: _Fields | None = None

    def fields(self, m: np.ndarray | None = None) -> Any:
        """The run for this model. The latest is kept, so asking again costs nothing."""
        if m is not None:
            self.model = m
        if self.sigma is None:
            raise InputError("the simulation needs a sigma, a rho, or a map and a model")
        if np.size(self.sigma) not in (1, self.mesh.n_cells):
            raise InputError("the simulation takes one conductivity for each cell, and so no anisotropy")
        sigma, layout, latest = (
            np.array(np.broadcast_to(self.sigma, self.mesh.n_cells), float),
            _layout_of(self.survey),
            self._latest,
        )
        serves = latest is not None and (self.forward_only or latest.jacobian is not None)
        if latest and serves and np.array_equal(latest.sigma, sigma) and _is_same(latest.layout, layout):
            return latest
        self._latest = latest = None
        wanted = np.zeros((len(layout.receivers), len(layout.ports)), bool)
        wanted[layout.places[1] - len(layout.ports), layout.places[2]] = True
        has_coils = all(any(port.kind == "magnetic" for port in side) for side in (layout.ports, layout.receivers))
        options = {"receivers": layout.receivers, "frequencies": layout.frequencies, "secondary": has_coils}
        options |= {"couplings": wanted, **self.solver_options}
        operator = Maxwell3D(self._grid, sigma, comm=self._comm)
        if self.forward_only:
            data = reduce(operator, layout.ports, **options).frequency_response(layout.frequencies)  # type: ignore[arg-type]
            self._latest = _Fields(layout, sigma, data, None)
        else:
            found = jacobian(operator, layout.ports, **options)  # type: ignore[arg-type]
            self._latest = _Fields(layout, sigma, found.data, found)
        return self._latest

    def dpred(self, m: np.ndarray | None = None, f: Any = None) -> np.ndarray:
        f = self.fields(m) if f is None else f
        return (f.layout.factors * f.data.value[f.layout.places]).real + f.layout.offsets

    def Jvec(self, m: np.ndarray, v: np.ndarray, f: Any = None) -> np.ndarray:
        f = self._with_derivatives(m, f)
        change = (self.sigmaDeriv @ v / f.sigma).reshape(self._grid.shape, order="F")
        return (f.layout.factors * f.jacobian.jvec(change)[f.layout.places]).real

    def Jtvec(self, m: np.ndarray, v: np.ndarray, f: Any = None) -> np.ndarray:
        f = self._with_derivatives(m, f)
        gradient = f.jacobian.jtvec(_gathered(f, f.layout.factors.conj() * v))
        return self.sigmaDeriv.T @ (gradient.ravel(order="F") / f.sigma)

    def getJtJdiag(self, m: np.ndarray, W: Any = None, f: Any = None) -> np.ndarray:
        """Exact where each parameter sets one cell. Where it sets several, their cross terms are left out."""
        f = self._with_derivatives(m, f)
        factors, weights = f.layout.factors, 1 if W is None else W.diagonal() ** 2
        cells = f.jacobian.diagonal(_gathered(f, weights * (factors.real**2 + 1j * factors.imag**2)))
        return self.sigmaDeriv.tocsr().power(2).T @ (cells.ravel(order="F") / f.sigma**2)

    def _with_derivatives(self, m: np.ndarray, f: Any) -> Any:
        if self.forward_only or (self.sigmaMap is None and self.rhoMap is None):
            raise InputError("derivatives need a sigmaMap or a rhoMap, and forward_only=False")
        self.model = m
        return self.fields(m) if f is None else f


def _gathered(fields: _Fields, values: np.ndarray) -> np.ndarray:
    whole = np.zeros(fields.data.value.shape, complex)
    np.add.at(whole, fields.layout.places, values)
    return whole


def _is_same(one: _Layout, other: _Layout) -> bool:
    pairs = zip(vars(one).values(), vars(other).values(), strict=True)
    return all(a == b if isinstance(a, list) else np.array_equal(a, b) for a, b in pairs)


def _layout_of(survey: Any) -> _Layout:
    if type(survey) is not fdem.Survey:
        raise InputError(f"{_named(survey)} is not supported; the survey must be a frequency_domain.Survey")
    ports: dict[Any, int] = {}
    receivers: dict[Any, int] = {}
    frequencies, data = sorted({float(source.frequency) for source in survey.source_list}), []
    for source in survey.source_list:
        port = _port(source)
        for receiver in source.receiver_list:
            for dipole, factor, offset in _data(receiver, source, port):
                row, column = receivers.setdefault(dipole, len(receivers)), ports.setdefault(port, len(ports))
                data.append((frequencies.index(source.frequency), row, column, factor, offset))
    if not data:
        raise InputError("the survey has no receivers")
    points, rows, columns, factors, offsets = map(np.array, zip(*data, strict=True))
    return _Layout([*ports], [*receivers], frequencies, (points, rows + len(ports), columns), factors, offsets)


def _port(source: Any) -> Any:
    """With a current of 1 or unit moment, so that sources at one place share their solves."""
    kind = type(source)
    if not np.allclose(getattr(source, "mu", MU0), MU0, rtol=1e-6, atol=0):
        raise InputError(f"a {_named(source)} has a mu other than that of free space, which is not supported")
    if kind in (fdem.sources.MagDipole, fdem.sources.MagDipole_Bfield):
        return MagneticDipole(source.location, source.orientation)
    if kind is fdem.sources.CircularLoop:
        across, along, _ = (np.array(one.direction) for one in MagneticDipole.triaxial([0, 0, 0], source.orientation))
        angles = 2 * np.pi / _CORNERS * np.arange(_CORNERS)[:, None]
        radius = source.radius * np.sqrt(angles[1] / np.sin(angles[1]))  # for the same area
        return Loop(source.location + radius * (np.cos(angles) * across + np.sin(angles) * along), current=1)
    if kind is fdem.sources.LineCurrent:
        is_closed = np.allclose(source.location[0], source.location[-1], rtol=0, atol=1e-9)
        return Loop(source.location[:-1], current=1) if is_closed else Wire(source.location, current=1)
    raise InputError(f"the source {_named(source)} is not supported; use MagDipole, CircularLoop or LineCurrent")


def _data(receiver: Any, source: Any, port: Any) -> list[tuple[Any, complex, float]]:
    """Each datum's dipole, factor and offset. Our magnetic couplings are secondary, so the offset is the primary."""
    if type(receiver) not in _RECEIVERS:
        raise InputError(
            f"the receiver {_named(receiver)} is not supported; use {', '.join(k.__name__ for k in _RECEIVERS)}"
        )
    if receiver.component not in ("real", "imag") or receiver.data_type != "field":
        form = f"component {receiver.component!r} and data_type {receiver.data_type!r}"
        raise InputError(f"a {_named(receiver)} with {form} is not supported; use 'real' or 'imag', and 'field'")
    kind, unit, is_secondary = _RECEIVERS[type(receiver)]
    unit *= source.moment if isinstance(port, MagneticDipole) else source.current * getattr(source, "n_turns", 1)
    # SimPEG's line currents have no primary field, so their secondary field is the whole.
    has_primary = port.kind == kind.kind == "magnetic" and receiver.component == "real"
    has_primary &= not is_secondary or isinstance(source, fdem.sources.LineCurrent)
    found = []
    for at in receiver.locations + (source.location if receiver.use_source_receiver_offset else 0):
        dipole = kind(at, receiver.orientation)
        offset = unit * primary(dipole, port, null=-1) if has_primary else 0.0
        if np.isnan(offset):
            raise InputError(f"a {_named(receiver)} at {at} lies on its source, whose field is infinite there")
        found.append((dipole, unit * (1 + 0j if receiver.component == "real" else -1j), offset))
    return found


def _named(thing: Any) -> str:
    package = type(thing).__module__.removeprefix("simpeg.").removeprefix("electromagnetics.").rpartition(".")[0]
    return f"{package}.{type(thing).__name__}".lstrip(".")
