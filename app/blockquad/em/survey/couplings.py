"""Which couplings between sources and receivers a run computes: the keyword `couplings`, and what "auto" stands for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ground import are_aloft
from blockquad.em.responses.request import Request
from blockquad.em.survey.grouping import groups_of, name_of
from blockquad.em.survey.pairs import are_moving_coils
from blockquad.errors import InputError
from blockquad.grids.ports import middle
from blockquad.krylov.task import Task, block_fits
from blockquad.quadrature.group import Group

FEW_SOURCES = 32
"""Up to this many, all the ports are one block."""
MANY_SOURCES = 64
"""Past this many, they never are in a field survey."""
_DESCRIPTIONS = {
    "pairs": "each source's couplings to its own receivers",
    "receivers": "the couplings to the receivers",
    "chosen": "the chosen couplings",
}


@dataclass(frozen=True)
class Couplings:
    groups: tuple[Group, ...]
    """Empty if all the ports are one block."""
    notes: tuple[str, ...]
    facts: Mapping[str, str]
    """For the model's `info`."""


def choose_couplings(task: Task, asked: Any, request: Request, *, may_leave_out: bool) -> Couplings:
    """`asked` is the keyword's value. Collective.

    A program may rely on "auto" for every entry between unit sources. So "auto" leaves couplings out only if the caller
    says that it `may_leave_out`, if the request is plainly that of a field survey, or if one block does not fit.
    """
    operator = task.operator
    settings = task.settings
    can_split = isinstance(operator, Maxwell3D) and bool(task.port_objects) and settings.steps is None
    is_automatic = name_of(asked) == "auto"
    if name_of(asked) not in ("auto", "all") and not can_split:
        raise InputError(f'couplings = "{name_of(asked)}" needs a Maxwell problem, and a tolerance in place of steps')

    chosen = "all" if is_automatic else asked
    notes = []
    if is_automatic and can_split and not len(request.points("shifts")):  # Shifts ask for the paper's whole F.
        assert isinstance(operator, Maxwell3D)
        fastest = fastest_couplings(operator, task.ports.ports, task.receivers.ports)
        is_field_survey = may_leave_out or request.secondary or request.needs_signal or settings.keeps_bases
        if is_field_survey or not block_fits(operator, task.ports.count):
            chosen = fastest
        elif fastest != "all":
            notes.append(
                f'all {task.ports.count:,} ports are one block; couplings = "{fastest}" is far faster, '
                "if that is all you need"
            )

    groups = groups_of(chosen, task.ports.ports, task.receivers.ports, all_columns=settings.keeps_bases)
    if name_of(chosen) != "all":
        notes.append(_note_on(name_of(chosen), groups))
    facts = {"couplings": name_of(chosen), "couplings_chosen_by": "auto" if is_automatic else "caller"}
    return Couplings(groups, tuple(notes), facts)


def fastest_couplings(operator: Maxwell3D, ports: Sequence[Any], receivers: Sequence[Any]) -> str:
    """The fewest that such a survey has a use for. Collective."""
    if len(ports) <= FEW_SOURCES or not receivers:
        return "all"
    positions = np.array([middle(port) for port in (*ports, *receivers)])
    if are_moving_coils(ports, receivers) and are_aloft(operator, positions):
        return "pairs"
    if len(ports) >= 2 * len(receivers) or len(ports) > MANY_SOURCES:
        return "receivers"
    return "all"


def _note_on(name: str, groups: Sequence[Group]) -> str:
    ways = []
    if len(groups) > 1:
        ways.append(f"in {len(groups):,} groups")
    if groups[0].is_reciprocal:
        ways.append("with the receivers as the block")
    how = f", {' and '.join(ways)}" if ways else ""
    return f'only {_DESCRIPTIONS[name]} are computed{how}; couplings = "all" gives the rest'
