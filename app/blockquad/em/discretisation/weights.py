"""The currents of dipoles, wires and loops, as weights on the edges of a Yee grid.

An edge's index (i, j, k) counts cells along its own axis and nodes along the other two. A face's does the opposite.
By reciprocity the same weights read the field at a receiver.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from blockquad.em.survey.ports import Dipole, Loop, Wire
from blockquad.grids.grid import Grid
from blockquad.grids.interpolation import interpolate

NEGLIGIBLE_STRETCH = 1e-11
"""A cell's width and the distance between its nodes count as equal if their ratio is this near to 1."""


class Weights(NamedTuple):
    """Weights on the edges along one axis, or on the faces normal to it. An index may repeat."""

    axis: int
    sites: np.ndarray
    """The indices (i, j, k), as 3 × entries."""
    values: np.ndarray


class Adjacent(NamedTuple):
    """An edge of a face, or a face at an edge."""

    axis: int
    """The edge's direction, or the face's normal."""
    sign: int
    """That of the edge in the face's curl."""
    offset: np.ndarray
    """Its index (i, j, k), less that of the face or edge that it is adjacent to."""


def edge_weights(grid: Grid, port: Dipole | Wire | Loop) -> list[Weights]:
    """The port's current in a uniform medium, per unit moment.

    For an electric dipole these are the weights w of linear interpolation on the edges. For a magnetic dipole they are
    Cᵀw, where w interpolates on the faces and C is the curl.
    """
    if isinstance(port, Wire):
        return _along_path(grid, np.array(port.points), 1 / port.length)
    if isinstance(port, Loop):
        return _along_path(grid, np.array([*port.points, port.points[0]]), 1 / port.area)
    parts = []
    for axis in np.flatnonzero(port.direction).tolist():
        if port.kind == "electric":
            middles = [grid.centres[a] if a == axis else grid.nodes[a] for a in range(3)]  # of the edges
        else:
            middles = [grid.nodes[a] if a == axis else grid.centres[a] for a in range(3)]  # of the faces
        sites, values = interpolate(middles, port.at)
        component = Weights(axis, sites, values * port.direction[axis])
        parts += [component] if port.kind == "electric" else _curl_transposed(grid, component)
    return parts


def edges_of_face(normal: int) -> list[Adjacent]:
    """The four edges of a face that is normal to this axis."""
    b = (normal + 1) % 3
    c = (normal + 2) % 3
    no_step = np.zeros(3, dtype=int)
    step = np.eye(3, dtype=int)
    return [Adjacent(b, 1, no_step), Adjacent(b, -1, step[c]), Adjacent(c, -1, no_step), Adjacent(c, 1, step[b])]


def faces_of_edge(axis: int) -> list[Adjacent]:
    """The four faces that meet at an edge along this axis."""
    return [
        Adjacent(normal, edge.sign, -edge.offset)
        for normal in range(3)
        for edge in edges_of_face(normal)
        if edge.axis == axis
    ]


def _curl_transposed(grid: Grid, faces: Weights) -> list[Weights]:
    """Cᵀ applied to weights on faces."""
    parts = []
    for edge in edges_of_face(faces.axis):
        across = 3 - edge.axis - faces.axis  # The third axis, along which the curl differentiates this edge's field.
        values = edge.sign * faces.values / grid.widths[across][faces.sites[across]]
        parts.append(Weights(edge.axis, faces.sites + edge.offset[:, None], values))
    return parts


def _along_path(grid: Grid, points: np.ndarray, current: float) -> list[Weights]:
    """Line integrals of the edges' basis functions, which are constant along their edge and bilinear across it.

    With these, charge is conserved exactly: a closed path has none, and an open one has it only at its ends.
    """
    return [part for start, end in itertools.pairwise(points) for part in _along_segment(grid, start, end, current)]


def _along_segment(grid: Grid, start: np.ndarray, end: np.ndarray, current: float) -> list[Weights]:
    """A point of the segment is start + t·span, for t from 0 to 1."""
    span = end - start
    moving_axes = np.flatnonzero(span).tolist()
    crossings = [(grid.nodes[axis] - start[axis]) / span[axis] for axis in moving_axes]
    cuts = np.unique(np.clip(np.concatenate([[0, 1], *crossings]), 0, 1))  # The t at which it enters a new cell.

    # Within a cell the integrand is quadratic, so two Gauss points are exact. These arrays have an entry for each.
    middles = np.repeat(cuts[1:] + cuts[:-1], 2) / 2
    gauss_weights = np.repeat(np.diff(cuts), 2) / 2
    gauss_points = middles + gauss_weights * np.resize([-1, 1], len(middles)) / np.sqrt(3)
    cells = np.empty((3, len(middles)), dtype=int)
    within_cell = np.empty((3, len(middles)))  # From 0 to 1 across the cell.
    for axis, nodes in enumerate(grid.nodes):
        cells[axis] = np.clip(np.searchsorted(nodes, start[axis] + middles * span[axis]) - 1, 0, len(nodes) - 2)
        within_cell[axis] = (start[axis] - nodes[cells[axis]] + gauss_points * span[axis]) / np.diff(nodes)[cells[axis]]

    parts = []
    for axis in moving_axes:
        b = (axis + 1) % 3
        c = (axis + 2) % 3
        # Far from the origin, as in UTM, the rounding of the nodes would leave charges behind.
        stretch = (grid.widths[axis] / np.diff(grid.nodes[axis]))[cells[axis]]
        stretch[np.abs(stretch - 1) < NEGLIGIBLE_STRETCH] = 1
        for step_b, step_c in np.ndindex(2, 2):  # The cell's four edges along the axis.
            sites = cells.copy()
            sites[b] += step_b
            sites[c] += step_c
            hat_b = within_cell[b] if step_b else 1 - within_cell[b]
            hat_c = within_cell[c] if step_c else 1 - within_cell[c]
            parts.append(Weights(axis, sites, current * span[axis] * gauss_weights * (hat_b * hat_c) * stretch))
    return parts
