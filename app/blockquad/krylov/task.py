"""Everything that a run is given, checked."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse

from blockquad.em.discretisation.dc import with_dc_field
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.survey.couplings import groups_of, note_on
from blockquad.em.survey.ports import described
from blockquad.em.survey.preparation import couplings_of, has_field_geometry, medium_of, note_on_width, surveyed
from blockquad.errors import AccuracyWarning, InputError
from blockquad.grids.operator import GridOperator, check_unchanged
from blockquad.krylov.settings import WIDEST_BLOCK, Settings
from blockquad.networks.grounding import Grounding, grounding_of
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.matrix import MatrixOperator
from blockquad.parallel.collective import collective_errors
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.quadrature.groups import Group, are_apart
from blockquad.quadrature.queries import Query, Times
from blockquad.quadrature.reduction import no_response_at_zero
from blockquad.solvers.lower_bound import LowerBound, lower_eigenvalue_bound

CHEAP = 1e7
"""Unknowns times coils, up to which their static field takes about a tenth of a second."""


@dataclass(frozen=True)
class Task:
    operator: Operator
    ports: Columns
    receivers: Columns
    names: tuple[str, ...]
    medium: UnitConversion | None
    settings: Settings
    queries: list[Query]
    """What the run must reach, which leaves out their special points."""
    notes: tuple[str, ...] = ()
    bottom: LowerBound = LowerBound()
    grounding: Grounding | None = None
    """For s = 0 on a network that floats."""
    each_port: bool = False
    """Whether every port's own term must meet rtol, however alike the ports are."""
    groups: tuple[Group, ...] = ()
    """Without any, the ports are one block and every coupling is wanted."""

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
        if isinstance(operator, GridOperator):
            check_unchanged(operator)
        is_field_survey = False
        if isinstance(operator, Maxwell3D):
            is_field_survey = has_field_geometry(ports, receivers)
            ports, receivers, remarks = surveyed(operator, ports, receivers)
            notes = [*notes, *remarks]
        active = Columns.of(ports, operator, "B")
        if active.count == 0:
            raise InputError("B has no columns")
        nobody = scipy.sparse.coo_matrix((operator.size, 0))
        passive = Columns.of(nobody if receivers is None else receivers, operator, "receivers")
        if not names:
            names = [port.name if port else None for part in (active, passive) for port in _ports(part)]
        labels = _labels(names)
        medium = medium_of(operator, [*_ports(active), *_ports(passive)])
        couplings = couplings_of(operator, active, passive, settings, is_field_survey)
        settings = replace(settings, couplings=couplings, is_choice_automatic=settings.coupling_name == "auto")
        if settings.keeps_bases and (
            not isinstance(operator, GridOperator) or len(active.ports) + len(passive.ports) < len(labels)
        ):
            raise InputError(
                "sensitivities need a Maxwell3D or a Diffusion2D with a list of ports, since they are by its cells"
            )
        groups = groups_of(settings.couplings, active.ports, passive.ports, all_columns=settings.keeps_bases)
        if settings.coupling_name != "all":
            notes = [*notes, note_on(settings.coupling_name, groups)]
        elif settings.is_choice_automatic and settings.steps is None and not len(settings.points("shifts")):
            notes = [*notes, *note_on_width(operator, active, passive)]
        width = max((group.wanted.shape[1] for group in groups), default=active.count)
        _check_width(operator, width + settings.enrich, dry)
        queries = settings.queries(medium)
        if isinstance(operator, MatrixOperator):
            _check_fixed(operator, active, labels)
        # s = 0 needs a positive `lowest`, or else a network to ground.
        at_rest = [query for query in queries if not query.is_transient and not query.points.all()]
        at_rest = [query for query in at_rest if not (isinstance(operator, Maxwell3D) and query.noun == "frequency")]
        is_matrix = isinstance(operator, MatrixOperator) and operator.nonzeros is not None
        grounding = grounding_of(operator, active, passive, labels) if at_rest and is_matrix else None
        must_rise = bool(at_rest) and grounding is None
        sizes = [np.abs(query.subset(~query.is_singular()).scales()).min(initial=np.inf) for query in queries]
        is_auto = must_rise and settings.lowest is None and operator.nonzeros is not None
        bottom = lower_eigenvalue_bound(operator, "auto" if is_auto else settings.lowest, min(sizes, default=np.inf))
        if must_rise and bottom.lowest <= 0:
            raise InputError(no_response_at_zero(bottom.lowest, isinstance(operator, Maxwell3D)))
        notes = (*notes, *operator.notes, *(grounding.notes if grounding else ()))
        task = cls(operator, active, passive, labels, medium, settings, [], notes, grounding=grounding, groups=groups)
        if medium is not None and not dry and task._wants_static(queries):
            assert isinstance(operator, Maxwell3D)
            task = replace(task, medium=with_dc_field(medium, operator, task.everyone, active.count, groups))
        return task.above(bottom)

    def part(self, index: int) -> Task:
        """One of its groups, as a task of its own."""
        group, settings = self.groups[index], self.settings
        ports, receivers = (
            Columns(self.operator, self._columns[:, members].tocoo(), ports=[self.everyone[at] for at in members])
            for members in np.split(group.members, [group.wanted.shape[1]])
        )
        if settings.norm_rtol is not None and not are_apart(self.groups):
            share = len(self.groups) ** -0.5
            settings = replace(settings, rtol=share * settings.norm_rtol, atol=share * settings.atol)
        names = tuple(self.names[at] for at in group.members)
        return Task(
            self.operator, ports, receivers, names, self.medium and group.medium(self.medium), settings, []
        ).above(self.bottom)

    @cached_property
    def _columns(self) -> scipy.sparse.csc_matrix:
        return scipy.sparse.hstack([self.ports.values, self.receivers.values], format="csc")

    def _wants_static(self, queries: list[Query]) -> bool:
        """A model can find it later, but only with PETSc and the medium. So find it now if it may well be needed."""
        if any(query.needs_static for query in queries):
            return True
        is_free = (
            all(port.kind == "magnetic" for port in self.everyone) and self.operator.size * len(self.names) < CHEAP
        )
        return not self.groups and any(query.is_transient or (is_free and query.medium) for query in queries)

    @cached_property
    def everyone(self) -> list[Any]:
        """The ports and the receivers of a grid; None for a column that was given as numbers."""
        return [*_ports(self.ports), *_ports(self.receivers)]

    def above(self, bottom: LowerBound) -> Task:
        """With its queries measured from this bottom of the spectrum."""
        asked = [replace(query, lowest=bottom.lowest) for query in self.settings.queries(self.medium)]
        for query in asked:
            query.check()
            if isinstance(query, Times) and query.is_singular().any():
                query.check_at_once(self.ports.count)
        queries = [query.subset(~query.is_singular()) for query in asked if not query.is_singular().all()]
        notes = self.notes if bottom.note is None else (*self.notes, bottom.note)
        return replace(self, queries=queries, bottom=bottom, notes=notes)

    @property
    def width(self) -> int:
        return self.ports.count + self.settings.enrich

    def as_asked(self, poles: Sequence[float]) -> list[float]:
        """As s₀ in A + s₀M. A run measures its poles from `lowest`."""
        asked = self.settings.pole
        return [float(asked) if isinstance(asked, Real) else pole - self.bottom.lowest for pole in poles]

    def facts(self) -> dict[str, Any]:
        """Its part of a model's `info`."""
        settings = self.settings
        facts: dict[str, Any] = {"n": int(self.operator.size), "nnz": self.operator.nonzeros}
        facts |= settings.record() | {"rtol": settings.norm_rtol, "atol": float(settings.atol)}
        facts |= {
            "couplings": settings.coupling_name,
            "couplings_chosen_by": "auto" if settings.is_choice_automatic else "caller",
            "geometry": None if None in self.everyone else [*map(described, self.everyone)],
        }
        proof = self.bottom.proof
        facts |= {"lowest": self.bottom.lowest, "semidefinite": f"proved by {proof}" if proof else "assumed"}
        entries = {"entry_rtol": settings.entry_rtol, "entry_atol": settings.entry_atol}
        return facts | {name: None if value is None else float(value) for name, value in entries.items()}


