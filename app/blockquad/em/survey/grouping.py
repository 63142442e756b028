"""Divide a survey's couplings into groups, since a Lanczos block costs the square of its width.

Released checkpoints hold their groups, so the same survey must always get the same ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from blockquad.em.survey.pairs import pairs, stations
from blockquad.errors import InputError
from blockquad.quadrature.group import Group

COUPLINGS = ("auto", "all", "receivers", "pairs")
WIDEST_GROUP = 16
SOURCES_WITH_PAIRS = 10
"""In a group of "pairs", whose receivers usually join the block too."""
WIDEST_TILE = 48
"""Sources and receivers together, where all are columns of the block."""


def check_couplings(couplings: Any) -> None:
    is_table = isinstance(couplings, np.ndarray) and couplings.dtype == bool and couplings.ndim == 2
    if not (is_table or (isinstance(couplings, str) and couplings in COUPLINGS)):
        raise InputError(
            f"couplings must be one of {', '.join(COUPLINGS)}, or a boolean array receivers × ports, not {couplings!r}"
        )


def name_of(couplings: Any) -> str:
    """A boolean array is called "chosen"."""
    return couplings if isinstance(couplings, str) else "chosen"


def groups_of(
    couplings: Any, ports: Sequence[Any], receivers: Sequence[Any], *, all_columns: bool = False
) -> tuple[Group, ...]:
    """Empty if one block serves. With `all_columns` the receivers join the blocks, so they are divided too."""
    name = name_of(couplings)
    if name == "all" and not (all_columns and len(receivers) > _receivers_per_tile(len(ports))):
        return ()
    if not receivers:
        raise InputError(f'couplings = "{name}" needs receivers beside the ports')
    source_places = np.arange(len(ports))
    receiver_places = len(ports) + np.arange(len(receivers))

    if name == "receivers" and len(receivers) < len(ports) and not all_columns:
        return tuple(
            _group(block, source_places, np.ones((len(ports), len(block)), bool), is_reciprocal=True)
            for block in _split(receiver_places, WIDEST_GROUP)
        )

    wanted = _wanted_entries(couplings, ports, receivers)
    groups = []
    for block in _blocks_of_sources(name, ports, wanted, all_columns=all_columns):
        hearing = np.flatnonzero(wanted[:, block].any(axis=1))
        tiles = _split(hearing, _receivers_per_tile(len(block))) if all_columns else [hearing]
        for rows in tiles:
            groups.append(_group(block, receiver_places[rows], wanted[np.ix_(rows, block)], is_reciprocal=False))
    if name == "all":
        groups[0].wanted[: len(ports)] = True  # The sources' couplings to each other, once.
    return tuple(groups)


def _wanted_entries(couplings: Any, ports: Sequence[Any], receivers: Sequence[Any]) -> np.ndarray:
    """Receivers × ports."""
    shape = (len(receivers), len(ports))
    if name_of(couplings) == "chosen":
        if couplings.shape != shape or not couplings.any():
            raise InputError(f"couplings must be {shape[0]} × {shape[1]}, receivers × ports, and true somewhere")
        return couplings
    if couplings != "pairs":
        return np.ones(shape, bool)
    own_receivers = pairs(ports, receivers)
    if own_receivers is None:
        raise InputError(
            f'couplings = "pairs" needs as many positions of receivers for each source, in the order of the sources; '
            f"there are {stations(receivers)[-1] + 1:,} for {stations(ports)[-1] + 1:,}"
        )
    return own_receivers


def _blocks_of_sources(name: str, ports: Sequence[Any], wanted: np.ndarray, *, all_columns: bool) -> list[np.ndarray]:
    places = np.arange(len(ports))
    if name == "all":
        return [places]
    if name == "pairs":  # The sources of one station stay together.
        station_of_port = stations(ports)
        count = min(station_of_port[-1] + 1, math.ceil(len(ports) / SOURCES_WITH_PAIRS))
        return [places[np.isin(station_of_port, run)] for run in np.array_split(np.unique(station_of_port), count)]
    return _split(places[wanted.any(axis=0)], WIDEST_TILE // 2 if all_columns else WIDEST_GROUP)


def _receivers_per_tile(sources: int) -> int:
    return max(WIDEST_GROUP, WIDEST_TILE - sources)


def _split(places: np.ndarray, most: int) -> list[np.ndarray]:
    """Into the fewest runs of at most this length, as equal as can be."""
    return np.array_split(places, math.ceil(len(places) / most))


def _group(block: np.ndarray, passive: np.ndarray, wanted: np.ndarray, *, is_reciprocal: bool) -> Group:
    """`wanted` is passive × block."""
    within_block = np.zeros((len(block), len(block)), bool)
    return Group(np.append(block, passive), np.vstack([within_block, wanted]), is_reciprocal)
