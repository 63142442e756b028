"""The weights of an electric dipole beside a jump in conductivity, across which E jumps and the current does not."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from blockquad.operators.grids.blend import AIR, is_cut, painted
from blockquad.operators.grids.gridded import GridOperator, sampled
from blockquad.operators.grids.medium import conductivities, of_regions
from blockquad.operators.grids.weights import Weights

ON_THE_FACE = 1e-6
"""A point within this share of a cell of an interface is on it, and so counts as on its more conductive side."""
SAMPLES = 1000


def across_jumps(operator: GridOperator, linear: Weights, at: Sequence[float]) -> Weights:
    """From the weights of linear interpolation on eight edges along one axis. Collective.

    The current along the axis changes by σ across it times the spreading of the tangential E, which is continuous.
    So it is linear in the conductance ∫σ, and that interpolation is of second order on both sides of any contrast.
    """
    grid, axis = operator.grid, linear.axis
    sigma = _on_edges(operator, axis, linear.sites)
    own, across, values = (
        np.moveaxis(part.reshape(2, 2, 2), axis, 0)
        for part in (sigma[axis], np.delete(sigma, axis, 0).mean(axis=0), linear.values)
    )
    first = int(linear.sites[axis, 0])
    below, above = grid.widths[axis][first : first + 2] / 2
    offset, factor = float(np.clip(at[axis] - grid.nodes[axis][first + 1], -below, above)), 1.0
    offset *= abs(offset) > ON_THE_FACE * (below + above)
    is_upper = np.full((2, 2), offset > 0) if offset else own[1] > own[0]
    if operator.medium.blend and (found := _within_blend(operator, axis, at, first, int(is_upper.sum() > 2))):
        below, above, offset, factor = found
    elif np.array_equal(own[0], own[1]) and np.array_equal(across[0], across[1]):
        return linear
    here = np.where(is_upper, across[1], across[0])
    shares = np.array([across[1] * above - here * offset, across[0] * below + here * offset])
    shares *= own / np.where(is_upper, own[1], own[0]) / shares.sum(axis=0)
    if axis != 2:
        if _is_slope(operator, axis, linear.sites):
            shares, factor = values / np.where(values.any(axis=0), values.sum(axis=0), 1), 1.0
        # Air beside the earth is a step in a slope, and no cliff at which the current would stop.
        is_step = np.where(is_upper, own[0], own[1]) <= np.minimum(AIR, 1e-2 * own.max(axis=0))
        shares = np.where(is_step, [~is_upper, is_upper], shares)
    return Weights(axis, linear.sites, factor * np.moveaxis(shares * values.sum(axis=0), 0, axis).ravel())


def _on_edges(operator: GridOperator, axis: int, sites: np.ndarray) -> np.ndarray:
    """σ along x, y and z, as the mean of the four cells about each of these edges."""
    grid = operator.grid
    steps = np.array(list(itertools.product(*([0] if other == axis else [-1, 0] for other in range(3)))))
    cells = [(sites[a] + steps[:, a, None]).clip(0, grid.shape[a] - 1) for a in range(3)]
    areas = np.prod([grid.widths[a][cells[a]] for a in range(3) if a != axis], axis=0)
    return (sampled(operator, cells) * areas).sum(axis=1) / areas.sum(axis=0)


def _is_slope(operator: GridOperator, axis: int, sites: np.ndarray) -> bool:
    """Whether the jump between these level edges is an interface that rises by a cell or less. E runs along that."""
    reach = {axis: (0, 1), 1 - axis: (1, 1), 2: (2, 2)}
    spans = [np.arange(sites[a].min() - reach[a][0], sites[a].max() + reach[a][1]) for a in range(3)]
    cells = np.ix_(*(span.clip(0, count - 1) for span, count in zip(spans, operator.grid.shape, strict=True)))
    columns = np.moveaxis(sampled(operator, cells)[axis], axis, 0)
    nearby, other = np.lib.stride_tricks.sliding_window_view(columns, 3, axis=2), columns[::-1, :, 1:-1]
    return bool(((0.999 * nearby.min(axis=3) <= other) & (other <= 1.001 * nearby.max(axis=3))).all())


def _within_blend(
    operator: GridOperator, axis: int, at: Sequence[float], first: int, side: int
) -> tuple[float, float, float, float] | None:
    """If a face across the axis cuts one of the two cells, the lengths that stand for the conductances from their node.

    Those are to where each cell's mean E is taken, and to the point, which is in the cell on that `side`. Last comes E
    at the point over what the cell's mean σ would give.
    """
    grid, medium = operator.grid, operator.medium
    cells = [np.full(2, np.searchsorted(nodes, x) - 1) for nodes, x in zip(grid.nodes, at, strict=True)]
    cells[axis] = np.array([first, first + 1])
    if not is_cut(grid, cells, medium.regions, across=axis).any():
        return None
    backgrounds = sampled(operator, cells, lambda along, index: conductivities(medium, along, index)[0])
    node, spans = grid.nodes[axis][first + 1], grid.widths[axis][cells[axis]] * [-1, 1]

    def sigmas(shares: np.ndarray) -> np.ndarray:
        """Axes × the two cells × points, at these shares of each cell from the node."""
        points = [node + spans[:, None] * shares if a == axis else np.array(x) for a, x in enumerate(at)]
        found = (painted(points, backgrounds[a, :, None], medium.regions, of_regions(medium, a)) for a in range(3))
        return np.array([np.broadcast_to(one, (2, len(shares))) for one in found])

    shares, place = (np.arange(SAMPLES) + 0.5) / SAMPLES, max((at[axis] - node) / spans[side], 0)
    sigma = sigmas(shares)
    if sigma.min() <= AIR:
        return None
    across = np.delete(sigma, axis, 0).sum(axis=0)
    conductances = (across.cumsum(axis=1) - across / 2) / across.sum(axis=1, keepdims=True)
    below, above = np.abs(spans) * np.average(conductances, axis=1, weights=1 / sigma[axis])
    own = sigmas(np.array([max(place - ON_THE_FACE, ON_THE_FACE), place + ON_THE_FACE]))[axis, side].max()
    offset = spans[side] * np.interp(place, np.append(0, shares), np.append(0, conductances[side]))
    return below, above, offset, sampled(operator, cells)[axis, side] / own
