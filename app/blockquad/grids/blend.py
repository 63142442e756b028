"""Regions laid over a background: by the cells' centres, or averaged into the cells that they cut.

`cells` is always one array of indices for each axis, and the arrays broadcast against each other. The level of a point
x is n·x, with n from `normal_of`, so that a dipping layer lies between the levels `bottom` and `top`.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import cast

import numpy as np

from blockquad.grids.air import may_be_air
from blockquad.grids.grid import Grid, along
from blockquad.grids.regions import Layer, Region, normal_of, spans_of

SLIVER = 1e-6
"""A smaller share of a cell is rounding. Of an insulator, it would still cut off the current."""
THIN_LAYER_CELLS = 3
"""A dipping layer that is fewer cells thick gets the thin-layer correction."""
SMALLEST_RISE = 1e-4
"""Of a cell's edge across a plane, relative to the steepest edge's. The volume below the plane divides by it."""
PIECES_AT_A_TIME = 1 << 20
"""This limits the memory for the pieces of cut cells."""


def painted(
    points: Sequence[np.ndarray], background: np.ndarray, regions: Sequence[Region], values: Sequence[float]
) -> np.ndarray:
    """The value at each point, in a shape that broadcasts to theirs. Later regions win."""
    result = background
    for region, value in zip(regions, values, strict=True):
        inside = region.covers(points)
        if inside.any():
            result = np.where(inside, value, result)
    return result


def blended(
    grid: Grid,
    cells: Sequence[np.ndarray],
    background: np.ndarray,
    regions: Sequence[Region],
    sigmas: Sequence[float],
    axis: int | None,
) -> np.ndarray:
    """The cells' σ along an axis: harmonic means across a face, and arithmetic ones along it or with no axis.

    At the ground the mean is arithmetic, or the air in a cell would cut its top off from the earth. Regions that follow
    each other and have parallel faces share a cell exactly; others are averaged in one after the other.
    """
    centres = _at(grid.centres, cells)
    sigma = background
    for is_dipping, span in _parallel_runs(regions):
        run, values = regions[span], sigmas[span]
        at_centres = painted(centres, sigma, run, values)
        cut = is_cut(grid, cells, run)
        if not cut.any():
            sigma = at_centres
            continue
        distinct = cells if is_dipping else _distinct_cells(cells, run)
        cut, underlying, *indices = np.broadcast_arrays(cut, sigma, *distinct)
        cut_cells = [index[cut] for index in indices]
        if is_dipping:
            means = _dipping_means(grid, cut_cells, underlying[cut], cast(Sequence[Layer], run), values, axis)
        else:
            means = _aligned_means(grid, cut_cells, underlying[cut], run, values, axis)
        sigma = np.array(np.broadcast_to(at_centres, cut.shape), float)
        sigma[cut] = means
    return sigma


def is_cut(grid: Grid, cells: Sequence[np.ndarray], regions: Sequence[Region], across: int | None = None) -> np.ndarray:
    """Which cells have a face of some region inside them, or one that lies mainly `across` that axis."""
    centres = _at(grid.centres, cells)
    widths = _at(grid.widths, cells)
    cut = np.array(False)
    for region in regions:
        overlaps = np.array(True)
        has_face = np.array(False)
        for axis, share in _shares_by_axis(region, centres, widths).items():
            overlaps = overlaps & (share > SLIVER)
            has_face = has_face | ((share < 1 - SLIVER) & (across in (None, axis)))
        cut = cut | (overlaps & has_face)
    return cut


def corrected_for_thin_layers(
    grid: Grid,
    axis: int,
    sites: Sequence[np.ndarray],
    sigma: np.ndarray,
    regions: Sequence[Region],
    sigmas: Sequence[float],
) -> np.ndarray:
    """The `sigma` of some edges along an axis, lowered where they pass through a thin resistor that dips.

    An edge has the arithmetic mean of its four cells, so the one that is cut least would short the layer.
    """
    positions = [grid.centres[other] if other == axis else grid.nodes[other] for other in range(3)]
    middles = [position.take(index, mode="clip") for position, index in zip(positions, sites, strict=True)]
    widths = [width.take(index, mode="clip") for width, index in zip(grid.widths, sites, strict=True)]
    for is_dipping, span in _parallel_runs(regions):
        if not is_dipping:
            continue
        layers = cast(Sequence[Layer], regions[span])
        normal = normal_of(layers[0])
        if normal[axis] == 0:
            continue
        resistivity = _series_resistivity(layers, sigmas[span], middles, widths, axis)
        later = regions[span.stop :]
        resistivity = painted(middles, resistivity, later, [0.0] * len(later))
        contrast = sigma * resistivity
        # An edge that runs almost along the layer leaks little, and carries the current beside it.
        weight = np.minimum(1, 3 * contrast * normal[axis] ** 2 / (normal @ normal))
        sigma = sigma / (1 + weight * (contrast - 1).clip(0))
    return sigma


def _series_resistivity(
    layers: Sequence[Layer],
    sigmas: Sequence[float],
    middles: Sequence[np.ndarray],
    widths: Sequence[np.ndarray],
    axis: int,
) -> np.ndarray:
    """For each edge, Σ share/σ over the thin ones of some parallel layers that it passes through."""
    normal = normal_of(layers[0])
    levels, cell_rises = _along_normal(normal, middles, widths)
    edge_rises = abs(normal[axis]) * widths[axis]
    resistivity = np.zeros(())
    for low, high in itertools.pairwise(np.unique([[layer.bottom, layer.top] for layer in layers])):
        covering = [
            sigma for layer, sigma in zip(layers, sigmas, strict=True) if layer.bottom <= low < high <= layer.top
        ]
        if covering and np.isfinite(high - low):
            share = _shares(levels, edge_rises, (low, high))
            is_thin = high - low < THIN_LAYER_CELLS * cell_rises
            resistivity = resistivity + (share > SLIVER) * is_thin * share / covering[-1]
    return resistivity


def _parallel_runs(regions: Sequence[Region]) -> list[tuple[bool, slice]]:
    """The runs of consecutive regions whose faces are parallel, and whether each dips."""

    def attitude(region: Region) -> tuple[float, ...]:
        return (region.dip, region.azimuth) if isinstance(region, Layer) and region.dip else ()

    runs = []
    start = 0
    for angles, members in itertools.groupby(regions, attitude):
        stop = start + len(list(members))
        runs.append((bool(angles), slice(start, stop)))
        start = stop
    return runs


def _at(values: Sequence[np.ndarray], cells: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [along_axis[index] for along_axis, index in zip(values, cells, strict=True)]


def _along_normal(
    normal: np.ndarray, centres: Sequence[np.ndarray], widths: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The levels of some cells' centres, and how far the level rises across each cell."""
    levels = reduce(np.add, map(np.multiply, normal, centres))
    rises = reduce(np.add, map(np.multiply, np.abs(normal), widths))
    return levels, rises


