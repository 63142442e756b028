"""Which couplings a survey with many sources gets, and in what groups. A block costs the square of its width."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ground import are_aloft
from blockquad.em.survey.pairs import are_moving_coils, pairs, stations
from blockquad.errors import InputError
from blockquad.grids.ports import middle
from blockquad.quadrature.groups import Group

FEW_SOURCES, MANY_SOURCES = 32, 64
"""Up to the first, all the ports are one block. Past the second, they never are."""
WIDEST_GROUP, SOURCES_WITH_PAIRS = 16, 10
WIDEST_TILE = 48
"""Sources and receivers together, where all are columns."""


def chosen_couplings(operator: Maxwell3D, ports: Sequence[Any], receivers: Sequence[Any]) -> str:
    """What "auto" stands for. Collective."""
    if len(ports) <= FEW_SOURCES or not receivers:
        return "all"
    if are_moving_coils(ports, receivers) and are_aloft(operator, np.array([*map(middle, (*ports, *receivers))])):
        return "pairs"
    return "receivers" if len(ports) > min(2 * len(receivers) - 1, MANY_SOURCES) else "all"


def groups_of(
    couplings: Any, ports: Sequence[Any], receivers: Sequence[Any], *, all_columns: bool = False
) -> tuple[Group, ...]:
    """Empty for one block. With `all_columns` the receivers join the blocks, so they are split up too."""
    name, count = couplings if isinstance(couplings, str) else "chosen", len(ports)
    if name == "all" and not (all_columns and len(receivers) > max(WIDEST_GROUP, WIDEST_TILE - count)):
        return ()
    if not receivers:
        raise InputError(f'couplings = "{name}" needs receivers beside the ports')
    sources, listeners = np.arange(count), count + np.arange(len(receivers))
    if name == "receivers" and len(receivers) < count and not all_columns:
        blocks = _split(listeners, WIDEST_GROUP)
        return tuple(_group(block, sources, np.ones((count, len(block)), bool), True) for block in blocks)
    wanted = _wanted(name, couplings, ports, receivers)
    if name == "all":
        blocks = [sources]
    elif name == "pairs":
        numbers = stations(ports)
        runs = np.array_split(np.unique(numbers), min(numbers[-1] + 1, -(-count // SOURCES_WITH_PAIRS)))
        blocks = [sources[np.isin(numbers, run)] for run in runs]
    else:
        blocks = _split(sources[wanted.any(axis=0)], WIDEST_TILE // 2 if all_columns else WIDEST_GROUP)
    groups = []
    for block in blocks:
        heard = np.flatnonzero(wanted[:, block].any(axis=1))
        for rows in _split(heard, max(WIDEST_GROUP, WIDEST_TILE - len(block))) if all_columns else [heard]:
            groups.append(_group(block, listeners[rows], wanted[np.ix_(rows, block)], False))
    if name == "all":
        groups[0].wanted[:count] = True  # The sources' couplings to each other, once.
    return tuple(groups)


def _wanted(name: str, couplings: Any, ports: Sequence[Any], receivers: Sequence[Any]) -> np.ndarray:
    shape = len(receivers), len(ports)
    if name == "chosen" and (couplings.shape != shape or not couplings.any()):
        raise InputError(f"couplings must be {shape[0]} × {shape[1]}, receivers × ports, and true somewhere")
    if name != "pairs":
        return couplings if name == "chosen" else np.ones(shape, bool)
    if (owned := pairs(ports, receivers)) is None:
        raise InputError(
            f'couplings = "pairs" needs as many positions of receivers for each source, in the order of the sources; '
            f"there are {stations(receivers)[-1] + 1:,} for {stations(ports)[-1] + 1:,}"
        )
    return owned


def _split(members: np.ndarray, most: int) -> list[np.ndarray]:
    return np.array_split(members, -(-len(members) // most))


def note_on(couplings: str, groups: Sequence[Group]) -> str:
    what = {
        "pairs": "each source's couplings to its own receivers",
        "receivers": "the couplings to the receivers",
        "chosen": "the chosen couplings",
    }
    how = [f"in {len(groups):,} groups"] if len(groups) > 1 else []
    if groups[0].is_reciprocal:
        how.append("with the receivers as the block")
    return f'only {what[couplings]} are computed{", " * bool(how)}{" and ".join(how)}; couplings = "all" gives the rest'


def _group(block: np.ndarray, others: np.ndarray, wanted: np.ndarray, is_reciprocal: bool) -> Group:
    return Group(np.append(block, others), np.pad(wanted, ((len(block), 0), (0, 0))), is_reciprocal)
