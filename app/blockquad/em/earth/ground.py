"""The ground as a grid has it: ports at a height above it, and electrodes that must touch it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blockquad.em.survey.ports import Dipole, ElectricDipole, Loop, Wire, cancels, moment_of
from blockquad.errors import InputError
from blockquad.grids.air import air_threshold
from blockquad.grids.blend import blended
from blockquad.grids.interpolation import check_inside
from blockquad.grids.medium import conductivities
from blockquad.grids.operator import GridOperator, check_types, sampled

Z = 2
"""The vertical axis."""
MAX_DROP_IN_CELLS = 2
"""An electrode in the air is moved down to the ground, if no more cells of air lie between."""
NOTABLE_DROP = 1e-6
"""A move of less than this share of the thinnest cell is not reported."""
NEARLY_VERTICAL = 0.9
"""A dipole counts as vertical if its direction has a larger z component."""
TOUCHING = 1e-9
"""The share of a cell within which a point touches it."""
SAMPLES_ALONG_AN_AXIS = 40
"""At how many x, and how many y, the top and the bottom of the grid are looked at to find air."""
POINTS_AT_A_TIME = 500


def air_level(operator: GridOperator) -> float:
    """The σ up to which a cell is air, in S/m, or 0 if the top of the grid has no air. Collective."""
    nx, ny, nz = operator.grid.shape
    i, j = (np.unique(np.linspace(0, count - 1, SAMPLES_ALONG_AN_AXIS).astype(int)) for count in (nx, ny))
    sigma = sampled(operator, np.ix_(i, j, [0, nz - 1])).max(axis=0)
    return air_threshold(top=sigma[..., 1].min(), bottom=np.median(sigma[..., 0]))


class Ground:
    """The earth under some points, given as rows [x, y] or [x, y, z]. A cell is earth if its σ is above `air`.

    A point on a vertical grid line touches four columns of cells. So each point has four, which may be the same one.
    Making one is collective.
    """

    def __init__(self, operator: GridOperator, points: np.ndarray, air: float) -> None:
        self._operator = operator
        self._grid = operator.grid
        self._air = air
        self._points = points
        self._columns = (self._touched_cells(0)[:, [0, 0, 1, 1]], self._touched_cells(1)[:, [0, 1, 0, 1]])
        """i and j, each as [point, column]."""
        self._layers = np.arange(self._grid.shape[Z])
        parts = []
        for first in range(0, len(points), POINTS_AT_A_TIME):
            i, j = (index[first : first + POINTS_AT_A_TIME, :, None] for index in self._columns)
            parts.append(sampled(operator, [i, j, self._layers]).max(axis=0) > air)
        self._is_earth = np.concatenate(parts)
        """[point, column, layer]."""

    def surface(self) -> np.ndarray:
        """The z of the highest earth at each point; NaN where there is no earth, or no air above it. Collective."""
        top_layers = np.where(self._is_earth, self._layers, -1).max(axis=2)
        if self._operator.medium.blend:
            earth_shares = sampled(self._operator, [*self._columns, top_layers.clip(0)], self._earth_share).max(axis=0)
        else:
            earth_shares = np.ones(top_layers.shape)
        heights = self._grid.nodes[Z][top_layers + 1] - (1 - earth_shares) * self._grid.widths[Z][top_layers]
        highest_layer = top_layers.max(axis=1)
        has_earth_under_air = (highest_layer >= 0) & (highest_layer < len(self._layers) - 1)
        return np.where(has_earth_under_air, heights.max(axis=1), np.nan)

    def earth_below(self) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the z of the highest earth that is not above it, and the cells of air down to that.

        The second is 0 for a point that touches the earth, and inf if there is no earth below it.
        """
        lowest_touched, highest_touched = self._touched_cells(Z).T
        is_candidate = self._is_earth.any(axis=1) & (self._layers <= highest_touched[:, None])
        top_layers = np.where(is_candidate, self._layers, -1).max(axis=1)
        air_cells = np.where(top_layers < 0, np.inf, (lowest_touched - top_layers).clip(0))
        return self._grid.nodes[Z][top_layers + 1], air_cells

    def _earth_share(self, axis: int, cells: Sequence[np.ndarray]) -> np.ndarray:
        """The share of each cell that is earth, in a medium whose regions may cut the cells."""
        medium = self._operator.medium
        background, of_regions = conductivities(medium, axis, cells)
        is_earth = [float(sigma > self._air) for sigma in of_regions]
        return blended(self._grid, cells, 1.0 * (background > self._air), medium.regions, is_earth, None)

    def _touched_cells(self, axis: int) -> np.ndarray:
        """The first and the last cell that each point touches along an axis, as points × 2."""
        nodes = self._grid.nodes[axis]
        widths = self._grid.widths[axis]

        def cell_at(x: np.ndarray) -> np.ndarray:
            return (np.searchsorted(nodes, x) - 1).clip(0, len(widths) - 1)

        x = self._points[:, axis, None]
        reach = TOUCHING * widths[cell_at(x)]
        return cell_at(x + reach * [-1, 1])


def are_aloft(operator: GridOperator, points: np.ndarray) -> bool:
    """Whether the model has air, and none of these points is more than a cell below the ground. Collective."""
    air = air_level(operator)
    if not air:
        return False
    z = points[:, Z]
    cell_heights = operator.grid.widths[Z][np.searchsorted(operator.grid.nodes[Z], z) - 1]
    return bool((z + cell_heights >= Ground(operator, points, air).surface()).all())


