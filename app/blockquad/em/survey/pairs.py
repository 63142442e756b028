"""Which receivers travel with which source, as on an airborne line."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from blockquad.grids.ports import middle


def stations(ports: Sequence[Any]) -> np.ndarray:
    """For each port the number of its station, which neighbours at one position share."""
    return np.cumsum([0, *(one.points != other.points for one, other in itertools.pairwise(ports))])


def pairs(ports: Sequence[Any], receivers: Sequence[Any]) -> np.ndarray | None:
    """Receivers × sources: which belong together. The receivers come as whole lines, or source by source."""
    sources, listeners = stations(ports), stations(receivers)
    each, rest = divmod(listeners[-1] + 1, sources[-1] + 1)
    if rest:
        return None
    places = np.array([middle(port) for port in ports])[np.searchsorted(sources, np.unique(sources))]
    positions = np.array([middle(port) for port in receivers])
    orders = listeners % (sources[-1] + 1), listeners // each
    return min(orders, key=lambda owners: np.square(positions - places[owners]).sum())[:, None] == sources


def are_moving_coils(ports: Sequence[Any], receivers: Sequence[Any]) -> bool:
    """Whether all are magnetic, and each source has receivers of its own that are much nearer than the line is long."""
    if not receivers or any(port.kind != "magnetic" for port in (*ports, *receivers)):
        return False
    if (owned := pairs(ports, receivers)) is None:
        return False
    sources, coils = (np.array([middle(port) for port in part]) for part in (ports, receivers))
    gaps = np.linalg.norm(coils[np.nonzero(owned)[0]] - sources[np.nonzero(owned)[1]], axis=1)
    return bool(gaps.max() < np.ptp(sources, axis=0).max() / 4)
