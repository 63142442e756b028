"""How far a survey reaches in space and in time, for the checks of its grid."""

from __future__ import annotations

import numpy as np

from blockquad.em.responses.request import Request
from blockquad.em.survey.waveform import Waveform
from blockquad.grids.grid import Grid
from blockquad.grids.ports import middle
from blockquad.jobs.assignment import Assignment
from blockquad.krylov.task import Task

MOST_LINES = 40
"""Along each axis, of the cells that a check looks at."""


def port_positions(task: Task) -> np.ndarray:
    """Every point of every port and receiver, one in each row."""
    return np.array([point for port in task.port_objects for point in port.points])


def longest_offset(assignment: Assignment) -> float:
    """Between a source and a port or receiver that hears it, with half the size of each."""
    ports = assignment.task.port_objects
    centres = np.array([middle(port) for port in ports])
    radii = np.array([np.ptp(port.points, axis=0).max() / 2 for port in ports])

    def longest(rows: np.ndarray, columns: np.ndarray | int) -> float:
        return np.max(np.linalg.norm(centres[rows] - centres[columns], axis=1) + radii[rows] + radii[columns])

    if assignment.groups:
        return max(longest(*group.entries()) for group in assignment.groups)
    return max(longest(np.arange(len(ports)), source) for source in range(assignment.task.ports.count))


def delays(request: Request) -> list[tuple[float, float]]:
    """Each time after the current's last change, and how long after that it is.

    While the current still changes, the primary field outweighs what the finest cells would add.
    """
    last_change = 0.0
    if isinstance(waveform := request.waveform, Waveform):
        ends_of_ramps = np.array(waveform.times)[1:][np.diff(waveform.currents) != 0]
        last_change = max(ends_of_ramps, default=0.0)
    return [(time, time - last_change) for time in request.points("times") if time > last_change]


def cell_span(grid: Grid, axis: int, x: np.ndarray) -> tuple[int, int]:
    """The first cell that these coordinates touch along an axis, and the one after the last."""
    margin = 1e-6 * grid.widths[axis].min()
    first, last = np.searchsorted(grid.nodes[axis], [x.min() - margin, x.max() + margin]) - 1
    return max(first, 0), min(last + 1, grid.shape[axis])


def sample_lines(first: int, end: int) -> np.ndarray:
    """Some indices, spread evenly over a span."""
    return np.unique(np.linspace(first, end - 1, MOST_LINES).round().astype(int))
