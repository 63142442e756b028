"""The convergence checks of polynomial Lanczos.

For the watched points the continued fraction is advanced one level a step, so a check costs the same at any step.
"""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from blockquad.krylov.monitor import ConvergenceChecks
from blockquad.krylov.rates import polynomial_rates, polynomial_steps
from blockquad.krylov.run import StepReport
from blockquad.krylov.status import ConvergenceStatus, have_unlike_lengths
from blockquad.krylov.task import Task
from blockquad.parallel.collective import on_root
from blockquad.quadrature.chebyshev import sharpened
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.node import Node, RadauNodeSearch
from blockquad.quadrature.queries import Query
from blockquad.quadrature.resolvent import Sweep, enclose
from blockquad.quadrature.tridiagonal import Tridiagonal
from blockquad.solvers.lower_bound import FILE_ROUNDING, Indefinite, refusal

WATCHED_POINTS = 3
"""Of each query."""
STEPS_BEFORE_STIFF = 100
"""A run is watched for this long before it may be called stiff."""
CHECKS_FOR_A_RATE = 4
STEPS_BEFORE_SKIPPING = 20
FAR_FROM_DONE = 30
"""With this remaining reduction, checks may be skipped. On a small problem a check costs more than a step."""
MOST_SKIPPED = 10
WELL_WITHIN = 0.5
"""At this share of its tolerance, a point needs no further level of the continued fraction."""


class _Check(NamedTuple):
    step: int
    remaining_reduction: float


class _History:
    """The checks since the watched points were last chosen."""

    def __init__(self) -> None:
        self.checks: list[_Check] = []

    @property
    def span(self) -> int:
        """The steps that they cover."""
        return self.checks[-1].step - self.checks[0].step + 1 if self.checks else 0

    def predicted_steps(self) -> float:
        """The steps left, at the rate of the latter half of the history; inf if that shows no gain."""
        if len(self.checks) < CHECKS_FOR_A_RATE:
            return np.inf
        last = self.checks[-1]
        if last.remaining_reduction <= 1:
            return 0.0
        middle = self.checks[bisect.bisect(self.checks, (last.step - self.span / 2,)) - 1]
        if not last.remaining_reduction < middle.remaining_reduction < np.inf:
            return np.inf
        gain = np.log(middle.remaining_reduction / last.remaining_reduction)
        return float(np.log(last.remaining_reduction) * (last.step - middle.step) / gain)

    def may_skip(self, step: int) -> bool:
        """Whether the end is far enough away to leave out the check at this step."""
        if self.span < STEPS_BEFORE_SKIPPING or self.checks[-1].remaining_reduction < FAR_FROM_DONE:
            return False
        return step - self.checks[-1].step < min(MOST_SKIPPED, self.span / 10, self.predicted_steps() / 10)


