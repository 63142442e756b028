"""The diagonal mass of a grid operator: the integral of σ over the dual cell of each site.

A site is a node in 2D, and an edge in 3D. In each function, `axis` is that of the edges, or None for nodes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from blockquad.grids.blend import corrected_for_thin_layers
from blockquad.grids.grid import Grid
from blockquad.grids.indexing import Block, indices, is_unknown
from blockquad.grids.medium import Medium, of_regions
from blockquad.grids.regions import spans_of


def block_mass(grid: Grid, medium: Medium, axis: int | None, block: Block) -> np.ndarray:
    """`lumped` on a block of sites, which may reach outside the grid."""
    site_counts = [cells if direction == axis else cells + 1 for direction, cells in enumerate(grid.shape)]
    return lumped(grid, medium, axis, indices(block, site_counts))


def lumped(grid: Grid, medium: Medium, axis: int | None, sites: Sequence[np.ndarray]) -> np.ndarray:
    """∫σ dV over the dual cells of these sites; inf where there is no unknown."""
    mass = np.array(0.0)
    for _, part in mass_parts(grid, medium, axis, sites):
        mass = mass + part
    has_dipping_layer = any(spans_of(region) is None for region in medium.regions)
    if medium.blend and axis is not None and has_dipping_layer:  # Apply the thin-layer correction.
        volume = math.prod(sum(length for _, length in overlaps) for overlaps in _overlaps(grid, axis, sites))
        sigma = corrected_for_thin_layers(grid, axis, sites, mass / volume, medium.regions, of_regions(medium, axis))
        mass = volume * sigma
    return np.where(is_unknown(grid, axis, sites), mass, np.inf)


def mass_parts(
    grid: Grid, medium: Medium, axis: int | None, sites: Sequence[np.ndarray]
) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
    """For each of the four cells around these sites: its indices, and its ∫σ dV within the sites' dual cells."""
    for corner in itertools.product(*_overlaps(grid, axis, sites)):
        cell, lengths = zip(*corner, strict=True)
        yield cell, math.prod(lengths[:-1]) * (lengths[-1] * medium.at(grid, axis or 0, cell))


def _overlaps(grid: Grid, axis: int | None, sites: Sequence[np.ndarray]) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """Along each axis of the grid, the cells that the dual cells reach into, and how far."""
    overlaps = []
    for direction, (index, widths) in enumerate(zip(sites, grid.widths, strict=True)):
        if direction == axis:
            cell = np.clip(index, 0, len(widths) - 1)
            overlaps.append([(cell, widths[cell])])
        else:
            cells = [np.clip(index + step, 0, len(widths) - 1) for step in (-1, 0)]
            overlaps.append([(cell, 0.5 * widths[cell]) for cell in cells])
    return overlaps
