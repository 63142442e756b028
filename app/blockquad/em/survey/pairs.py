"""Which receivers travel with which source, as on an airborne line."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from blockquad.grids.ports import middle

LONGEST_OFFSET = 1 / 4
"""Of a moving pair of coils, as a share of the line's length."""


def stations(ports: Sequence[Any]) -> np.ndarray:
    """For each port the number of its station. Neighbours in the list that have one position are one station."""
    has_moved = [one.points != other.points for one, other in itertools.pairwise(ports)]
    return np.cumsum([0, *has_moved])


def pairs(ports: Sequence[Any], receivers: Sequence[Any]) -> np.ndarray | None:
    """Receivers × sources: which belong together. None unless each source can have as many receiver stations.

    The receivers may be listed as whole lines or source by source. The reading with the shorter offsets is taken.
    """
    station_of_source = stations(ports)
    station_of_receiver = stations(receivers)
    source_stations = station_of_source[-1] + 1
    receivers_per_source, remainder = divmod(station_of_receiver[-1] + 1, source_stations)
    if remainder:
        return None
    first_sources = np.searchsorted(station_of_source, np.arange(source_stations))
    station_positions = _positions(ports)[first_sources]
    receiver_positions = _positions(receivers)

    def squared_offsets(owners: np.ndarray) -> float:
        return np.square(receiver_positions - station_positions[owners]).sum()

    as_whole_lines = station_of_receiver % source_stations
    source_by_source = station_of_receiver // receivers_per_source
    owners = min(as_whole_lines, source_by_source, key=squared_offsets)
    return owners[:, None] == station_of_source


def are_moving_coils(ports: Sequence[Any], receivers: Sequence[Any]) -> bool:
    """Whether all are magnetic, and each source has receivers of its own that are much nearer than the line is long."""
    if not receivers or any(port.kind != "magnetic" for port in (*ports, *receivers)):
        return False
    belong_together = pairs(ports, receivers)
    if belong_together is None:
        return False
    receiver_indices, source_indices = np.nonzero(belong_together)
    sources = _positions(ports)
    offsets = np.linalg.norm(_positions(receivers)[receiver_indices] - sources[source_indices], axis=1)
    return bool(offsets.max() < LONGEST_OFFSET * np.ptp(sources, axis=0).max())


def _positions(ports: Sequence[Any]) -> np.ndarray:
    return np.array([middle(port) for port in ports])
