"""The reduced model of a job that ran as subproblems, each for one group of ports and receivers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.functions import StieltjesFunction
from blockquad.quadrature.group import Group, are_disjoint
from blockquad.quadrature.queries import Query
from blockquad.quadrature.reduction import Function, Reduction, Shape
from blockquad.quadrature.response import Estimate

LEFT_OUT = 'the couplings that are NaN were not computed; couplings = "all" gives them'
NEEDS_ONE_BLOCK = 'that needs one block for all the ports; run with couplings = "all"'


@dataclass(frozen=True, eq=False)
class GroupedReduction(Reduction):
    """The steps count through the groups in turn. Entries that no group gives are NaN, and `error` leaves them out."""

    ports: int
    rows: int
    groups: tuple[Group, ...]
    parts: dict[int, Reduction]
    """The models of the groups that have begun, by index, with the latest last."""

    @property
    def latest(self) -> Reduction:
        return next(reversed(self.parts.values()))

    @cached_property
    def shape(self) -> Shape:
        shapes = [part.shape for part in self.parts.values()]
        return Shape(
            size=shapes[0].size,
            ports=self.ports,
            rows=self.rows,
            width=max(shape.width for shape in shapes),
            steps=sum(shape.steps for shape in shapes),
            order=sum(shape.order for shape in shapes),
            poles=tuple(sorted({pole for shape in shapes for pole in shape.poles})),
        )

    @property
    def lowest(self) -> float:
        return self.latest.lowest

    @property
    def initial(self) -> None:
        return None  # Each part answers t = 0 itself.

    @property
    def is_indefinite(self) -> bool:
        return any(part.is_indefinite for part in self.parts.values())

    def answer(self, query: Query) -> Enclosure:
        answers = ((index, part.answer(query.within(self.groups[index]))) for index, part in self.parts.items())
        return self._assembled(answers, len(query.points))

    def enclose(self, query: Query) -> Enclosure:
        return self.answer(query)

    def estimate(self, enclosure: Enclosure) -> Estimate:
        estimate = super().estimate(enclosure)
        if len(self.parts) < len(self.groups):
            reason = f"the run has reached only {len(self.parts):,} of its {len(self.groups):,} groups of ports"
            return replace(estimate, error=np.full_like(estimate.error, np.inf), reason=reason)
        if not estimate.reason and np.isnan(estimate.value).any():
            return replace(estimate, reason=LEFT_OUT)
        return estimate

    def truncated(self, steps: int) -> GroupedReduction:
        parts = {}
        earlier_steps = 0
        for index, part in self.parts.items():
            if earlier_steps < max(steps, 1):
                parts[index] = part.truncated(steps - earlier_steps)
            earlier_steps += part.shape.steps
        return replace(self, parts=parts)

    def with_tail(self) -> GroupedReduction | None:
        twins = {index: twin for index, part in self.parts.items() if (twin := part.with_tail())}
        return replace(self, parts=twins) if len(twins) == len(self.parts) else None

    def anti_gauss(self, functions: list[Function], query: Query | None = None) -> np.ndarray:
        rules = {index: part.anti_gauss(functions, query) for index, part in self.parts.items()}
        without_errors = ((index, Enclosure.known(rule, np.zeros(rule.shape))) for index, rule in rules.items())
        return self._assembled(without_errors, len(functions)).centre

    def stieltjes(self, phi: StieltjesFunction) -> NoReturn:
        raise InputError(NEEDS_ONE_BLOCK)

    def gauss(self) -> NoReturn:
        raise InputError(NEEDS_ONE_BLOCK)

    def radau(self) -> NoReturn:
        raise InputError(NEEDS_ONE_BLOCK)

    def stieltjes_parameters(self) -> NoReturn:
        raise InputError(NEEDS_ONE_BLOCK)

    def _assembled(self, answers: Iterable[tuple[int, Enclosure]], points: int) -> Enclosure:
        """Put each group's wanted entries in their places.

        The squares of the groups' errors in the 2-norm add. If no two share a row or a column, the worst alone counts.
        """
        shape = (points, self.rows, self.ports)
        rules: dict[str, np.ndarray] = {}
        entry_radius = np.full(shape, np.inf)
        entry_rounding = np.zeros(shape)
        radii = []
        for index, answer in answers:
            wanted = self.groups[index].wanted
            rows, columns = self.groups[index].entries()
            masked = answer.masked(wanted)
            for name in ("centre", "gauss", "radau"):
                values = getattr(masked, name)
                if name not in rules:
                    rules[name] = np.full(shape, complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan)
                rules[name][:, rows, columns] = values[:, wanted]
            entry_radius[:, rows, columns] = masked.entry_radius[:, wanted]
            entry_rounding[:, rows, columns] = masked.entry_rounding[:, wanted]
            radii.append(masked.radius)
        return Enclosure(
            **rules,
            radius=np.max(radii, axis=0) if are_disjoint(self.groups) else np.hypot.reduce(radii, axis=0),
            entry_radius=entry_radius,
            entry_rounding=entry_rounding,
            diagonal_bound=np.full(shape[:2], np.inf),
        )
