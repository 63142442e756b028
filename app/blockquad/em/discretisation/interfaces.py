"""The weights of an electric dipole beside a jump in conductivity, across which E jumps and the current does not."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from blockquad.em.discretisation.weights import Weights
from blockquad.grids.blend import AIR, is_cut, painted
from blockquad.grids.medium import conductivities, of_regions
from blockquad.grids.operator import GridOperator, sampled

ON_THE_FACE = 1e-6
"""A point within this share of a cell of an interface is on it, and so counts as on its more conductive side."""
JUMPS = (1.1, 1.3)
"""Up to the first ratio σ counts as smooth, and from the second as a jump. The weights pass smoothly between them."""
STEEP = (0.25, 0.6)
"""The same for the share of a jump between level edges that no slope explains."""
SAMPLES = 1000


class AcrossJumps:
    """From the weights of linear interpolation on eight edges along one axis. Making one is collective.

    The current along the axis changes by σ across it times the spreading of the tangential E, which is continuous.
    So it is linear in the conductance ∫σ, and that interpolation is of second order on both sides of any contrast.
    """

    def __init__(self, operator: GridOperator, linear: Weights, at: Sequence[float]) -> None:
        grid, axis, self._linear = operator.grid, linear.axis, linear
        # The cells about the edges, and for level ones a layer more above and below.
        self._spare = int(axis != 2)
        lows, highs = linear.sites.min(axis=1) - (np.arange(3) != axis), linear.sites.max(axis=1) + 1
        spans = [np.arange(lows[a] - self._spare * (a == 2), highs[a] + self._spare * (a == 2)) for a in range(3)]
        self.cells = np.broadcast_arrays(
            *np.ix_(*(span.clip(0, n - 1) for span, n in zip(spans, grid.shape, strict=True)))
        )
        self._sigma = sampled(operator, self.cells)
        self._areas = np.prod([grid.widths[a][self.cells[a]] for a in range(3) if a != axis], axis=0)
        (own, _), first = self._on_edges(1.0), int(linear.sites[axis, 0])
        below, above = grid.widths[axis][first : first + 2] / 2
        offset = float(np.clip(at[axis] - grid.nodes[axis][first + 1], -below, above))
        offset *= abs(offset) > ON_THE_FACE * (below + above)
        self._is_upper = np.full((2, 2), offset > 0) if offset else own[1] > own[0]
        cut = _within_blend(operator, axis, at, first, int(self._is_upper.sum() > 2)) if operator.medium.blend else None
        self._is_cut, self._lengths = cut is not None, cut or (below, above, offset, 1.0)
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
        weight = np.maximum(_ramp(jump, np.log(JUMPS)), self._is_cut) * self._steepness(scales)
        found = np.where(
            self._is_step,
            np.array([~is_upper, is_upper]) * values.sum(axis=0),
            (1 - weight) * values + weight * shares * values.sum(axis=0),
        )
        return Weights(self._linear.axis, self._linear.sites, np.moveaxis(found, 0, self._linear.axis).ravel())

    def slopes(self) -> np.ndarray:
        """8 × the shape of `cells`: how each weight changes with ln σ of each cell."""
        steps = 1e-5 * np.eye(self._areas.size).reshape(-1, *self._areas.shape)
        if np.array_equal(self.weights().values, self._linear.values):
            return np.zeros((8, *steps.shape[1:]))
        changes = [self.weights(np.exp(step)).values - self.weights(np.exp(-step)).values for step in steps]
        return np.transpose(changes).reshape(8, *steps.shape[1:]) / 2e-5

    def _on_edges(self, scales: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """σ along the axis and across it."""
        axis = self._linear.axis
        sums = np.array([*(self._sigma * scales * self._areas), self._areas])[
            ..., self._spare : self._areas.shape[2] - self._spare
        ]
        for other in {0, 1, 2} - {axis}:
            sums = sliding_window_view(sums, 2, axis=1 + other).sum(axis=-1)
        sigma = sums[:3] / sums[3]
        return self._paired(sigma[axis]), self._paired(np.delete(sigma, axis, 0).mean(axis=0))

    def _steepness(self, scales: np.ndarray | float) -> float:
        """0 if the jump between level edges is an interface that rises by a cell or less. E runs along that."""
        if (axis := self._linear.axis) == 2:
            return 1.0
        columns = np.moveaxis(np.log(self._sigma[axis] * scales), axis, 0)
        nearby, other = sliding_window_view(columns, 3, axis=2), columns[::-1, :, 1:-1]
        unexplained = np.maximum(nearby.min(axis=3) - other, other - nearby.max(axis=3)).max()
        return float(_ramp(unexplained / (np.abs(other[1] - other[0]).max() + 1e-9), STEEP))

    def _paired(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values.reshape(2, 2, 2), self._linear.axis, 0)


def _ramp(x: np.ndarray, ends: ArrayLike) -> np.ndarray:
    """Smoothly from 0 to 1, so that the fields have derivatives by σ."""
    share = np.interp(x, np.asarray(ends, float), [0, 1])
    return share**2 * (3 - 2 * share)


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
