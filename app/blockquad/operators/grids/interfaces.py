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
JUMPS = (1.1, 1.3)
"""Up to the first ratio σ counts as smooth, and from the second as a jump. The weights pass smoothly between them."""
SAMPLES = 1000


class AcrossJumps:
    """From the weights of linear interpolation on eight edges along one axis. Making one is collective.

    The current along the axis changes by σ across it times the spreading of the tangential E, which is continuous.
    So it is linear in the conductance ∫σ, and that interpolation is of second order on both sides of any contrast.
    """

    def __init__(self, operator: GridOperator, linear: Weights, at: Sequence[float]) -> None:
        grid, axis, self._linear = operator.grid, linear.axis, linear
        steps = np.array(list(itertools.product(*([0] if other == axis else [-1, 0] for other in range(3)))))
        self.cells = [(linear.sites[a] + steps[:, a, None]).clip(0, grid.shape[a] - 1) for a in range(3)]
        """The four about each edge."""
        areas = np.prod([grid.widths[a][self.cells[a]] for a in range(3) if a != axis], axis=0)
        self._parts = sampled(operator, self.cells) * areas / areas.sum(axis=0)
        (own, _), first = self._on_edges(1.0), int(linear.sites[axis, 0])
        below, above = grid.widths[axis][first : first + 2] / 2
        offset = float(np.clip(at[axis] - grid.nodes[axis][first + 1], -below, above))
        offset *= abs(offset) > ON_THE_FACE * (below + above)
        self._is_upper = np.full((2, 2), offset > 0) if offset else own[1] > own[0]
        cut = _within_blend(operator, axis, at, first, int(self._is_upper.sum() > 2)) if operator.medium.blend else None
        self._is_cut, self._lengths = cut is not None, cut or (below, above, offset, 1.0)
        self._is_slope = axis != 2 and _is_slope(operator, axis, linear.sites)
        # Air beside the earth is a step in a slope, and no cliff at which the current would stop.
        other = np.where(self._is_upper, own[0], own[1])
        self._is_step = (axis != 2) & (other <= np.minimum(AIR, 1e-2 * own.max(axis=0)))

    def weights(self, scales: np.ndarray | float = 1.0) -> Weights:
        """With the σ of `cells` multiplied by the `scales`."""
        (own, across), values = self._on_edges(scales), self._paired(self._linear.values)
        (below, above, offset, factor), is_upper = self._lengths, self._is_upper
        here = np.where(is_upper, across[1], across[0])
        shares = np.array([across[1] * above - here * offset, across[0] * below + here * offset])
        shares *= factor * own / np.where(is_upper, own[1], own[0]) / shares.sum(axis=0)
        jump = np.abs(np.log([own[1] / own[0], across[1] / across[0]])).max(axis=0)
        ramp = np.interp(jump, np.log(JUMPS), [0, 1]) + self._is_cut
        weight = 0 if self._is_slope else np.where(ramp < 1, ramp**2 * (3 - 2 * ramp), 1)
        found = np.where(
            self._is_step,
            np.array([~is_upper, is_upper]) * values.sum(axis=0),
            (1 - weight) * values + weight * shares * values.sum(axis=0),
        )
        return Weights(self._linear.axis, self._linear.sites, np.moveaxis(found, 0, self._linear.axis).ravel())

    def slopes(self) -> np.ndarray:
        """8 × the shape of `cells`: how each weight changes with ln σ of each cell."""
        steps = 1e-5 * np.eye(self._parts[0].size).reshape(-1, *self._parts[0].shape)
        if np.array_equal(self.weights().values, self._linear.values):
            return np.zeros((8, *steps.shape[1:]))
        changes = [self.weights(np.exp(step)).values - self.weights(np.exp(-step)).values for step in steps]
        return np.transpose(changes).reshape(8, *steps.shape[1:]) / 2e-5

    def _on_edges(self, scales: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """σ along the axis and across it."""
        sigma, axis = (self._parts * scales).sum(axis=1), self._linear.axis
        return self._paired(sigma[axis]), self._paired(np.delete(sigma, axis, 0).mean(axis=0))

    def _paired(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values.reshape(2, 2, 2), self._linear.axis, 0)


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
