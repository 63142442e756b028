"""The convergence checks of shift-and-invert, for one pole's basis. They also set the tolerances of its next solves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from blockquad.krylov.monitor import ConvergenceChecks
from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.rates import shift_invert_rate
from blockquad.krylov.run import StepReport
from blockquad.krylov.solve_tolerances import column_tolerances, error_budget
from blockquad.krylov.status import ConvergenceStatus, have_unlike_lengths
from blockquad.krylov.task import Task
from blockquad.parallel.collective import on_root
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.galerkin import Galerkin
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.queries import Query
from blockquad.solvers.cholesky import NotDefinite

WATCHED_SHIFTS = 24
WATCHED_TIMES = 4
SMALL_ORDER = 300
GROWTH_BETWEEN_CHECKS = 1.1
"""A check costs the cube of the order, so a model that is not small is checked only as it grows by this factor."""
WORK_BLOCKS = 8
"""The blocks that a step needs beside the basis."""
WORK_MATRICES = 10
"""The same for dense matrices of the model's order."""
NEGLIGIBLE_BYTES = 1e7
MOST_SHARING_STEPS = 100
"""The error budget is divided among the steps that are left, but no more than these."""
FAR_ABOVE_ROUNDING = 1000
"""Even solves to full accuracy raise an entry's rounding-error level, but not by this factor."""

# Rough costs in seconds, which only set how often to check.
CHECK_PER_SHIFT = 6e-5
CHECK_PER_SHIFT_OUTPUT_AND_SQUARED_ORDER = 1.5e-9
STEP_OVERHEAD = 5e-3
STEP_PER_BLOCK_ENTRY = 6e-7


@dataclass(frozen=True)
class _Check:
    order: int
    """Of the model that was checked."""
    status: ConvergenceStatus
    solve_tolerances: np.ndarray
    steps_left: float
    queries: list[Query] = field(default_factory=list)
    answers: list[Enclosure] = field(default_factory=list)


