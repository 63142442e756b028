"""Regions laid over a background: by the cells' centres, or averaged into the cells that they cut."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from blockquad.grids.air import may_be_air
from blockquad.grids.grid import Grid, along
from blockquad.grids.regions import Layer, Region, normal_of, spans_of

SLIVER = 1e-6
"""A smaller share of a cell is rounding. Of an insulator, it would still cut off the current."""
THIN = 3
"""A dipping layer of fewer cells is sealed."""
PIECES_AT_A_TIME = 1 << 20


def painted(
    points: Sequence[np.ndarray], below: np.ndarray, regions: Sequence[Region], values: Sequence[float]
) -> np.ndarray:
    """The value at each point, in a shape that broadcasts to theirs. Later regions win."""
    for region, value in zip(regions, values, strict=True):
        if (inside := region.covers(points)).any():
            below = np.where(inside, value, below)
    return below


def blended(
    grid: Grid,
    cells: Sequence[np.ndarray],
    below: np.ndarray,
    regions: Sequence[Region],
    sigmas: Sequence[float],
    axis: int | None,
) -> np.ndarray:
    """The cells' σ along an axis: harmonic means across a face, and plain ones along it or with no axis.

    At the ground the mean is plain, or the air in a cell would cut its top off from the earth. Regions that follow
    each other and have parallel faces share a cell exactly; others are averaged in one after the other.
    """
    centres = [centre[index] for centre, index in zip(grid.centres, cells, strict=True)]
    for is_dipping, members in itertools.groupby(zip(regions, sigmas, strict=True), lambda pair: _attitude(pair[0])):
        run, values = zip(*members, strict=True)
        if not (cut := is_cut(grid, cells, run)).any():
            below = painted(centres, below, run, values)
            continue
        cut, under, *index = np.broadcast_arrays(cut, below, *(cells if is_dipping else _needed(cells, run)))
        means = (_dipping if is_dipping else _aligned)(
            grid, [part[cut] for part in index], under[cut], run, values, axis
        )
        below = np.array(np.broadcast_to(painted(centres, below, run, values), cut.shape), float)
        below[cut] = means
    return below


def is_cut(grid: Grid, cells: Sequence[np.ndarray], regions: Sequence[Region], across: int | None = None) -> np.ndarray:
    """Which cells have a face of some region inside them, or one that lies mainly `across` that axis."""
    centres = [centre[index] for centre, index in zip(grid.centres, cells, strict=True)]
    widths = [width[index] for width, index in zip(grid.widths, cells, strict=True)]
    cut = np.array(False)
    for region in regions:
        if (spans := spans_of(region)) is None:
            assert isinstance(region, Layer)
            normal = normal_of(region)
            levels, reaches = _along_normal(normal, centres, widths)
            sides = {int(np.abs(normal).argmax()): _shares(levels, reaches, (region.bottom, region.top))}
        else:
            sides = {
                a: _shares(centres[a], widths[a], spans[a]) for a in range(len(cells)) if np.isfinite(spans[a]).any()
            }
        touches, splits = np.array(True), np.array(False)
        for axis, share in sides.items():
            touches, splits = touches & (share > SLIVER), splits | ((share < 1 - SLIVER) & (across in (None, axis)))
        cut = cut | (touches & splits)
    return cut


def sealed(
    grid: Grid,
    axis: int,
    sites: Sequence[np.ndarray],
    sigma: np.ndarray,
    regions: Sequence[Region],
    sigmas: Sequence[float],
) -> np.ndarray:
    """The `sigma` of some edges along an axis, lowered where they pass through a thin resistor that dips.

    An edge has the plain mean of its four cells, so the one that is cut least would short the layer.
    """
    tables = [grid.centres[a] if a == axis else grid.nodes[a] for a in range(3)]
    middles = [table.take(index, mode="clip") for table, index in zip(tables, sites, strict=True)]
    widths, done = [h.take(index, mode="clip") for h, index in zip(grid.widths, sites, strict=True)], 0
    for attitude, members in itertools.groupby(regions, _attitude):
        run: list[Any] = list(members)
        values, done = sigmas[done : done + len(run)], done + len(run)
        if not attitude or not (normal := normal_of(run[0]))[axis]:
            continue
        levels, reaches = _along_normal(normal, middles, widths)
        series = np.zeros(())
        for low, high in itertools.pairwise(np.unique([[layer.bottom, layer.top] for layer in run])):
            inside = [
                value for layer, value in zip(run, values, strict=True) if layer.bottom <= low < high <= layer.top
            ]
            if inside and np.isfinite(high - low):
                share = _shares(levels, abs(normal[axis]) * widths[axis], (low, high))
                series = series + (share > SLIVER) * (high - low < THIN * reaches) * share / inside[-1]
        contrast = sigma * painted(middles, series, regions[done:], [0.0] * len(regions[done:]))
        # An edge that runs almost along the layer leaks little, and carries the current beside it.
        leak = np.minimum(1, 3 * contrast * normal[axis] ** 2 / (normal @ normal))
        sigma = sigma / (1 + leak * (contrast - 1).clip(0))
    return sigma


def _along_normal(
    normal: np.ndarray, centres: Sequence[np.ndarray], widths: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The levels of some cells' centres, and the range of levels that each cell spans."""
    return reduce(np.add, map(np.multiply, normal, centres)), reduce(np.add, map(np.multiply, np.abs(normal), widths))


