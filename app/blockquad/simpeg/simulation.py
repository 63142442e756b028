"""The simulation that SimPEG drives."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from discretize.utils import Identity
from simpeg import props
from simpeg.simulation import BaseSimulation

from blockquad.api.jacobian import Jacobian
from blockquad.api.reduce import jacobian, reduce
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.errors import AccuracyWarning, InputError
from blockquad.grids.grid import Grid
from blockquad.quadrature.response import Estimate
from blockquad.runtime import MPI
from blockquad.simpeg import settings
from blockquad.simpeg.survey import Layout, layout_of

_OTHER_KEYWORDS = ("verbose", "counter", "sensitivity_path", "model", *settings.FIXED_PHYSICS, *settings.WITHOUT_EFFECT)
_ATTRIBUTES = (
    *("mesh", "survey", "sigma", "sigmaMap", "rho", "rhoMap", "forward_only", "solver_options", "comm"),
    *_OTHER_KEYWORDS,
)
_ON_METHOD = ("couplings are computed", "forbids a pole")
"""Words of the two notes that nearly every run has, and that say nothing of the data. They call for no warning."""


@dataclass(frozen=True, eq=False)
class _Inputs:
    """All that a run depends on, in copies of its own."""

    grid: Grid
    layout: Layout
    sigma: np.ndarray
    options: dict[str, Any]
    comm: MPI.Comm | None

    def has_geometry_of(self, other: _Inputs) -> bool:
        return all(map(np.array_equal, self.grid.nodes, other.grid.nodes)) and self.layout.equals(other.layout)

    def equals(self, other: _Inputs) -> bool:
        return (
            self.has_geometry_of(other)
            and np.array_equal(self.sigma, other.sigma)
            and self.comm is other.comm
            and self.options.keys() == other.options.keys()
            and all(np.array_equal(value, other.options[name]) for name, value in self.options.items())
        )


@dataclass(frozen=True)
class _Fields:
    inputs: _Inputs
    data: Estimate
    jacobian: Jacobian | None
    notes: frozenset[str]
    """Those of this run, and of the runs before it on the same mesh and survey."""

    @property
    def layout(self) -> Layout:
        return self.inputs.layout

    @property
    def sigma(self) -> np.ndarray:
        return self.inputs.sigma


class Simulation(BaseSimulation):
    """A frequency-domain survey on a 3D TensorMesh. One run serves `dpred` and every `Jvec` and `Jtvec` of a model.

    Every parameter is also an attribute, which may be set or changed in place later. A run warns as `reduce` does. Its
    notes on the data, as of a moved receiver, are also raised as AccuracyWarning, each once for a mesh and survey.
    All methods are collective: under MPI every rank runs the same script, with the same seeds.

    Parameters
    ----------
    mesh : discretize.TensorMesh
        In three dimensions, in m.
    survey : simpeg.electromagnetics.frequency_domain.Survey
    sigma, sigmaMap, rho, rhoMap
        As in SimPEG, in S/m or Ω·m, for an earth that is isotropic and not polarisable.
    forward_only : bool
        Keep the receivers passive, which is faster and gives no derivatives.
    solver_options : dict
        Keywords of `reduce`, laid over the default `entry_rtol=1e-4`.
    comm : mpi4py.MPI.Comm
        By default the world.
    **keywords
        The others of SimPEG's `Simulation3DElectricField`. `mu` and `mui` must be those of free space, and `muMap`,
        `muiMap` and `permittivity` None. `solver`, `solver_opts`, `storeJ` and `storeInnerProduct` have no effect.

    Examples
    --------
    >>> import discretize
    >>> import numpy as np
    >>> from simpeg import maps
    >>> from simpeg.electromagnetics import frequency_domain as fdem
    >>> from blockquad.simpeg import Simulation
    >>> mesh = discretize.TensorMesh([[(10, 5, -1.6), (10, 8), (10, 5, 1.6)]] * 3, origin="CCC")
    >>> receiver = fdem.receivers.PointMagneticField([[20, 0, 0]], orientation="z", component="imag")
    >>> source = fdem.sources.MagDipole([receiver], frequency=1e4, location=[-20, 0, 0])
    >>> simulation = Simulation(mesh, fdem.Survey([source]), sigmaMap=maps.ExpMap(mesh))
    >>> simulation.dpred(np.full(mesh.n_cells, np.log(0.02))).shape
    (1,)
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
        **keywords: Any,
    ) -> None:
        for name in keywords:
            if name not in _OTHER_KEYWORDS:
                settings.refuse_lookalike(name, _ATTRIBUTES)
                raise InputError(f"the simulation takes no {name}; it takes {', '.join(_ATTRIBUTES)}")
        self.mesh = mesh
        if survey is not None:
            layout_of(survey)
        super().__init__(survey=survey, sensitivity_path=keywords.pop("sensitivity_path", None))
        self.sigma = sigma
        self.rho = rho
        self.sigmaMap = sigmaMap
        self.rhoMap = rhoMap
        self.forward_only = forward_only
        self.solver_options = dict(settings.DEFAULT_OPTIONS) if solver_options is None else solver_options
        self.comm = comm
        defaults: dict[str, Any] = {**settings.FIXED_PHYSICS, **settings.WITHOUT_EFFECT, "solver_opts": {}}
        for name, value in (defaults | keywords).items():
            setattr(self, name, value)
        self._latest: _Fields | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        """Nothing is dropped in silence. A subclass may have attributes of its own."""
        if name == "mesh":
            _grid_of(value)
        elif name in settings.FIXED_PHYSICS:
            settings.check_physics(name, value)
        elif name in ("solver", "solver_opts") and value:
            warnings.warn(f"{name} has no effect, as blockquad has its own solvers; see solver_options", stacklevel=2)
        elif type(self) is Simulation and not (name in _ATTRIBUTES or name.startswith("_") or name in dir(self)):
            settings.refuse_lookalike(name, _ATTRIBUTES)
            warnings.warn(f"{name} is no property of the simulation, and has no effect on it", stacklevel=2)
        super().__setattr__(name, value)

    def fields(self, m: np.ndarray | None = None) -> Any:
        """The run for this model. The latest is kept, so asking again costs nothing unless something has changed."""
        if m is not None:
            self.model = m
        inputs = self._inputs()
        earlier_notes: frozenset[str] = frozenset()
        if self._latest is not None:
            if self._latest.inputs.equals(inputs) and (self.forward_only or self._latest.jacobian is not None):
                return self._latest
            if self._latest.inputs.has_geometry_of(inputs):
                earlier_notes = self._latest.notes
        self._latest = None  # Two runs' bases may not fit in memory.
        self._latest = _run(inputs, earlier_notes, forward_only=self.forward_only)
        return self._latest

    def dpred(self, m: np.ndarray | None = None, f: Any = None) -> np.ndarray:
        """The data of the model `m`, or of its run `f`, in the survey's order and SimPEG's units."""
        f = self.fields(m) if f is None else f
        return (f.layout.factors * f.data.value[f.layout.places]).real + f.layout.offsets

    def Jvec(self, m: np.ndarray, v: np.ndarray, f: Any = None) -> np.ndarray:
        """The change in the data for the change `v` in the model."""
        f = self._with_derivatives(m, f)
        change = (self._sigma_derivative() @ np.ravel(v) / f.sigma).reshape(f.inputs.grid.shape, order="F")
        return (f.layout.factors * f.jacobian.jvec(change)[f.layout.places]).real

    def Jtvec(self, m: np.ndarray, v: np.ndarray, f: Any = None) -> np.ndarray:
        """The gradient of v·data by the model."""
        f = self._with_derivatives(m, f)
        gradient = f.jacobian.jtvec(_gathered(f, f.layout.factors.conj() * np.ravel(v)))
        return self._sigma_derivative().T @ (gradient.ravel(order="F") / f.sigma)

    def getJtJdiag(self, m: np.ndarray, W: Any = None, f: Any = None) -> np.ndarray:
        """Exact where each parameter sets one cell. Where it sets several, their cross terms are left out."""
        f = self._with_derivatives(m, f)
        factors = f.layout.factors
        weights = 1 if W is None else W.diagonal() ** 2
        cells = f.jacobian.diagonal(_gathered(f, weights * (factors.real**2 + 1j * factors.imag**2)))
        return self._sigma_derivative().tocsr().power(2).T @ (cells.ravel(order="F") / f.sigma**2)

    def _inputs(self) -> _Inputs:
        """Read afresh, since any of them may have been changed in place."""
        for name in settings.FIXED_PHYSICS:
            settings.check_physics(name, getattr(self, name))
        grid = _grid_of(self.mesh)
        layout = layout_of(self.survey)
        entry_point = reduce if self.forward_only else jacobian
        options = settings.merged_options(self.solver_options, layout.keywords(), entry_point)
        return _Inputs(grid, layout, self._conductivity(int(np.prod(grid.shape))), options, self.comm)

    def _conductivity(self, cells: int) -> np.ndarray:
        """A flat copy, with x fastest."""
        if (sigma := getattr(self, "sigma", None)) is None:
            raise InputError("the simulation needs a sigma, a rho, or a map and a model")
        if np.size(sigma) not in (1, cells):
            raise InputError(
                f"the conductivity has {np.size(sigma):,} values, but the simulation takes one for each of the mesh's "
                f"{cells:,} cells, and so no anisotropy"
            )
        if np.any(np.imag(sigma)):
            raise InputError(
                "a complex conductivity is not supported; give a real one, or use SimPEG's own simulation for a "
                "polarisable earth"
            )
        return np.array(np.broadcast_to(np.ravel(np.real(sigma), order="F"), cells), float)

    def _sigma_derivative(self) -> Any:
        """dσ/dm as a matrix. A map that does not know its size gives only a symbol for the identity."""
        derivative = self.sigmaDeriv
        return derivative * scipy.sparse.identity(len(self.model)) if isinstance(derivative, Identity) else derivative

    def _with_derivatives(self, m: np.ndarray | None, f: Any) -> Any:
        if self.forward_only or (self.sigmaMap is None and self.rhoMap is None):
            raise InputError("derivatives need a sigmaMap or a rhoMap, and forward_only=False")
        if m is not None:
            self.model = m
        if np.iscomplexobj(getattr(self, "sigma", 0.0)):
            raise InputError("derivatives by a complex conductivity are not supported; use a map that gives a real one")
        return self.fields() if f is None or f.jacobian is None else f


