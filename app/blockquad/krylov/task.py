"""Everything that a run is given, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from blockquad.errors import InputError
from blockquad.krylov.settings import Settings
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.grids.maxwell import Maxwell3D
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.quadrature.electromagnetics import Electromagnetics
from blockquad.quadrature.queries import KINDS, Query
from blockquad.solvers.static import static_response

WIDEST_BLOCK = 2000


@dataclass(frozen=True)
class Task:
    operator: Operator
    ports: Columns
    receivers: Columns
    names: tuple[str, ...]
    medium: Electromagnetics | None
    settings: Settings
    queries: list[Query]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        operator: Operator,
        ports: Any,
        receivers: Any,
        settings: Settings,
        *,
        names: Sequence[str | None] = (),
        notes: Sequence[str] = (),
        dry: bool = False,
    ) -> Task:
        """A `dry` task is never run. Collective."""
        if settings.steps is None and not any(len(settings.points(kind)) for kind in KINDS):
            raise InputError("nothing says when to stop: give shifts, times or frequencies, or a number of steps")
        active = Columns.of(ports, operator, "B")
        if active.count == 0:
            raise InputError("B has no columns")
        if active.count + settings.enrich > WIDEST_BLOCK:
            raise InputError(
                f"a block of {active.count + settings.enrich:,} columns is past the limit of {WIDEST_BLOCK:,}; "
                "ports that only receive can be passive receivers"
            )
        need, room = 24 * operator.size * (active.count + settings.enrich), available_bytes(operator.comm)
        if need > room * (100 if dry else 1):  # A dry run may stand for a larger machine.
            raise InputError(
                f"{operator.size:,} unknowns need at least {gigabytes(need)}, and {gigabytes(room)} are free; "
                "use more nodes, fewer ports or a smaller problem"
            )
        nobody = scipy.sparse.coo_matrix((operator.size, 0))
        passive = Columns.of(nobody if receivers is None else receivers, operator, "receivers")
        if not names:
            names = [port.name if port else None for part in (active, passive) for port in _ports(part)]
        labels = tuple(str(index) if name is None else name for index, name in enumerate(names))
        settings = replace(settings, waveform=None) if dry else settings
        medium = None if dry else _medium(operator, active, passive, settings)
        queries = settings.queries(medium)
        return cls(operator, active, passive, labels, medium, settings, queries, tuple(notes))

    @property
    def width(self) -> int:
        return self.ports.count + self.settings.enrich

    def facts(self) -> dict[str, Any]:
        """Its part of a model's `info`."""
        settings = self.settings
        facts: dict[str, Any] = {"n": int(self.operator.size), "nnz": self.operator.nonzeros}
        facts |= {name: settings.points(name).tolist() for name in ("shifts", "times", "frequencies")}
        facts |= {"rtol": settings.norm_rtol, "atol": float(settings.atol), "waveform": settings.waveform or "impulse"}
        entries = {"entry_rtol": settings.entry_rtol, "entry_atol": settings.entry_atol}
        return facts | {name: None if value is None else float(value) for name, value in entries.items()}


def _ports(columns: Columns) -> Sequence[Any]:
    return columns.ports or [None] * columns.count


def _medium(operator: Operator, active: Columns, passive: Columns, settings: Settings) -> Electromagnetics | None:
    everyone = [*_ports(active), *_ports(passive)]
    if not isinstance(operator, Maxwell3D) or any(port is None for port in everyone):
        return None
    electric = np.array([port.kind == "electric" for port in everyone])
    if len(settings.points("times")) == 0 and settings.waveform != "off":
        return Electromagnetics(operator.mu, electric)
    return Electromagnetics(operator.mu, electric, *static_response(operator, active.ports, everyone))
