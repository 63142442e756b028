"""Bᵀφ(A)B with error bounds, from one block Lanczos run.

Names are imported on first use, so that `load` and a model's methods start neither MPI nor PETSc.
"""

import importlib
import logging
from typing import TYPE_CHECKING

from blockquad.version import __version__ as __version__

_PUBLIC = {
    "errors": ["AccuracyWarning", "InputError", "OutputError"],
    "jobs.reduce": ["Fields", "fields", "jacobian", "reduce"],
    "jobs.run": ["dry_run", "run"],
    "model": ["Model"],
    "operators.graph": ["laplacian"],
    "operators.grids.diffusion": ["Diffusion2D"],
    "operators.grids.grid": ["Grid"],
    "operators.grids.maxwell": ["Maxwell3D"],
    "operators.grids.medium": ["Medium"],
    "operators.grids.regions": ["Box", "Layer"],
    "quadrature.waveform": ["Waveform"],
    "readers.stations": ["read_stations"],
    "jobs.load": ["load"],
    "operators.grids.ports": ["ElectricDipole", "Loop", "MagneticDipole", "Point", "Wire"],
    "plots.figure": ["plot"],
    "quadrature.functions": ["InversePower", "LogRatio"],
    "quadrature.response": ["Estimate", "Response"],
    "readers.graphs.edges": ["read_graph"],
    "readers.matrices.read": ["read_matrix"],
    "sensitivity.jacobian": ["Jacobian"],
    "readers.ubc": ["read_mesh", "read_model"],
}

if TYPE_CHECKING:
    # The same names for editors and mypy. A test keeps the two lists alike.
    from blockquad.errors import (
        AccuracyWarning as AccuracyWarning,
        InputError as InputError,
        OutputError as OutputError,
    )
    from blockquad.jobs.load import load as load
    from blockquad.jobs.reduce import Fields as Fields, fields as fields, jacobian as jacobian, reduce as reduce
    from blockquad.jobs.run import dry_run as dry_run, run as run
    from blockquad.model import Model as Model
    from blockquad.operators.graph import laplacian as laplacian
    from blockquad.operators.grids.diffusion import Diffusion2D as Diffusion2D
    from blockquad.operators.grids.grid import Grid as Grid
    from blockquad.operators.grids.maxwell import Maxwell3D as Maxwell3D
    from blockquad.operators.grids.medium import Medium as Medium
    from blockquad.operators.grids.ports import (
        ElectricDipole as ElectricDipole,
        Loop as Loop,
        MagneticDipole as MagneticDipole,
        Point as Point,
        Wire as Wire,
    )
    from blockquad.operators.grids.regions import Box as Box, Layer as Layer
    from blockquad.plots.figure import plot as plot
    from blockquad.quadrature.functions import InversePower as InversePower, LogRatio as LogRatio
    from blockquad.quadrature.response import Estimate as Estimate, Response as Response
    from blockquad.quadrature.waveform import Waveform as Waveform
    from blockquad.readers.graphs.edges import read_graph as read_graph
    from blockquad.readers.matrices.read import read_matrix as read_matrix
    from blockquad.readers.stations import read_stations as read_stations
    from blockquad.readers.ubc import read_mesh as read_mesh, read_model as read_model
    from blockquad.sensitivity.jacobian import Jacobian as Jacobian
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