class PolynomialChecks(ConvergenceChecks):
    """The run appends its steps to `tridiagonal`, and this object sees them there."""

    def __init__(self, tridiagonal: Tridiagonal, task: Task) -> None:
        self._tridiagonal = tridiagonal
        self._task = task
        self._node_search = RadauNodeSearch(tridiagonal)
        self._steps_in_theory = polynomial_steps(
            task.queries, tridiagonal.span, task.settings, has_receivers=task.receivers.count > 0
        )
        port_lengths = np.linalg.norm(tridiagonal.r0[:, : tridiagonal.ports], axis=0)
        self._tests_each_port = task.tests_each_port or have_unlike_lengths(port_lengths, task.settings)
        self._watched = [query.subset(slowest_points(query, tridiagonal.span)) for query in task.queries]
        self._sweeps: list[Sweep] = []
        """The continued fraction of each watched query, as far as it has been advanced."""
        self._history = _History()
        self._watched_status = ConvergenceStatus.joined([])

    @property
    def steps(self) -> int:
        return len(self._tridiagonal.steps)

    @property
    def has_stepped(self) -> bool:
        return self.steps > 0

    @property
    def is_exact(self) -> bool:
        return self._tridiagonal.exact

    def check_watched(self) -> bool:
        if not self.has_stepped or self._history.may_skip(self.steps):
            return False
        node = self._radau_node()
        if not self._sweeps or self._sweeps[0].node.depth != node.depth:  # A moved node changes every level.
            self._sweeps = [Sweep(self._tridiagonal, query.shifts(), node) for query in self._watched]
        statuses = []
        for query, sweep in zip(self._watched, self._sweeps, strict=True):
            sweep.node = node
            statuses.append(self._status(query, sweep.after(self.steps), node))
        self._watched_status = ConvergenceStatus.joined(statuses)
        remaining = float(self._watched_status.remaining_reduction.max(initial=0))
        self._history.checks.append(_Check(self.steps, remaining))
        return remaining <= 1

    def report(self) -> StepReport:
        settings = self._task.settings
        predicted = self._history.predicted_steps()
        until_max_steps = settings.max_steps - self.steps
        is_stiff = (
            self._history.span >= STEPS_BEFORE_STIFF
            and self._steps_in_theory > settings.max_steps
            and predicted > min(4 * self.steps, until_max_steps)
        )
        if settings.steps is None:
            by_theory = max(self._steps_in_theory - self.steps, self.steps / 4)
            steps_left = min(predicted, by_theory, until_max_steps)
        else:
            steps_left = settings.steps - self.steps
        return StepReport(self.steps, self._watched_status.worst_relative_error, steps_left, is_stiff)

    def check_all(self) -> ConvergenceStatus:
        """The ranks share out the points."""
        comm = self._task.operator.comm
        node = on_root(comm, self._radau_node)
        statuses = []
        for index, query in enumerate(self._task.queries):
            points_by_rank = [np.arange(rank, len(query.points), comm.size) for rank in range(comm.size)]
            own = self._status_from_scratch(query.subset(points_by_rank[comm.rank]), node)
            status = ConvergenceStatus.joined(comm.allgather(own))
            statuses.append(status)
            if not status.is_final:
                slowest_first = np.concatenate(points_by_rank)[np.argsort(-status.remaining_reduction)]
                self._watched[index] = query.subset(slowest_first[:WATCHED_POINTS])
                self._sweeps = []
                self._history = _History()
        return ConvergenceStatus.joined(statuses)

    def _radau_node(self) -> Node:
        """Refuses an A that T shows to be indefinite. Rank 0 only."""
        node = self._node_search.node()
        if node.negative_eigenvalue:
            lowest = self._tridiagonal.lowest
            evidence = f"step {self.steps} has shown an eigenvalue below {lowest + node.negative_eigenvalue:.3g}"
            is_slight = -node.negative_eigenvalue < FILE_ROUNDING * self._tridiagonal.span
            raise Indefinite(str(refusal(self._task.operator, lowest, evidence)), is_slight)
        return node

    def _status(self, query: Query, resolvents: Enclosure, node: Node) -> ConvergenceStatus:
        answer = sharpened(query.answer(resolvents), query, self._tridiagonal, node)
        return ConvergenceStatus.of(answer, self._task.settings, tests_each_port=self._tests_each_port)

    def _status_from_scratch(self, query: Query, node: Node) -> ConvergenceStatus:
        if len(query.points) == 0:
            return ConvergenceStatus.joined([])
        if query.is_transient:
            return self._status(query, enclose(self._tridiagonal, query.shifts(), node), node)

        def is_well_within(resolvents: Enclosure, points: np.ndarray) -> np.ndarray:
            status = self._status(query.subset(points), resolvents, node)
            return np.maximum(status.error_over_tolerance, status.remaining_reduction) < WELL_WITHIN

        return self._status(query, enclose(self._tridiagonal, query.shifts(), node, enough=is_well_within), node)


def slowest_points(query: Query, norm: float) -> np.ndarray:
    """The indices of the points to watch first. A time has dozens of shifts, so only the two extreme ones are."""
    slowest_first = np.argsort(polynomial_rates(query.typical_shifts(), norm))
    if query.is_transient:
        return np.unique(slowest_first[[0, -1]])
    return slowest_first[:WATCHED_POINTS]
