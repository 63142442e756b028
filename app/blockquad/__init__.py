"""Bᵀφ(A)B with error bounds, from one block Lanczos run.

Names are imported on first use, so that `load` and a model's methods start neither MPI nor PETSc.
"""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "krylov.reduce": ["reduce"],
    "krylov.fields": ["fields", "Fields"],
    "formats.result": ["load"],
    "quadrature.model": ["Model"],
    "quadrature.response": ["Estimate", "Response"],
    "quadrature.functions": ["InversePower", "LogRatio"],
    "operators.grid": ["Grid"],
    "operators.medium": ["Medium", "Box", "Layer"],
    "operators.ports": ["Point", "MagneticDipole", "ElectricDipole", "Wire", "Loop"],
    "operators.diffusion": ["Diffusion2D"],
    "operators.maxwell": ["Maxwell3D"],
    "operators.graph": ["laplacian"],
    "formats.matrices": ["read_matrix"],
    "formats.edges": ["read_graph"],
    "formats.ubc": ["read_mesh", "read_model"],
    "errors": ["InputError", "OutputError", "AccuracyWarning"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'blockquad' has no attribute {name!r}")
    return getattr(importlib.import_module(f"blockquad.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