class PoleChecks(ConvergenceChecks):
    """For `bases[index]`. The other bases do not change meanwhile. Only rank 0 keeps the results of the checks."""

    def __init__(self, task: Task, poles: Sequence[float], bases: Sequence[PoleBasis], index: int) -> None:
        self._task = task
        self._comm = task.operator.comm
        self._poles = poles
        self._bases = bases
        self._index = index
        self._queries = queries_served_by(index, task, poles)
        self._watched = [query.subset(_representative_points(query)) for query in self._queries]
        self._other_models: dict[int, Galerkin] = {}
        self._latest = _Check(-1, ConvergenceStatus.unknown(), np.zeros(0), np.inf)
        self._order_of_next_check = 0.0

    @property
    def _projection(self) -> Projection:
        return self._bases[self._index].projection

    @property
    def steps(self) -> int:
        return sum(basis.projection.steps for basis in self._bases)

    @property
    def has_stepped(self) -> bool:
        return self._projection.steps > 0

    @property
    def is_exact(self) -> bool:
        return self._projection.exact

    def check_watched(self) -> bool:
        if self._projection.order < self._order_of_next_check:
            return False
        self._latest = self._check(self._projection, self._watched)
        self._order_of_next_check = self._next_order_to_check()
        return self._latest.status.is_final

    def report(self) -> StepReport:
        return StepReport(self.steps, self._latest.status.worst_relative_error, self._latest.steps_left)

    def check_all(self) -> ConvergenceStatus:
        self._watched = self._queries

        def check() -> ConvergenceStatus:
            self._latest = self._check(self._projection, self._queries)
            return self._latest.status

        return on_root(self._comm, check)

    def is_out_of_memory(self) -> bool:
        projection = self._projection
        block_entries = self._task.operator.size * projection.widths[-1]
        needed = 8 * (WORK_BLOCKS * block_entries + WORK_MATRICES * projection.order**2)
        return self.has_stepped and needed > NEGLIGIBLE_BYTES and needed > bytes_free_for_basis(self._task)

    def solve_tolerances(self) -> np.ndarray:
        """For each column of the next step. Collective."""

        def from_latest_check() -> np.ndarray:
            if self._latest.order == self._projection.order:
                return self._latest.solve_tolerances
            return np.full(self._projection.widths[-1], self._latest.solve_tolerances.min())

        return on_root(self._comm, from_latest_check)

    def are_solves_too_loose(self, status: ConvergenceStatus) -> bool:
        """Whether exact solves would have met the tolerance, or halved the miss that `status` shows. Collective."""
        projection = self._projection

        def compare() -> bool:
            exact = replace(projection, errors=0 * projection.errors, start_errors=0 * projection.start_errors)
            ideal = self._check(exact, self._queries).status
            return bool(ideal.is_met or ideal.error_over_tolerance.max() < status.error_over_tolerance.max() / 2)

        return on_root(self._comm, compare)

    def do_solves_hide_entries(self) -> bool:
        """Whether an entry misses its tolerance, and passes as zero only because the steps' solves were loose.

        That can happen if its value has seemed to settle far above the truth. Collective.
        """
        projection = self._projection

        def compare() -> bool:
            model = Galerkin(projection)
            for query in self._queries:
                answer = self._answer_with_own_errors(model, query)
                misses = answer.entry_error > self._task.settings.allowed_entry_error(np.abs(answer.centre))
                if misses.any():
                    with_exact_steps = Galerkin(replace(projection, errors=np.zeros_like(projection.errors)))
                    ideal = self._answer_with_own_errors(with_exact_steps, query)
                    if (answer.entry_rounding > FAR_ABOVE_ROUNDING * ideal.entry_rounding)[misses].any():
                        return True
            return False

        return self._task.settings.has_entry_tolerance and on_root(self._comm, compare)

    def _check(self, projection: Projection, queries: list[Query]) -> _Check:
        settings = self._task.settings
        model = Galerkin(projection)
        if model.is_indefinite:
            raise NotDefinite
        each_port = tests_each_port(self._task, projection)
        answers = [self._answer_with_own_errors(model, query) for query in queries]
        status = ConvergenceStatus.joined(
            ConvergenceStatus.of(answer, settings, tests_each_port=each_port) for answer in answers
        )
        if settings.steps is not None or projection.exact or not queries:
            full_accuracy = np.zeros(projection.widths[-1])
            return _Check(projection.order, status, full_accuracy, (settings.steps or 0) - self.steps)

        own_parts = parts_answered_by(self._index, queries, self._poles)
        rate = shift_invert_rate(own_parts, projection.pole)
        if projection.active < len(self._task.names):
            rate /= 2  # for the passive receivers
        steps_left = float(np.log(status.remaining_reduction.max().clip(1, 1e16)) / rate)

        follows_latest = queries is self._latest.queries and 0 < self._latest.order < projection.order
        earlier_answers: Sequence[Enclosure | None] = self._latest.answers if follows_latest else [None] * len(answers)
        budget = min(
            error_budget(answer, earlier, settings, projection.active, tests_each_port=each_port)
            for answer, earlier in zip(answers, earlier_answers, strict=True)
        )
        budget_per_step = budget / (1 + min(steps_left, MOST_SHARING_STEPS))
        shifts = np.concatenate([part.subset(_representative_points(part)).shifts() for part in own_parts])
        tolerances = column_tolerances(budget_per_step, model.influence(shifts))
        return _Check(projection.order, status, tolerances, steps_left, queries, answers)

    def _answer_with_own_errors(self, model: Galerkin, query: Query) -> Enclosure:
        """The answer with this pole's errors alone, times the number of poles that share each point's tolerance.

        Most points belong to one pole. One that is a sum over many decades of shifts may draw on several.
        """
        shares = query.shares(self._poles)
        poles_per_point = np.bincount(np.concatenate([share.places for share in shares]))
        parts = []
        for share in shares:
            if share.pole == self._index:
                parts.append(model.answer(share.query).with_errors_times(poles_per_point[share.places]))
            else:
                has_begun = share.pole < len(self._bases)
                other = self._other_model(share.pole) if has_begun else model
                parts.append(other.answer(share.query).with_errors_times(np.zeros(len(share.places))))
        return query.assembled(parts, [share.places for share in shares])

    def _other_model(self, index: int) -> Galerkin:
        if index not in self._other_models:
            self._other_models[index] = Galerkin(self._bases[index].projection)
        return self._other_models[index]

    def _next_order_to_check(self) -> float:
        """Checks should cost no more than the steps between them, and must not overshoot the end by much."""
        projection = self._projection
        order = projection.order
        width = max(projection.widths[-1], 1)
        shifts = sum(len(query.shifts()) for query in self._watched)
        per_shift = CHECK_PER_SHIFT + CHECK_PER_SHIFT_OUTPUT_AND_SQUARED_ORDER * len(self._task.names) * order**2
        step_seconds = STEP_OVERHEAD + STEP_PER_BLOCK_ENTRY * width * self._task.operator.size
        steps = min(shifts * per_shift / step_seconds, self._latest.steps_left / 3, 1 + projection.steps / 4)
        by_cost = order + width * int(steps)
        return max(by_cost, GROWTH_BETWEEN_CHECKS * order) if order > SMALL_ORDER else by_cost


def bytes_free_for_basis(task: Task) -> float:
    """Over the nodes that hold a part of it. Collective."""
    operator = task.operator
    return available_bytes(operator.comm, operator.cost_model(task.width).pencil_share)


def queries_served_by(index: int, task: Task, poles: Sequence[float]) -> list[Query]:
    """The task's queries, cut down to the points in which this pole has a share."""
    return [
        query.subset(share.places) for query in task.queries for share in query.shares(poles) if share.pole == index
    ]


def parts_answered_by(index: int, queries: Sequence[Query], poles: Sequence[float]) -> list[Query]:
    """This pole's share of each query."""
    return [share.query for query in queries for share in query.shares(poles) if share.pole == index]


def tests_each_port(task: Task, projection: Projection) -> bool:
    """Whether each port's own term must meet rtol."""
    lengths = np.linalg.norm(projection.outputs[: projection.ports], axis=1)
    return task.tests_each_port or have_unlike_lengths(lengths, task.settings)


def _representative_points(query: Query) -> np.ndarray:
    """The indices of some points spread evenly by size, and of the one that is nearest to the spectrum."""
    shifts = query.typical_shifts()
    count = min(len(shifts), WATCHED_TIMES if query.is_transient else WATCHED_SHIFTS)
    by_size = np.argsort(np.abs(shifts))
    spread = by_size[np.linspace(0, len(shifts) - 1, count).round().astype(int)]
    return np.union1d(spread, [np.abs(np.angle(shifts)).argmax()])