def _distinct_cells(cells: Sequence[np.ndarray], regions: Sequence[Region]) -> list[np.ndarray]:
    """The indices, with 0 along an axis on which no region ends. That keeps level layers as small as a line."""
    has_ends = np.isfinite(np.array([spans_of(region) for region in regions])).any(axis=(0, 2))
    return [index if has_end else np.array(0) for index, has_end in zip(cells, has_ends, strict=False)]


def _shares(centres: np.ndarray, widths: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """The share of each interval that lies within the span."""
    low, high = (((end - centres) / widths).clip(-0.5, 0.5) for end in span)
    return high - low


def _shares_by_axis(
    region: Region, centres: Sequence[np.ndarray], widths: Sequence[np.ndarray]
) -> dict[int, np.ndarray]:
    """For each axis on which the region ends, the share of each cell's extent that lies within it."""
    spans = spans_of(region)
    if spans is not None:
        bounded = [axis for axis in range(len(centres)) if np.isfinite(spans[axis]).any()]
        return {axis: _shares(centres[axis], widths[axis], spans[axis]) for axis in bounded}
    assert isinstance(region, Layer)
    normal = normal_of(region)
    levels, rises = _along_normal(normal, centres, widths)
    nearest_axis = int(np.abs(normal).argmax())
    return {nearest_axis: _shares(levels, rises, (region.bottom, region.top))}


def _open_air(grid: Grid, regions: Sequence[Region], sigmas: Sequence[float]) -> list[float]:
    """1 for each region that is air and reaches the top of the grid."""
    tops = [region.top if isinstance(region, Layer) else region.z[1] for region in regions]
    return [float(may_be_air(sigma) and top >= grid.nodes[-1][-1]) for top, sigma in zip(tops, sigmas, strict=True)]


def _aligned_means(
    grid: Grid,
    cells: list[np.ndarray],
    background: np.ndarray,
    regions: Sequence[Region],
    sigmas: Sequence[float],
    axis: int | None,
) -> np.ndarray:
    """Split each cell at all the faces. Its pieces are in series along the axis, and those lines are in parallel."""
    dimension = len(cells)
    faces = np.array([spans_of(region) for region in regions])
    middles, shares = zip(*(_pieces(grid, a, faces[:, a]) for a in range(dimension)), strict=True)
    pieces_per_cell = np.prod([share.shape[1] for share in shares])
    batch_size = max(1, PIECES_AT_A_TIME // pieces_per_cell)
    # The arrays of a batch are [cell, piece along x, piece along y, piece along z].
    shapes = [(-1, *along(shares[a][0], a, dimension).shape) for a in range(dimension)]
    piece_axes = tuple(range(1, dimension + 1))
    means = []
    for first in range(0, len(background), batch_size):
        batch = slice(first, first + batch_size)
        points = [middles[a][cells[a][batch]].reshape(shapes[a]) for a in range(dimension)]
        lengths = [shares[a][cells[a][batch]].reshape(shapes[a]) for a in range(dimension)]
        volumes = np.prod(np.broadcast_arrays(*lengths), axis=0)
        underlying = background[batch].reshape(-1, *[1] * dimension)
        sigma = painted(points, underlying, regions, sigmas)
        mean = (volumes * sigma).sum(axis=piece_axes)
        if axis is not None and dimension == 3:
            line_sigma = 1 / (lengths[axis] / sigma).sum(axis=axis + 1, keepdims=True)
            air_volumes = volumes * painted(points, may_be_air(underlying), regions, _open_air(grid, regions, sigmas))
            mean = np.where(air_volumes.any(axis=piece_axes), mean, (volumes * line_sigma).sum(axis=piece_axes))
        means.append(mean)
    return np.concatenate(means)


def _pieces(grid: Grid, axis: int, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles of the pieces of each cell along an axis, and their shares of it. Shares of 0 pad the rows."""
    starts = grid.nodes[axis][:-1, None]
    widths = grid.widths[axis][:, None]
    cuts = (np.unique(faces) - starts) / widths  # [cell, face], from 0 at the cell's start to 1 at its end
    is_inside = (cuts > SLIVER) & (cuts < 1 - SLIVER)
    cuts = np.sort(np.where(is_inside, cuts, 1), axis=1)
    cuts = cuts[:, (cuts < 1).any(axis=0)]
    ends = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(0, 1))
    shares = np.where(np.diff(ends) > SLIVER, np.diff(ends), 0)
    middles = starts + widths * (ends[:, 1:] + ends[:, :-1]) / 2
    return middles, shares / shares.sum(axis=1, keepdims=True)


def _dipping_means(
    grid: Grid,
    cells: list[np.ndarray],
    background: np.ndarray,
    layers: Sequence[Layer],
    sigmas: Sequence[float],
    axis: int | None,
) -> np.ndarray:
    """Split each cell into slabs at the layers' faces. This is the diagonal of the slabs' conductivity tensor."""
    normal = normal_of(layers[0])
    levels = sum(part * centres for part, centres in zip(normal, _at(grid.centres, cells), strict=True))
    rises = np.array([abs(part) * widths for part, widths in zip(normal, _at(grid.widths, cells), strict=True)])
    faces = np.unique([[-np.inf, np.inf], *([layer.bottom, layer.top] for layer in layers)])
    shares = np.diff([_share_below(face - levels, rises) for face in faces], axis=0)  # [slab, cell]
    shares[shares < SLIVER] = 0
    shares /= shares.sum(axis=0)

    sigma = np.tile(background, (len(shares), 1))
    is_air = np.tile(may_be_air(background), (len(shares), 1))
    for layer, value, air in zip(layers, sigmas, _open_air(grid, layers, sigmas), strict=True):
        inside = (layer.bottom <= faces[:-1]) & (faces[1:] <= layer.top)
        sigma[inside] = value
        is_air[inside] = air

    arithmetic = (shares * sigma).sum(axis=0)
    if axis is None:
        return arithmetic
    harmonic = 1 / (shares / sigma).sum(axis=0)
    cosine_squared = normal[axis] ** 2 / (normal @ normal)
    has_air = (shares * is_air).any(axis=0)
    return np.where(has_air, arithmetic, (1 - cosine_squared) * arithmetic + cosine_squared * harmonic)


def _share_below(level: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """The share of a cell under a plane at this level above its centre. The level rises by `rises` along its edges.

    The smaller part is a sum of tetrahedra at the cell's corners, by inclusion and exclusion.
    """
    rises = np.maximum(rises, SMALLEST_RISE * rises.max(axis=0))
    depth = (rises.sum(axis=0) / 2 - np.abs(level)).clip(0)
    corners = np.array(list(itertools.product([0, 1], repeat=3)))
    signs = (-1.0) ** corners.sum(axis=1)
    smaller = signs @ (depth - corners @ rises).clip(0) ** 3 / (6 * rises.prod(axis=0))
    return np.where(level > 0, 1 - smaller, smaller)