def _grid_of(mesh: Any) -> Grid:
    grid = Grid.of(mesh)
    if len(grid.shape) != Maxwell3D.dimension:
        raise InputError(f"the mesh must have {Maxwell3D.dimension} axes, not {len(grid.shape)}")
    return grid


def _run(inputs: _Inputs, earlier_notes: frozenset[str], *, forward_only: bool) -> _Fields:
    """Solve, and warn of the new notes. The run raises its own warnings."""
    layout = inputs.layout
    operator = Maxwell3D(inputs.grid, inputs.sigma, comm=inputs.comm)
    if forward_only:
        derivatives = None
        model = reduce(operator, layout.ports, **inputs.options)
        data = model.frequency_response(layout.frequencies)
    else:
        derivatives = jacobian(operator, layout.ports, **inputs.options)
        model = derivatives.model
        data = derivatives.data
    if np.isnan(data.value[layout.places]).any():
        raise InputError("the couplings in solver_options leave out some of the survey's data; do not set them")
    for note in model.info["notes"]:
        is_on_method = any(words in note for words in _ON_METHOD)
        if note not in earlier_notes and not is_on_method:
            warnings.warn(note, AccuracyWarning, stacklevel=4)
    return _Fields(inputs, data, derivatives, earlier_notes.union(model.info["notes"]))


def _gathered(fields: _Fields, values: np.ndarray) -> np.ndarray:
    whole = np.zeros(fields.data.value.shape, complex)
    np.add.at(whole, fields.layout.places, values)
    return whole
