"""The currents of dipoles, wires and loops, as weights on the edges of a Yee grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blockquad.em.survey.ports import Dipole, Loop, Wire
from blockquad.grids.grid import Grid
from blockquad.grids.interpolation import interpolate


class Weights(NamedTuple):
    """Weights on the edges along one axis, or on the faces normal to it. An index may repeat."""

    axis: int
    sites: np.ndarray
    """3 × entries."""
    values: np.ndarray


def edge_weights(grid: Grid, port: Dipole | Wire | Loop) -> list[Weights]:
    """The port's current in a uniform medium, per unit moment: w for an electric port and Cᵀw for a magnetic one."""
    if isinstance(port, Wire):
        return _path(grid, np.array(port.points), 1 / port.length)
    if isinstance(port, Loop):
        return _path(grid, np.array([*port.points, port.points[0]]), 1 / port.area)
    own, across = (grid.centres, grid.nodes) if port.kind == "electric" else (grid.nodes, grid.centres)
    parts = []
    for axis in np.flatnonzero(port.direction).tolist():
        sites, values = interpolate([(own if other == axis else across)[other] for other in range(3)], port.at)
        part = Weights(axis, sites, values * port.direction[axis])
        parts += [part] if port.kind == "electric" else _rim(grid, part)
    return parts


def rim(axis: int) -> list[tuple[int, int, np.ndarray]]:
    """The four edges of a face normal to `axis`: each one's axis, sign in the curl, and index less the face's."""
    b, c = (axis + 1) % 3, (axis + 2) % 3
    step = np.eye(3, dtype=int)
    return [(b, 1, 0 * step[c]), (b, -1, step[c]), (c, -1, 0 * step[b]), (c, 1, step[b])]


def _rim(grid: Grid, faces: Weights) -> list[Weights]:
    """Cᵀ applied to weights on faces."""
    parts = []
    for axis, sign, offset in rim(faces.axis):
        third = 3 - axis - faces.axis
        values = sign * faces.values / grid.widths[third][faces.sites[third]]
        parts.append(Weights(axis, faces.sites + offset[:, None], values))
    return parts


def _path(grid: Grid, points: np.ndarray, current: float) -> list[Weights]:
    """Line integrals of edge functions that are constant along their edge and bilinear across it.

    With these, charge is conserved exactly: a closed path has none, and an open one has it only at its ends.
    """
    parts = []
    for start, end in zip(points[:-1], points[1:], strict=True):
        span = end - start
        moving = np.flatnonzero(span).tolist()
        crossings = [(grid.nodes[axis] - start[axis]) / span[axis] for axis in moving]
        cuts = np.unique(np.clip(np.concatenate([[0, 1], *crossings]), 0, 1))
        # Within a cell the integrand is quadratic, so two Gauss points are exact.
        middles, halves = np.repeat(cuts[1:] + cuts[:-1], 2) / 2, np.repeat(np.diff(cuts), 2) / 2
        samples = middles + halves * np.resize([-1, 1], len(halves)) / np.sqrt(3)
        cells, shares = np.empty((3, len(samples)), dtype=int), np.empty((3, len(samples)))
        for axis, nodes in enumerate(grid.nodes):
            cells[axis] = np.clip(np.searchsorted(nodes, start[axis] + middles * span[axis]) - 1, 0, len(nodes) - 2)
            shares[axis] = (start[axis] - nodes[cells[axis]] + samples * span[axis]) / np.diff(nodes)[cells[axis]]
        for axis in moving:
            b, c = (axis + 1) % 3, (axis + 2) % 3
            # Far from the origin, as in UTM, the rounding of the nodes would leave charges behind.
            stretch = (grid.widths[axis] / np.diff(grid.nodes[axis]))[cells[axis]]
            stretch[np.abs(stretch - 1) < 1e-11] = 1
            for step_b, step_c in np.ndindex(2, 2):
                sites = cells.copy()
                sites[b] += step_b
                sites[c] += step_c
                hat = (shares[b] if step_b else 1 - shares[b]) * (shares[c] if step_c else 1 - shares[c])
                parts.append(Weights(axis, sites, current * span[axis] * halves * hat * stretch))
    return parts
