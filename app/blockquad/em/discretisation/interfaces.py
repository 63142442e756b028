"""The weights of an electric dipole beside a jump in conductivity, across which E jumps and the current does not.

Linear interpolation of one component of E uses eight edges: four pairs, each of two edges in a line along that
component's axis. The edges of a pair are called "lower" and "upper", whatever the axis.

The current along the axis changes by the transverse σ times the divergence of the transverse E, which is continuous.
So the current is linear in the conductance ∫σ along the axis. Interpolating it in that variable is of second order on
both sides of any contrast.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from blockquad.em.discretisation.weights import Weights
from blockquad.grids.air import is_air_beside, may_be_air
from blockquad.grids.blend import is_cut, painted
from blockquad.grids.grid import Grid
from blockquad.grids.medium import conductivities, of_regions
from blockquad.grids.operator import GridOperator, sampled

Z = 2
"""The vertical axis."""
ON_THE_FACE = 1e-6
"""A point within this share of a cell of an interface is on it, and so counts as on its more conductive side."""
JUMP_RATIOS = (1.1, 1.3)
"""Up to the first ratio σ counts as smooth, and from the second as a jump. The weights pass smoothly between them."""
STEEP_SHARES = (0.25, 0.6)
"""Likewise, for the share of a jump between horizontal edges that no gently dipping interface explains."""
TINY_JUMP = 1e-9
"""In ln σ. It avoids a division by zero."""
LOG_SIGMA_STEP = 1e-5
"""Of the central differences for the derivatives."""
SAMPLES_IN_A_CELL = 1000
"""Along the axis, where a region cuts the cell."""


class _Geometry(NamedTuple):
    """Distances along the axis, from the node between the edges of a pair. In a cut cell they stand for conductance."""

    to_lower: float
    to_upper: float
    """To where each edge's mean E is taken. Both are positive."""
    to_point: float
    """To the dipole. It is negative on the lower side."""
    field_ratio: float = 1.0
    """E at the dipole, over what the mean σ of its cell would give."""


