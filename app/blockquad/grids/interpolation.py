"""Linear interpolation on a grid, and the check that ports lie on it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blockquad.errors import InputError, warn
from blockquad.grids.grid import AXES, Grid
from blockquad.grids.ports import Port


def interpolate(coordinates: Sequence[np.ndarray], at: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Indices (d × 2ᵈ) and weights of linear interpolation on a tensor of sites; constant beyond the outermost."""
    indices = []
    weights = np.array(1.0)
    for sites, x in zip(coordinates, at, strict=True):
        low = int(np.clip(np.searchsorted(sites, x) - 1, 0, len(sites) - 2))
        share = np.clip((x - sites[low]) / (sites[low + 1] - sites[low]), 0, 1)
        indices.append([low, low + 1])
        weights = np.multiply.outer(weights, [1 - share, share])
    return np.reshape(np.meshgrid(*indices, indexing="ij"), (len(at), -1)), weights.ravel()


def check_inside(grid: Grid, port: Port, label: str) -> None:
    """Refuse a port that is outside the grid or on its boundary, where the field is held at zero."""
    for point in port.points:
        for name, x, nodes in zip(AXES, point, grid.nodes, strict=False):
            if not nodes[0] < x < nodes[-1]:
                hint = "; z points up" if name == "z" else ""
                raise InputError(
                    f"{label} is outside the grid: it has {name} = {x:.10g}, "
                    f"and needs {nodes[0]:.10g} < {name} < {nodes[-1]:.10g}{hint}"
                )


def in_padding(grid: Grid, port: Port) -> bool:
    """Whether any of the port lies beyond the core."""
    for x, nodes, widths, core in zip(np.transpose(port.points), grid.nodes, grid.widths, grid.core, strict=True):
        slack = 1e-6 * widths.min()
        if x.min() < nodes[core.start] - slack or x.max() > nodes[core.stop] + slack:
            return True
    return False


def check_placement(grid: Grid, ports: Sequence[Port]) -> None:
    """Refuse ports outside the grid, and give one warning for all that lie in its padding."""
    labels = [f"port {port.name or index}" for index, port in enumerate(ports)]
    for port, label in zip(ports, labels, strict=True):
        check_inside(grid, port, label)
    padded = [label for port, label in zip(ports, labels, strict=True) if in_padding(grid, port)]
    if padded:
        subject = f"{padded[0]} lies" if len(padded) == 1 else f"{padded[0]} and {len(padded) - 1} more lie"
        warn(f"{subject} in the grid's padding, where cells are too wide for accurate fields; widen the core")
