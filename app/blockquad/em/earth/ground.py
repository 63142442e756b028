"""The ground as a grid has it: ports at a height above it, and electrodes that must touch it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blockquad.em.survey.ports import Dipole, ElectricDipole, Loop, Wire, cancels, moment_of
from blockquad.errors import InputError
from blockquad.grids.blend import AIR, blended
from blockquad.grids.interpolation import check_inside
from blockquad.grids.medium import AIR_CONDUCTIVITY, conductivities
from blockquad.grids.operator import GridOperator, check_types, sampled

FARTHEST_DROP = 2
"""In cells."""
TOUCHING = 1e-9
"""The share of a cell within which a point touches it."""
POINTS_AT_A_TIME = 500


def air_level(operator: GridOperator) -> float:
    """The σ up to which a cell is air, or 0 if the top of the grid has none. Collective."""
    nx, ny, nz = operator.grid.shape
    lines = (np.unique(np.linspace(0, count - 1, 40).astype(int)) for count in (nx, ny))
    sigma = sampled(operator, np.ix_(*lines, [0, nz - 1])).max(axis=0)
    air, earth = sigma[..., 1].min(), np.median(sigma[..., 0])
    return (
        max(10 * air, 1.001 * AIR_CONDUCTIVITY * (earth > 100 * AIR_CONDUCTIVITY))
        if air <= min(AIR, earth / 99)
        else 0.0
    )


class Ground:
    """The columns of cells that some points touch, four for each. Making one is collective."""

    def __init__(self, operator: GridOperator, points: np.ndarray, level: float) -> None:
        self.grid, self.operator, self.level, self.points = operator.grid, operator, level, points
        i, j = (self._touched(axis) for axis in range(2))
        self._columns = i[:, [0, 0, 1, 1]], j[:, [0, 1, 0, 1]]
        parts = []
        for first in range(0, len(points), POINTS_AT_A_TIME):
            cells = [index[first : first + POINTS_AT_A_TIME, :, None] for index in self._columns]
            parts.append(sampled(operator, [*cells, np.arange(self.grid.shape[2])]).max(axis=0) > level)
        self._is_earth = np.concatenate(parts)

    def surface(self) -> np.ndarray:
        """The height of the highest earth at each point; NaN where there is none, or no air above it. Collective."""
        count, medium = self.grid.shape[2], self.operator.medium
        tops = np.where(self._is_earth, np.arange(count), -1).max(axis=2)
        filled = np.ones(tops.shape)
        if medium.blend:

            def share(axis: int, cells: Sequence[np.ndarray]) -> np.ndarray:
                below, sigmas = conductivities(medium, axis, cells)
                values = [float(sigma > self.level) for sigma in sigmas]
                return blended(self.grid, cells, 1.0 * (below > self.level), medium.regions, values, None)

            filled = sampled(self.operator, [*self._columns, tops.clip(0)], share).max(axis=0)
        heights = self.grid.nodes[2][tops + 1] - (1 - filled) * self.grid.widths[2][tops]
        return np.where((tops.max(axis=1) >= 0) & (tops.max(axis=1) < count - 1), heights.max(axis=1), np.nan)

    def drops(self) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the highest earth that is not above it, and the cells of air down to that; inf for none."""
        lower, upper = self._touched(2).T
        cells = np.arange(self.grid.shape[2])
        tops = np.where(self._is_earth.any(axis=1) & (cells <= upper[:, None]), cells, -1).max(axis=1)
        return self.grid.nodes[2][tops + 1], np.where(tops < 0, np.inf, (lower - tops).clip(0))

    def _touched(self, axis: int) -> np.ndarray:
        """The first and the last cell that each point touches along an axis."""
        nodes, widths, x = self.grid.nodes[axis], self.grid.widths[axis], self.points[:, axis, None]
        slack = TOUCHING * widths[(np.searchsorted(nodes, x) - 1).clip(0, len(widths) - 1)]
        return (np.searchsorted(nodes, x + slack * [-1, 1]) - 1).clip(0, len(widths) - 1)


def are_aloft(operator: GridOperator, points: np.ndarray) -> bool:
    """Whether the model has air, and no point is more than a cell below the ground. Collective."""
    if not (level := air_level(operator)):
        return False
    heights = operator.grid.widths[2][np.searchsorted(operator.grid.nodes[2], points[:, 2]) - 1]
    return bool((points[:, 2] + heights >= Ground(operator, points, level).surface()).all())