def placed(operator: GridOperator, ports: Sequence[Any], role: str) -> tuple[list[Any], list[str]]:
    """The ports as a run uses them, and notes for the user. Collective.

    A `height` becomes a z, and an electrode just above the ground is moved down to it. The `role` is "port" for
    sources, "receiver", or "column" if they may be either.
    """
    check_types(operator, ports)
    noun = "port" if role == "column" else role
    labels = [f"{noun} {port.name or index}" for index, port in enumerate(ports)]
    ports = _with_z_for_height(operator, ports, labels)
    for port, label in zip(ports, labels, strict=True):
        check_inside(operator.grid, port, label)
        if role == "receiver" and moment_of(port) != 1:
            raise InputError(f"{label} only listens, so it takes no current or moment")
    ports, notes = _with_electrodes_grounded(operator, ports, labels, may_be_sensors=role != "port")
    eights = [label for port, label in zip(ports, labels, strict=True) if isinstance(port, Loop) and cancels(port)]
    if eights:
        notes.append(f"{_listed(eights)}: the loop crosses itself and has no net area, like a figure of eight")
    return ports, notes


def _with_z_for_height(operator: GridOperator, ports: Sequence[Any], labels: list[str]) -> list[Any]:
    """Collective."""
    ports = list(ports)
    with_height = [index for index, port in enumerate(ports) if port.height is not None]
    if not with_height:
        return ports
    air = air_level(operator)
    if not air:
        raise InputError(
            f"{labels[with_height[0]]} has a height, but the model has no ground: no air of at most 1e-5 S/m lies over "
            "an earth that conducts 100 times as well. Add air, or give z"
        )
    for index in with_height:
        check_inside(operator.grid, ports[index], labels[index])
    xy_of_ports = [np.array(ports[index].points) for index in with_height]
    all_surfaces = Ground(operator, np.vstack(xy_of_ports), air).surface()
    surfaces = np.split(all_surfaces, np.cumsum([len(xy) for xy in xy_of_ports])[:-1])
    for index, xy, surface in zip(with_height, xy_of_ports, surfaces, strict=True):
        if np.isnan(surface).any():
            x, y = xy[np.isnan(surface)][0]
            raise InputError(f"{labels[index]} has a height, but at x = {x:.10g}, y = {y:.10g} no earth lies under air")
        ports[index] = _moved(ports[index], np.column_stack([xy, surface + ports[index].height]))
    return ports


def _with_electrodes_grounded(
    operator: GridOperator, ports: Sequence[Any], labels: list[str], *, may_be_sensors: bool
) -> tuple[list[Any], list[str]]:
    """The ports with every electrode in touch with the earth, but for sensors in the air; and notes. Collective."""
    ports = list(ports)
    electrodes = [(index, end) for index, port in enumerate(ports) for end in _electrodes(port)]
    air = air_level(operator) if electrodes else 0.0
    if not air:
        return ports, []
    points = np.array([ports[index].points[end] for index, end in electrodes])
    ground_levels, air_gaps = Ground(operator, points, air).earth_below()

    drops: dict[str, float] = {}  # in m, by label
    left_in_air = []
    for (index, end), point, ground_level, air_cells in zip(electrodes, points, ground_levels, air_gaps, strict=True):
        if air_cells == 0:
            continue
        port = ports[index]
        label = labels[index]
        drop = point[Z] - ground_level
        is_too_high = air_cells > MAX_DROP_IN_CELLS
        # A sensor may be meant to read the field in the air. On the ground a vertical one would read none.
        if may_be_sensors and isinstance(port, Dipole) and (is_too_high or abs(port.direction[Z]) > NEARLY_VERTICAL):
            left_in_air.append(label)
            continue
        if is_too_high:
            fault = f"is {drop:.4g} m above the ground" if air_cells < np.inf else "has no earth below it"
            raise InputError(
                f"{label} has an electrode in the air: {_formatted(point)} {fault}. "
                "Correct its z, or give [x, y] and height = 0"
            )
        path = np.array(port.points)
        path[end, Z] = ground_level
        if isinstance(port, Wire) and (path[0] == path[-1]).all():
            raise InputError(f"{label} stands in the air, with both its electrodes over one spot")
        ports[index] = _moved(port, path)
        drops[label] = max(drop, drops.get(label, 0))

    notes = []
    if left_in_air:
        notes.append(f"{_listed(left_in_air)}: in the air, and so not grounded")
    moved = [label for label, drop in drops.items() if drop > NOTABLE_DROP * operator.grid.widths[Z].min()]
    if moved:
        notes.append(
            f"{_listed(moved)}: electrodes that touched only air were moved down to the ground, "
            f"by at most {max(drops.values()):.3g} m"
        )
    return ports, notes


def _electrodes(port: Any) -> tuple[int, ...]:
    """Their indices among the port's points."""
    if isinstance(port, Wire):
        return (0, -1)
    if isinstance(port, ElectricDipole):
        return (0,)
    return ()


def _moved(port: Any, points: np.ndarray) -> Any:
    if isinstance(port, Dipole):
        return replace(port, height=None, at=points[0])
    return replace(port, height=None, points=points)


def _listed(labels: list[str]) -> str:
    return " and ".join(labels) if len(labels) < 3 else f"{labels[0]} and {len(labels) - 1:,} more"


def _formatted(point: np.ndarray) -> str:
    return f"[{', '.join(f'{x:.10g}' for x in point)}]"