class AcrossJumps:
    """Corrects the `linear` weights of a dipole `at` a point, for one component. Making one is collective.

    Arrays on the eight edges are [lower or upper, 2, 2].
    """

    def __init__(self, operator: GridOperator, linear: Weights, at: Sequence[float]) -> None:
        grid = operator.grid
        axis = linear.axis
        self._linear = linear
        self._extra_layers = 0 if axis == Z else 1
        self.cells = _cells_around(grid, linear, self._extra_layers)
        """The indices (i, j, k) of the cells on whose σ the weights depend, as three arrays of one shape."""
        self._sigma = sampled(operator, self.cells)
        self._cross_sections = np.prod([grid.widths[a][self.cells[a]] for a in range(3) if a != axis], axis=0)

        lower_cell = int(linear.sites[axis, 0])
        self._geometry = _plain_geometry(grid, axis, at[axis], lower_cell)
        axial, _ = self._sigma_on_edges(1.0)
        if self._geometry.to_point == 0:
            self._is_on_upper_side = axial[1] > axial[0]
        else:
            self._is_on_upper_side = np.full((2, 2), self._geometry.to_point > 0)

        self._is_in_cut_cell = False
        if operator.medium.blend:
            side = 1 if self._is_on_upper_side.sum() > 2 else 0
            geometry = _geometry_in_cut_cells(operator, axis, at, lower_cell, side)
            if geometry is not None:
                self._geometry = geometry
                self._is_in_cut_cell = True

        # Air beside the earth is a step of a staircase that stands for a slope. It is no cliff that stops the current.
        far_side = np.where(self._is_on_upper_side, axial[0], axial[1])
        self._is_at_stair = (axis != Z) & is_air_beside(far_side, axial.max(axis=0))

    def weights(self, scales: np.ndarray | float = 1.0) -> Weights:
        """The corrected weights, with the σ of `cells` multiplied by the `scales`."""
        axial, transverse = self._sigma_on_edges(scales)
        linear = self._in_pairs(self._linear.values)
        pair_totals = linear.sum(axis=0)
        is_upper = self._is_on_upper_side
        to_lower, to_upper, to_point, field_ratio = self._geometry

        # Interpolate the current σE linearly in the conductance, and divide it by σ at the point.
        conductance_to_point = np.where(is_upper, transverse[1], transverse[0]) * to_point
        shares = np.array(
            [transverse[1] * to_upper - conductance_to_point, transverse[0] * to_lower + conductance_to_point]
        )
        shares *= field_ratio * axial / np.where(is_upper, axial[1], axial[0]) / shares.sum(axis=0)

        # Use those shares to the extent that there is a jump.
        log_jump = np.abs(np.log([axial[1] / axial[0], transverse[1] / transverse[0]])).max(axis=0)
        extent = np.maximum(_smooth_step(log_jump, np.log(JUMP_RATIOS)), self._is_in_cut_cell) * self._steepness(scales)
        corrected = (1 - extent) * linear + extent * shares * pair_totals

        near_edge_only = np.array([~is_upper, is_upper]) * pair_totals
        values = np.where(self._is_at_stair, near_edge_only, corrected)
        return Weights(self._linear.axis, self._linear.sites, np.moveaxis(values, 0, self._linear.axis).ravel())

    def slopes(self) -> np.ndarray:
        """The derivative of each weight by ln σ of each cell, as 8 × the shape of `cells`."""
        shape = self._cross_sections.shape
        if np.array_equal(self.weights().values, self._linear.values):
            return np.zeros((8, *shape))
        steps = LOG_SIGMA_STEP * np.eye(self._cross_sections.size).reshape(-1, *shape)
        changes = [self.weights(np.exp(step)).values - self.weights(np.exp(-step)).values for step in steps]
        return np.transpose(changes).reshape(8, *shape) / (2 * LOG_SIGMA_STEP)

    def _sigma_on_edges(self, scales: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """σ along the axis, and its mean over the other two axes. Each is averaged over an edge's four cells."""
        axis = self._linear.axis
        areas = self._cross_sections
        without_extra_layers = slice(self._extra_layers, areas.shape[Z] - self._extra_layers)
        sums = np.array([*(self._sigma * scales * areas), areas])[..., without_extra_layers]
        for direction in range(3):
            if direction != axis:
                sums = sliding_window_view(sums, 2, axis=1 + direction).sum(axis=-1)
        sigma = sums[:3] / sums[3]
        return self._in_pairs(sigma[axis]), self._in_pairs(np.delete(sigma, axis, 0).mean(axis=0))

    def _steepness(self, scales: np.ndarray | float) -> float:
        """From 0 for an interface that rises by a cell or less from one edge to the other, to 1 for a steep one.

        A horizontal E runs along a gentle interface, and so does not jump there.
        """
        axis = self._linear.axis
        if axis == Z:
            return 1.0
        columns = np.moveaxis(np.log(self._sigma[axis] * scales), axis, 0)  # ln σ, as [lower or upper, sideways, k]
        # A gentle interface explains any value that the opposite column has within one layer up or down.
        within_one_layer = sliding_window_view(columns, 3, axis=2)
        opposite = columns[::-1, :, 1:-1]
        unexplained = np.maximum(within_one_layer.min(axis=3) - opposite, opposite - within_one_layer.max(axis=3)).max()
        jump = np.abs(opposite[1] - opposite[0]).max()
        return float(_smooth_step(unexplained / (jump + TINY_JUMP), STEEP_SHARES))

    def _in_pairs(self, values: np.ndarray) -> np.ndarray:
        """Values on the eight edges, from the order [i, j, k] to one with the component's axis first."""
        return np.moveaxis(values.reshape(2, 2, 2), self._linear.axis, 0)


def _smooth_step(x: np.ndarray, ends: ArrayLike) -> np.ndarray:
    """From 0 to 1 between the ends. It is smooth so that the fields have derivatives by σ."""
    share = np.interp(x, np.asarray(ends, float), [0, 1])
    return share**2 * (3 - 2 * share)


def _cells_around(grid: Grid, edges: Weights, extra_layers: int) -> Sequence[np.ndarray]:
    """The cells that touch these edges, and so many more layers above and below."""
    ranges = []
    for direction, sites in enumerate(edges.sites):
        first = sites.min() if direction == edges.axis else sites.min() - 1
        margin = extra_layers if direction == Z else 0
        ranges.append(np.arange(first - margin, sites.max() + 1 + margin).clip(0, grid.shape[direction] - 1))
    return np.broadcast_arrays(*np.ix_(*ranges))


def _plain_geometry(grid: Grid, axis: int, coordinate: float, lower_cell: int) -> _Geometry:
    """For cells that are each uniform, so that an edge's mean E is that at its middle."""
    to_lower, to_upper = grid.widths[axis][lower_cell : lower_cell + 2] / 2
    to_point = float(np.clip(coordinate - grid.nodes[axis][lower_cell + 1], -to_lower, to_upper))
    if abs(to_point) <= ON_THE_FACE * (to_lower + to_upper):
        to_point = 0.0
    return _Geometry(to_lower, to_upper, to_point)


def _geometry_in_cut_cells(
    operator: GridOperator, axis: int, at: Sequence[float], lower_cell: int, side: int
) -> _Geometry | None:
    """For a blended medium, if a region's face across the axis cuts one of the two cells. Collective.

    `side` is 0 if the point is in the lower cell, and 1 if in the upper. None if no cell is cut, or one holds air.
    """
    grid = operator.grid
    medium = operator.medium
    cells = [np.full(2, np.searchsorted(nodes, x) - 1) for nodes, x in zip(grid.nodes, at, strict=True)]
    cells[axis] = np.array([lower_cell, lower_cell + 1])
    if not is_cut(grid, cells, medium.regions, across=axis).any():
        return None
    backgrounds = sampled(operator, cells, lambda direction, index: conductivities(medium, direction, index)[0])
    node = grid.nodes[axis][lower_cell + 1]
    signed_widths = grid.widths[axis][cells[axis]] * [-1, 1]

    def true_sigma(fractions: np.ndarray) -> np.ndarray:
        """Before blending, at these fractions of each cell from the node. It is [direction of σ, cell, fraction]."""
        points = [np.array(x) for x in at]
        points[axis] = node + signed_widths[:, None] * fractions
        by_direction = [
            painted(points, backgrounds[a, :, None], medium.regions, of_regions(medium, a)) for a in range(3)
        ]
        return np.array([np.broadcast_to(sigma, (2, len(fractions))) for sigma in by_direction])

    fractions = (np.arange(SAMPLES_IN_A_CELL) + 0.5) / SAMPLES_IN_A_CELL
    sigma = true_sigma(fractions)
    if may_be_air(sigma.min()):
        return None
    transverse = np.delete(sigma, axis, 0).sum(axis=0)
    # The conductance from the node to each sample, as a share of the whole cell's.
    conductances = (transverse.cumsum(axis=1) - transverse / 2) / transverse.sum(axis=1, keepdims=True)
    # An edge's E is the mean of current/σ, so it sees the current with the weights 1/σ.
    to_lower, to_upper = np.abs(signed_widths) * np.average(conductances, axis=1, weights=1 / sigma[axis])

    fraction = max((at[axis] - node) / signed_widths[side], 0)
    to_point = signed_widths[side] * np.interp(fraction, np.append(0, fractions), np.append(0, conductances[side]))
    on_both_sides = np.array([max(fraction - ON_THE_FACE, ON_THE_FACE), fraction + ON_THE_FACE])
    sigma_at_point = true_sigma(on_both_sides)[axis, side].max()
    sigma_of_cell = sampled(operator, cells)[axis, side]
    return _Geometry(to_lower, to_upper, to_point, sigma_of_cell / sigma_at_point)