def placed(operator: GridOperator, ports: Sequence[Any], role: str) -> tuple[list[Any], list[str]]:
    """As a run uses them, and notes on that. The role is "port", "receiver", or "column" for either. Collective."""
    check_types(operator, ports)
    labels = [f"{role.replace('column', 'port')} {port.name or index}" for index, port in enumerate(ports)]
    ports = _draped(operator, ports, labels)
    for port, label in zip(ports, labels, strict=True):
        check_inside(operator.grid, port, label)
        if role == "receiver" and moment_of(port) != 1:
            raise InputError(f"{label} only listens, so it takes no current or moment")
    ports, notes = _grounded(operator, ports, labels, role != "port")
    if eights := [label for port, label in zip(ports, labels, strict=True) if isinstance(port, Loop) and cancels(port)]:
        notes.append(f"{_some(eights)}: the loop crosses itself and has no net area, like a figure of eight")
    return ports, notes


def _draped(operator: GridOperator, ports: Sequence[Any], labels: list[str]) -> list[Any]:
    """With z in place of any `height`. Collective."""
    ports = list(ports)
    if not (chosen := [index for index, port in enumerate(ports) if port.height is not None]):
        return ports
    if not (level := air_level(operator)):
        raise InputError(
            f"{labels[chosen[0]]} has a height, but the model has no ground: no air of at most 1e-5 S/m lies over an "
            "earth that conducts 100 times as well. Add air, or give z"
        )
    for index in chosen:
        check_inside(operator.grid, ports[index], labels[index])
    flat = [np.array(ports[index].points) for index in chosen]
    surface = np.split(Ground(operator, np.vstack(flat), level).surface(), np.cumsum([len(part) for part in flat]))
    for index, points, heights in zip(chosen, flat, surface, strict=False):
        for x, y in points[np.isnan(heights)][:1]:
            raise InputError(f"{labels[index]} has a height, but at x = {x:.10g}, y = {y:.10g} no earth lies under air")
        ports[index] = _moved(ports[index], np.column_stack([points, heights + ports[index].height]))
    return ports


def _grounded(
    operator: GridOperator, ports: Sequence[Any], labels: list[str], may_float: bool
) -> tuple[list[Any], list[str]]:
    """With every electrode in touch with the earth."""
    ports = list(ports)
    electrodes = [(index, end) for index, port in enumerate(ports) for end in _ends(port)]
    if not electrodes or not (level := air_level(operator)):
        return ports, []
    points = np.array([ports[index].points[end] for index, end in electrodes])
    heights, gaps = Ground(operator, points, level).drops()
    drops: dict[str, float] = {}
    aloft = []
    for (index, end), point, height, gap in zip(electrodes, points, heights, gaps, strict=True):
        port, drop = ports[index], point[2] - height
        # A sensor may be meant to read the field in the air. On the ground a vertical one would read none.
        if gap and may_float and isinstance(port, Dipole) and (gap > FARTHEST_DROP or abs(port.direction[2]) > 0.9):
            aloft.append(labels[index])
        elif gap > FARTHEST_DROP:
            below = f"is {drop:.4g} m above the ground" if gap < np.inf else "has no earth below it"
            raise InputError(
                f"{labels[index]} has an electrode in the air: {_spelled(point)} {below}. "
                "Correct its z, or give [x, y] and height = 0"
            )
        elif gap:
            path = np.array(port.points)
            path[end, 2] = height
            if isinstance(port, Wire) and (path[0] == path[-1]).all():
                raise InputError(f"{labels[index]} stands in the air, with both its electrodes over one spot")
            ports[index], drops[labels[index]] = _moved(port, path), max(drop, drops.get(labels[index], 0))
    moved = [label for label, drop in drops.items() if drop > 1e-6 * operator.grid.widths[2].min()]
    notes = [f"{_some(aloft)}: in the air, and so not grounded"] if aloft else []
    if moved:
        notes.append(
            f"{_some(moved)}: electrodes that touched only air were moved down to the ground, "
            f"by at most {max(drops.values()):.3g} m"
        )
    return ports, notes


def _ends(port: Any) -> tuple[int, ...]:
    return (0, -1) if isinstance(port, Wire) else (0,) * isinstance(port, ElectricDipole)


def _moved(port: Any, points: np.ndarray) -> Any:
    return replace(port, height=None, **({"at": points[0]} if isinstance(port, Dipole) else {"points": points}))


def _some(labels: list[str]) -> str:
    return " and ".join(labels) if len(labels) < 3 else f"{labels[0]} and {len(labels) - 1:,} more"


def _spelled(point: np.ndarray) -> str:
    return f"[{', '.join(f'{x:.10g}' for x in point)}]"
