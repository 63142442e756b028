"""Bᵀφ(A)B with error bounds, from one block Lanczos run.

Names are imported on first use, so that `load` and a model's methods start neither MPI nor PETSc.
"""

import importlib
import logging
from typing import TYPE_CHECKING

from blockquad.version import __version__ as __version__

_PUBLIC = {
    "errors": ["AccuracyWarning", "InputError", "OutputError"],
    "api.reduce": ["Fields", "fields", "jacobian", "reduce"],
    "api.run": ["dry_run", "run"],
    "model": ["Model"],
    "networks.graph": ["laplacian"],
    "grids.diffusion": ["Diffusion2D"],
    "grids.grid": ["Grid"],
    "em.discretisation.maxwell": ["Maxwell3D"],
    "grids.medium": ["Medium"],
    "grids.regions": ["Box", "Layer"],
    "em.survey.waveform": ["Waveform"],
    "em.survey.stations": ["read_stations"],
    "api.load": ["load"],
    "em.survey.ports": ["ElectricDipole", "Loop", "MagneticDipole", "Point", "Wire"],
    "plots.figure": ["plot"],
    "quadrature.functions": ["InversePower", "LogRatio"],
    "quadrature.response": ["Estimate", "Response"],
    "networks.readers.edges": ["read_graph"],
    "readers.matrices.read": ["read_matrix"],
    "api.jacobian": ["Jacobian"],
    "em.earth.ubc": ["read_mesh", "read_model"],
}

if TYPE_CHECKING:
    # The same names for editors and mypy. A test keeps the two lists alike.
    from blockquad.api.jacobian import Jacobian as Jacobian
    from blockquad.api.load import load as load
    from blockquad.api.reduce import Fields as Fields, fields as fields, jacobian as jacobian, reduce as reduce
    from blockquad.api.run import dry_run as dry_run, run as run
    from blockquad.em.discretisation.maxwell import Maxwell3D as Maxwell3D
    from blockquad.em.earth.ubc import read_mesh as read_mesh, read_model as read_model
    from blockquad.em.survey.ports import (
        ElectricDipole as ElectricDipole,
        Loop as Loop,
        MagneticDipole as MagneticDipole,
        Wire as Wire,
    )
    from blockquad.em.survey.stations import read_stations as read_stations
    from blockquad.em.survey.waveform import Waveform as Waveform
    from blockquad.errors import (
        AccuracyWarning as AccuracyWarning,
        InputError as InputError,
        OutputError as OutputError,
    )
    from blockquad.grids.diffusion import Diffusion2D as Diffusion2D
    from blockquad.grids.grid import Grid as Grid
    from blockquad.grids.medium import Medium as Medium
    from blockquad.grids.ports import Point as Point
    from blockquad.grids.regions import Box as Box, Layer as Layer
    from blockquad.model import Model as Model
    from blockquad.networks.graph import laplacian as laplacian
    from blockquad.networks.readers.edges import read_graph as read_graph
    from blockquad.plots.figure import plot as plot
    from blockquad.quadrature.functions import InversePower as InversePower, LogRatio as LogRatio
    from blockquad.quadrature.response import Estimate as Estimate, Response as Response
    from blockquad.readers.matrices.read import read_matrix as read_matrix
else:
    _HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'blockquad' has no attribute {name!r}")
        return getattr(importlib.import_module(f"blockquad.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


logging.getLogger("blockquad").addHandler(logging.NullHandler())
