"""The mathematical problem of one block Lanczos run: an operator, its ports, and the answers that are wanted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse

from blockquad.errors import InputError
from blockquad.krylov.settings import Settings
from blockquad.names import distinct_names
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.parallel.collective import collective_errors
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.quadrature.queries import Query, no_response_at_zero
from blockquad.solvers.lower_bound import LowerBound, lower_eigenvalue_bound

WIDEST_BLOCK = 2000
BYTES_PER_BLOCK_ENTRY = 24
"""A run holds at least three blocks of doubles."""
DRY_RUN_MEMORY_FACTOR = 100
"""A dry run may stand for a machine with this many times the memory."""


@dataclass(frozen=True)
class Task:
    """Make one with `Task.of(...).with_queries(...)`."""

    operator: Operator
    ports: Columns
    """B."""
    receivers: Columns
    """The passive receivers, which add rows to the answers and no columns to the block."""
    names: tuple[str, ...]
    """Of the ports, then of the receivers."""
    settings: Settings
    requested: tuple[Query, ...] = ()
    """All that was asked for. `queries` has the part of it that Lanczos steps can improve."""
    lower_bound: LowerBound = LowerBound()
    """On the eigenvalues of A. Every error bound rests on it."""
    tests_each_port: bool = False
    """Whether every port's own term must meet rtol, however alike the ports are."""

    @classmethod
    def of(
        cls, operator: Operator, ports: Any, receivers: Any, settings: Settings, names: Sequence[str | None] = ()
    ) -> Task:
        """Check the ports and receivers, in any form that `Columns.of` takes. Collective."""
        port_columns = Columns.of(ports, operator, "B")
        if port_columns.count == 0:
            raise InputError("B has no columns")
        if receivers is None:
            receivers = scipy.sparse.coo_matrix((operator.size, 0))
        receiver_columns = Columns.of(receivers, operator, "receivers")
        if not names:
            names = _names_of(port_columns) + _names_of(receiver_columns)
        task = cls(operator, port_columns, receiver_columns, distinct_names(names), settings)
        _check_fixed_rows(task)
        return task

    def with_queries(self, queries: Sequence[Query], *, is_dc_given: bool = False) -> Task:
        """With these queries, and a lower eigenvalue bound that suits them. Collective.

        s = 0 needs a positive bound, unless the response there `is_dc_given` by some other means.
        """
        needs_inverse = not is_dc_given and any(query.needs_inverse for query in queries)
        lowest = self.settings.lowest
        if needs_inverse and lowest is None and self.operator.nonzeros is not None:
            lowest = "auto"
        bound = lower_eigenvalue_bound(self.operator, lowest, _smallest_shift(queries))
        if needs_inverse and bound.lowest <= 0:
            raise InputError(no_response_at_zero(bound.lowest))
        return replace(self, requested=tuple(queries)).with_lower_bound(bound)

    def with_lower_bound(self, bound: LowerBound) -> Task:
        """With its shifts measured from this bound. Refuses a point that may then lie in the spectrum."""
        requested = tuple(replace(query, lowest=bound.lowest) for query in self.requested)
        for query in requested:
            query.check()
            query.check_singular_points(self.ports.count)
        return replace(self, requested=requested, lower_bound=bound)

    @cached_property
    def queries(self) -> list[Query]:
        """The points at which the run must converge. They leave out singular points, such as t = 0."""
        return [query.regular_part() for query in self.requested if not query.is_singular().all()]

    @property
    def width(self) -> int:
        """The columns of the first block."""
        return self.ports.count + self.settings.enrich

    @cached_property
    def port_objects(self) -> list[Any]:
        """What the operator made the ports and then the receivers from. Empty if any column was given as numbers."""
        objects = [*self.ports.ports, *self.receivers.ports]
        return objects if len(objects) == len(self.names) else []

    def poles_as_given(self, poles: Sequence[float]) -> list[float]:
        """Each pole as the s₀ in A + s₀M. Inside a run, poles are measured from the lower eigenvalue bound."""
        if isinstance(self.settings.pole, Real):
            return [float(self.settings.pole) for _ in poles]
        return [pole - self.lower_bound.lowest for pole in poles]

    def facts(self) -> dict[str, Any]:
        """Its part of a model's `info`."""
        proof = self.lower_bound.proof
        return {
            "n": int(self.operator.size),
            "nnz": self.operator.nonzeros,
            **self.settings.facts(),
            "lowest": self.lower_bound.lowest,
            "semidefinite": f"proved by {proof}" if proof else "assumed",
        }


def block_fits(operator: Operator, width: int) -> bool:
    """Collective."""
    return width <= WIDEST_BLOCK and BYTES_PER_BLOCK_ENTRY * operator.size * width <= available_bytes(operator.comm)


def check_block_fits(operator: Operator, width: int, *, is_dry_run: bool) -> None:
    """Collective."""
    if width > WIDEST_BLOCK:
        raise InputError(
            f"a block of {width:,} columns is past the limit of {WIDEST_BLOCK:,}; "
            "ports that only receive can be passive receivers"
        )
    needed = BYTES_PER_BLOCK_ENTRY * operator.size * width
    free = available_bytes(operator.comm)
    if needed > free * (DRY_RUN_MEMORY_FACTOR if is_dry_run else 1):
        raise InputError(
            f"{operator.size:,} unknowns need at least {gigabytes(needed)}, and {gigabytes(free)} are free; "
            "use more nodes, fewer ports or a smaller problem"
        )


def _names_of(columns: Columns) -> list[str | None]:
    if columns.ports:
        return [port.name for port in columns.ports]
    return [None] * columns.count


def _smallest_shift(queries: Sequence[Query]) -> float:
    return min((np.abs(query.regular_part().scales()).min(initial=np.inf) for query in queries), default=np.inf)


def _check_fixed_rows(task: Task) -> None:
    """Refuse a port that drives an unknown which a boundary condition holds at zero. Collective."""
    comm = task.operator.comm
    rows = task.operator.fixed_rows()
    if not comm.allreduce(len(rows)):
        return
    columns, places = task.ports.local(rows, scaled=False).nonzero()
    with collective_errors(comm):
        if len(columns):
            raise InputError(
                f"port {task.names[columns[0]]!r} drives row {rows[places[0]]}, whose unknown an identity row of A "
                "holds at 0; make the port zero there"
            )
