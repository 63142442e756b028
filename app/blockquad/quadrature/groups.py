"""The model of a survey that was run in groups, or with its receivers as the block."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from blockquad.em.responses.conversion import UnitConversion
from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.queries import Query
from blockquad.quadrature.reduction import BoundedConstant, Function, Reduction, Shape
from blockquad.quadrature.response import Estimate

LEFT_OUT = 'the couplings that are NaN were not computed; couplings = "all" gives them'


@dataclass(frozen=True)
class Group:
    """A small task of its own, with some of the ports and receivers."""

    members: np.ndarray
    """Their places among all the names. The first are the block, and the others listen."""
    wanted: np.ndarray
    """Members × block: the entries that it gives."""
    is_reciprocal: bool
    """Whether the block is of receivers."""

    def medium(self, whole: UnitConversion) -> UnitConversion:
        return whole.among(self.members, self.wanted, self.is_reciprocal)

    def own(self, query: Query) -> Query:
        return query if query.medium is None else replace(query, medium=self.medium(query.medium))

    def entries(self) -> tuple[np.ndarray, ...]:
        """The receiver and the source of each wanted entry, in the whole."""
        return tuple(self.members[index] for index in np.nonzero(self.wanted))[:: -1 if self.is_reciprocal else 1]


@dataclass(frozen=True, eq=False)
class GroupedReduction(Reduction):
    """The steps count through the groups in turn. Entries that no group gives are NaN, and `error` leaves them out."""

    ports: int
    rows: int
    groups: tuple[Group, ...]
    parts: dict[int, Reduction]
    """Of the groups that have begun, with the latest last."""

    @property
    def latest(self) -> Reduction:
        return next(reversed(self.parts.values()))

    @property
    def lowest(self) -> float:
        return self.latest.lowest

    @property
    def initial(self) -> BoundedConstant | None:
        return None  # Each part answers t = 0 itself.

    @cached_property
    def shape(self) -> Shape:
        shapes = [part.shape for part in self.parts.values()]
        steps, order = sum(one.steps for one in shapes), sum(one.order for one in shapes)
        poles = tuple(sorted({pole for one in shapes for pole in one.poles}))
        return Shape(shapes[0].size, self.ports, self.rows, max(one.width for one in shapes), steps, order, poles)

    @property
    def is_indefinite(self) -> bool:
        return any(part.is_indefinite for part in self.parts.values())

    def answer(self, query: Query) -> Enclosure:
        answers = ((index, part.answer(self.groups[index].own(query))) for index, part in self.parts.items())
        return self._whole(answers, len(query.points))

    enclose = answer

    def estimate(self, enclosure: Enclosure) -> Estimate:
        found = super().estimate(enclosure)
        if len(self.parts) < len(self.groups):
            reason = f"the run has reached only {len(self.parts):,} of its {len(self.groups):,} groups of ports"
            return replace(found, error=np.full_like(found.error, np.inf), reason=reason)
        return replace(found, reason=found.reason or LEFT_OUT * bool(np.isnan(found.value).any()))

    def truncated(self, steps: int) -> GroupedReduction:
        starts = np.cumsum([0, *(part.shape.steps for part in self.parts.values())])
        begun = list(zip(self.parts.items(), starts.tolist(), strict=False))
        kept = {index: part.truncated(steps - at) for (index, part), at in begun if at < max(steps, 1)}
        return replace(self, parts=kept)

    def with_tail(self) -> GroupedReduction | None:
        parts = {index: twin for index, part in self.parts.items() if (twin := part.with_tail())}
        return replace(self, parts=parts) if len(parts) == len(self.parts) else None

    def anti_gauss(self, functions: list[Function], query: Query | None = None) -> np.ndarray:
        rules = {index: part.anti_gauss(functions, query) for index, part in self.parts.items()}
        found = ((index, Enclosure.known(rule, np.zeros(rule.shape))) for index, rule in rules.items())
        return self._whole(found, len(functions)).centre

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError('that needs one block for all the ports; run with couplings = "all"')

    stieltjes = gauss = radau = stieltjes_parameters = _refuse  # type: ignore[assignment]

    def _whole(self, answers: Iterable[tuple[int, Enclosure]], count: int) -> Enclosure:
        """The squares of the groups' errors add. If they have no row and no column in common, the worst counts."""
        shape, rules, radii = (count, self.rows, self.ports), {}, []
        entry_radius, entry_rounding = np.full(shape, np.inf), np.zeros(shape)
        for index, found in answers:
            group = self.groups[index]
            places, found = (slice(None), *group.entries()), found.masked(group.wanted)
            for name in ("centre", "gauss", "radau"):
                part = getattr(found, name)
                if name not in rules:
                    rules[name] = np.full(shape, complex(np.nan, np.nan) if np.iscomplexobj(part) else np.nan)
                rules[name][places] = part[:, group.wanted]
            entry_radius[places], entry_rounding[places] = (
                found.entry_radius[:, group.wanted],
                found.entry_rounding[:, group.wanted],
            )
            radii.append(found.radius)
        radius = np.max(radii, axis=0) if are_apart(self.groups) else np.hypot.reduce(radii, axis=0)
        ceiling = np.full(shape[:2], np.inf)
        return Enclosure(
            **rules, radius=radius, entry_radius=entry_radius, entry_rounding=entry_rounding, diagonal_bound=ceiling
        )


def are_apart(groups: tuple[Group, ...]) -> bool:
    """Whether no port or receiver is in two groups."""
    members = np.concatenate([group.members for group in groups])
    return len(np.unique(members)) == len(members)
