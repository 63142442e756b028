"""Which couplings a survey with many sources gets, and in what groups. A block costs the square of its width."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blockquad.errors import InputError
from blockquad.operators.grids.ground import are_aloft
from blockquad.operators.grids.maxwell import Maxwell3D
from blockquad.operators.grids.pairs import are_moving_coils, pairs, stations
from blockquad.operators.grids.ports import middle
from blockquad.quadrature.groups import Group

FEW_SOURCES, MANY_SOURCES = 32, 64
"""Up to the first, all the ports are one block. Past the second, they never are."""
WIDEST_GROUP, SOURCES_WITH_PAIRS = 16, 10


def chosen_couplings(operator: Maxwell3D, ports: Sequence[Any], receivers: Sequence[Any]) -> str:
    """What "auto" stands for. Collective."""
    if len(ports) <= FEW_SOURCES or not receivers:
        return "all"
    if are_moving_coils(ports, receivers) and are_aloft(operator, np.array([*map(middle, (*ports, *receivers))])):
        return "pairs"
    return "receivers" if len(ports) > min(2 * len(receivers) - 1, MANY_SOURCES) else "all"


def groups_of(couplings: str, ports: Sequence[Any], receivers: Sequence[Any]) -> tuple[Group, ...]:
    """None for "all"."""
    if couplings == "all":
        return ()
    if not receivers:
        raise InputError(f'couplings = "{couplings}" needs receivers beside the ports')
    sources, listeners = np.arange(len(ports)), len(ports) + np.arange(len(receivers))
    if couplings == "receivers":
        is_reciprocal = len(receivers) < len(ports)
        few, many = (listeners, sources) if is_reciprocal else (sources, listeners)
        blocks = np.array_split(few, -(-len(few) // WIDEST_GROUP))
        return tuple(_group(block, many, np.ones((len(many), len(block)), bool), is_reciprocal) for block in blocks)
    if (owned := pairs(ports, receivers)) is None:
        raise InputError(
            f'couplings = "pairs" needs as many positions of receivers for each source, in the order of the sources; '
            f"there are {stations(receivers)[-1] + 1:,} for {stations(ports)[-1] + 1:,}"
        )
    numbers = stations(ports)
    runs = np.array_split(np.unique(numbers), min(numbers[-1] + 1, -(-len(ports) // SOURCES_WITH_PAIRS)))
    blocks = [sources[np.isin(numbers, run)] for run in runs]
    heard = [owned[:, block].any(axis=1) for block in blocks]
    return tuple(
        _group(block, listeners[at], owned[at][:, block], False) for block, at in zip(blocks, heard, strict=True)
    )


def note_on(couplings: str, groups: Sequence[Group]) -> str:
    what = {"pairs": "each source's couplings to its own receivers", "receivers": "the couplings to the receivers"}
    how = [f"in {len(groups):,} groups"] * (len(groups) > 1) + ["with the receivers as the block"] * groups[
        0
    ].is_reciprocal
    return f'only {what[couplings]} are computed{", " * bool(how)}{" and ".join(how)}; couplings = "all" gives the rest'


def _group(block: np.ndarray, others: np.ndarray, wanted: np.ndarray, is_reciprocal: bool) -> Group:
    return Group(np.append(block, others), np.pad(wanted, ((len(block), 0), (0, 0))), is_reciprocal)
