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
from blockquad.operators.matrix import MatrixOperator
from blockquad.parallel.collective import together
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.quadrature.electromagnetics import Electromagnetics
from blockquad.quadrature.queries import Query, Times
from blockquad.quadrature.reduction import Known, no_response_at_zero
from blockquad.solvers.bottom import Bottom, bottom_of
from blockquad.solvers.grounding import grounds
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
    """What the run must reach, which leaves out their special points."""
    notes: tuple[str, ...] = ()
    bottom: Bottom = Bottom()
    grounds: np.ndarray | None = None
    """For s = 0 on a network that floats: a conductance to the ground for each of this rank's rows."""
    each_port: bool = False
    """Whether every port's own term must meet rtol, however alike the ports are."""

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
        if settings.steps is None and not settings.has_points:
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
        taken = set(names)
        labels = tuple(name or f"{'column ' * (str(index) in taken)}{index}" for index, name in enumerate(names))
        settings = replace(settings, waveform=None) if dry else settings
        medium = None if dry else _medium(operator, active, passive, settings)
        queries = settings.queries(medium)
        if isinstance(operator, MatrixOperator):
            _check_fixed(operator, active, labels)
        # s = 0 needs a positive `lowest`, or else a network to ground.
        at_rest = [query for query in queries if not isinstance(query, Times) and not query.points.all()]
        at_rest = [query for query in at_rest if not (isinstance(operator, Maxwell3D) and query.noun == "frequency")]
        is_matrix = isinstance(operator, MatrixOperator) and operator.nonzeros is not None
        conductances = grounds(operator, [active, passive], labels) if at_rest and is_matrix else None
        must_rise = bool(at_rest) and conductances is None
        sizes = [np.abs(query.subset(query.points != 0).typical_shifts()).min(initial=np.inf) for query in queries]
        is_auto = must_rise and settings.lowest is None and operator.nonzeros is not None
        bottom = bottom_of(operator, "auto" if is_auto else settings.lowest, min(sizes, default=np.inf))
        if must_rise and bottom.lowest <= 0:
            raise InputError(no_response_at_zero(bottom.lowest, isinstance(operator, Maxwell3D)))
        task = cls(
            operator, active, passive, labels, medium, settings, [], (*notes, *operator.notes), grounds=conductances
        )
        return task.above(bottom)

    def above(self, bottom: Bottom) -> Task:
        """With its queries measured from this bottom of the spectrum."""
        asked = [replace(query, lowest=bottom.lowest) for query in self.settings.queries(self.medium)]
        for query in asked:
            query.check()
            if isinstance(query, Times) and query.is_special().any():
                query.at_once(Known(*np.zeros((2, len(self.names), self.ports.count))).at(1))
        queries = [query.subset(~query.is_special()) for query in asked if not query.is_special().all()]
        notes = self.notes if bottom.note is None else (*self.notes, bottom.note)
        return replace(self, queries=queries, bottom=bottom, notes=notes)

    @property
    def width(self) -> int:
        return self.ports.count + self.settings.enrich

    def facts(self) -> dict[str, Any]:
        """Its part of a model's `info`."""
        settings = self.settings
        facts: dict[str, Any] = {"n": int(self.operator.size), "nnz": self.operator.nonzeros}
        facts |= {name: settings.points(name).tolist() for name in ("shifts", "times", "frequencies")}
        facts |= {"rtol": settings.norm_rtol, "atol": float(settings.atol), "waveform": settings.waveform or "impulse"}
        proof = self.bottom.proof
        facts |= {"lowest": self.bottom.lowest, "semidefinite": f"proved by {proof}" if proof else "assumed"}
        entries = {"entry_rtol": settings.entry_rtol, "entry_atol": settings.entry_atol}
        return facts | {name: None if value is None else float(value) for name, value in entries.items()}


def _check_fixed(operator: MatrixOperator, ports: Columns, names: Sequence[str]) -> None:
    if not operator.comm.allreduce(bool(operator.fixed.any())):
        return
    rows = np.arange(*operator.matrix().getOwnershipRange())[operator.fixed]
    columns, places = ports.local(rows, scaled=False).nonzero()
    with together(operator.comm):
        if len(columns):
            raise InputError(
                f"port {names[columns[0]]!r} drives row {rows[places[0]]}, whose unknown an identity row of A holds at "
                "0; make the port zero there"
            )


def _ports(columns: Columns) -> Sequence[Any]:
    return columns.ports or [None] * columns.count


def _medium(operator: Operator, active: Columns, passive: Columns, settings: Settings) -> Electromagnetics | None:
    everyone = [*_ports(active), *_ports(passive)]
    if not isinstance(operator, Maxwell3D) or any(port is None for port in everyone):
        return None
    electric = np.array([port.kind == "electric" for port in everyone])
    if len(settings.points("times")) == 0 and settings.waveform != "off" and settings.points("frequencies").all():
        return Electromagnetics(operator.mu, electric)
    return Electromagnetics(operator.mu, electric, *static_response(operator, active.ports, everyone))