def _attitude(region: Region) -> tuple[float, ...]:
    return (region.dip, region.azimuth) if isinstance(region, Layer) and region.dip else ()


def _needed(cells: Sequence[np.ndarray], regions: Sequence[Region]) -> list[np.ndarray]:
    """The indices, with 0 along an axis on which no region ends. That keeps level layers as small as a line."""
    ends = np.isfinite(np.array([spans_of(region) for region in regions])).any(axis=(0, 2))
    return [index if has_end else np.array(0) for index, has_end in zip(cells, ends, strict=False)]


def _shares(centres: np.ndarray, widths: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    low, high = (((end - centres) / widths).clip(-0.5, 0.5) for end in span)
    return high - low


def _open_air(grid: Grid, regions: Sequence[Region], sigmas: Sequence[float]) -> list[float]:
    """1 for each region that is air and reaches the top of the grid."""
    tops = [region.top if isinstance(region, Layer) else region.z[1] for region in regions]
    return [float(may_be_air(sigma) and top >= grid.nodes[-1][-1]) for top, sigma in zip(tops, sigmas, strict=True)]


def _aligned(
    grid: Grid,
    cells: list[np.ndarray],
    below: np.ndarray,
    regions: Sequence[Region],
    sigmas: Sequence[float],
    axis: int | None,
) -> np.ndarray:
    """Each cell is split at all the faces. Its pieces are in series along the axis, and those lines in parallel."""
    count, faces = len(cells), np.array([spans_of(region) for region in regions])
    middles, shares = zip(*(_split(grid, a, faces[:, a]) for a in range(count)), strict=True)
    step, means = max(1, PIECES_AT_A_TIME // np.prod([share.shape[1] for share in shares])), []
    inner = tuple(range(1, count + 1))
    for first in range(0, len(below), step):
        part = slice(first, first + step)
        shapes = [(-1, *along(shares[a][0], a, count).shape) for a in range(count)]
        points, lengths = (
            [table[a][cells[a][part]].reshape(shapes[a]) for a in range(count)] for table in (middles, shares)
        )
        volumes, under = np.prod(np.broadcast_arrays(*lengths), axis=0), below[part].reshape(-1, *[1] * count)
        sigma = painted(points, under, regions, sigmas)
        mean = (volumes * sigma).sum(axis=inner)
        if axis is not None and count == 3:
            lines = 1 / (lengths[axis] / sigma).sum(axis=axis + 1, keepdims=True)
            air = volumes * painted(points, may_be_air(under), regions, _open_air(grid, regions, sigmas))
            mean = np.where(air.any(axis=inner), mean, (volumes * lines).sum(axis=inner))
        means.append(mean)
    return np.concatenate(means)


def _split(grid: Grid, axis: int, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles of the pieces of each cell along an axis, and their shares of it. Shares of 0 pad the rows."""
    nodes, widths = grid.nodes[axis][:-1, None], grid.widths[axis][:, None]
    cuts = (np.unique(faces) - nodes) / widths
    cuts = np.sort(np.where((cuts > SLIVER) & (cuts < 1 - SLIVER), cuts, 1), axis=1)
    cuts = np.pad(cuts[:, (cuts < 1).any(axis=0)], ((0, 0), (1, 1)), constant_values=(0, 1))
    shares = np.where(np.diff(cuts) > SLIVER, np.diff(cuts), 0)
    return nodes + widths * (cuts[:, 1:] + cuts[:, :-1]) / 2, shares / shares.sum(axis=1, keepdims=True)


def _dipping(
    grid: Grid,
    cells: list[np.ndarray],
    below: np.ndarray,
    layers: Sequence[Layer],
    sigmas: Sequence[float],
    axis: int | None,
) -> np.ndarray:
    normal = normal_of(layers[0])
    levels = sum(n * centres[index] for n, centres, index in zip(normal, grid.centres, cells, strict=True))
    reaches = np.array([abs(n) * widths[index] for n, widths, index in zip(normal, grid.widths, cells, strict=True)])
    faces = np.unique([[-np.inf, np.inf], *([layer.bottom, layer.top] for layer in layers)])
    shares = np.diff([_share_below(face - levels, reaches) for face in faces], axis=0)
    shares[shares < SLIVER] = 0
    shares /= shares.sum(axis=0)
    sigma, is_air = np.tile(below, (len(shares), 1)), np.tile(may_be_air(below), (len(shares), 1))
    for layer, value, air in zip(layers, sigmas, _open_air(grid, layers, sigmas), strict=True):
        inside = (layer.bottom <= faces[:-1]) & (faces[1:] <= layer.top)
        sigma[inside], is_air[inside] = value, air
    plain = (shares * sigma).sum(axis=0)
    if axis is None:
        return plain
    harmonic, across = 1 / (shares / sigma).sum(axis=0), normal[axis] ** 2 / (normal @ normal)
    return np.where((shares * is_air).any(axis=0), plain, (1 - across) * plain + across * harmonic)


def _share_below(level: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """Of a cell, under a plane at this level above its centre. Its three edges rise by the `reaches`."""
    reaches = np.maximum(reaches, 1e-4 * reaches.max(axis=0))
    depth = (reaches.sum(axis=0) / 2 - np.abs(level)).clip(0)
    corners = np.array(list(itertools.product([0, 1], repeat=3)))
    corner = (-1.0) ** corners.sum(axis=1) @ (depth - corners @ reaches).clip(0) ** 3 / (6 * reaches.prod(axis=0))
    return np.where(level > 0, 1 - corner, corner)