def _labels(names: Sequence[str | None]) -> tuple[str, ...]:
    """A distinct name for each column. One with no name gets its number, and a repeated name gets a count."""
    taken = {name for name in names if name}
    labels: dict[str, None] = {}
    renamed = []
    for index, name in enumerate(names):
        if name and name not in labels:
            labels[name] = None
            continue
        stem = name or f"column {index}"
        candidates = itertools.chain([] if name else [str(index), stem], (f"{stem} ({n})" for n in itertools.count(2)))
        label = next(candidate for candidate in candidates if candidate not in taken)
        taken.add(label)
        labels[label] = None
        if name:
            renamed.append((name, label))
    if renamed:
        others = f", and {len(renamed) - 1:,} more likewise" if len(renamed) > 1 else ""
        warnings.warn(
            f"several ports or receivers have the name {renamed[0][0]!r}, so the second is called {renamed[0][1]!r}"
            f"{others}; give each its own name",
            AccuracyWarning,
            stacklevel=6,
        )
    return tuple(labels)


def _check_fixed(operator: MatrixOperator, ports: Columns, names: Sequence[str]) -> None:
    if not operator.comm.allreduce(bool(operator.fixed.any())):
        return
    rows = np.arange(*operator.matrix().getOwnershipRange())[operator.fixed]
    columns, places = ports.local(rows, scaled=False).nonzero()
    with collective_errors(operator.comm):
        if len(columns):
            raise InputError(
                f"port {names[columns[0]]!r} drives row {rows[places[0]]}, whose unknown an identity row of A holds at "
                "0; make the port zero there"
            )


def _ports(columns: Columns) -> Sequence[Any]:
    return columns.ports or [None] * columns.count


def _check_width(operator: Operator, width: int, dry: bool) -> None:
    if width > WIDEST_BLOCK:
        raise InputError(
            f"a block of {width:,} columns is past the limit of {WIDEST_BLOCK:,}; "
            "ports that only receive can be passive receivers"
        )
    need, room = 24 * operator.size * width, available_bytes(operator.comm)
    if need > room * (100 if dry else 1):  # A dry run may stand for a larger machine.
        raise InputError(
            f"{operator.size:,} unknowns need at least {gigabytes(need)}, and {gigabytes(room)} are free; "
            "use more nodes, fewer ports or a smaller problem"
        )
