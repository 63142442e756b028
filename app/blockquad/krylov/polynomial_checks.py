"""When a run without a pole has done enough, or all that it can."""

from __future__ import annotations

import bisect
from functools import partial

import numpy as np

from blockquad.krylov.run import Outlook
from blockquad.krylov.settings import Settings
from blockquad.krylov.status import Standing, are_unlike
from blockquad.krylov.task import Task
from blockquad.parallel.collective import on_root
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.node import Node, RadauNodeSearch
from blockquad.quadrature.polynomial import sharpened
from blockquad.quadrature.queries import Query
from blockquad.quadrature.resolvent import Sweep, enclose
from blockquad.quadrature.tridiagonal import Tridiagonal
from blockquad.solvers.lower_bound import FILE_ROUNDING, Indefinite, refusal

WATCHED = 3
"""How many of a query's points are tested as the run goes."""
PATIENCE = 100
"""The steps that a run is watched for, before it may be called stiff."""


def expected_steps(queries: list[Query], norm: float, settings: Settings, *, receivers: bool = False) -> float:
    """The steps of a run without a pole if the spectrum fills [0, norm]. Gaps in it make a run faster.

    The error falls by exp(−2g) a step, where g = 2·Re asinh √(s/norm) is the Green function of the paper's appendix.
    """
    slowest = min((rates(query.scales(), norm).min() for query in queries), default=np.inf)
    return float((2 if receivers else 1) * np.log(1 / settings.typical_tolerance) / slowest)


def rates(shifts: np.ndarray, norm: float) -> np.ndarray:
    return 4 * np.arcsinh(np.sqrt(shifts / norm)).real


class Monitor:
    """Tests the slowest few points as the run goes, on rank 0, and has the ranks confirm all of them before a stop."""

    def __init__(self, tridiagonal: Tridiagonal, task: Task) -> None:
        queries, settings, comm, self._task = task.queries, task.settings, task.operator.comm, task
        self._tridiagonal, self._queries, self._comm = tridiagonal, queries, comm
        self._ladder, self._settings = RadauNodeSearch(tridiagonal), settings
        self._expected = expected_steps(
            queries, tridiagonal.span, settings, receivers=tridiagonal.receiver_norms.size > 0
        )
        lengths = np.linalg.norm(tridiagonal.r0[:, : tridiagonal.ports], axis=0)
        self._measure = partial(
            Standing.of, settings=settings, each_port=task.each_port or are_unlike(lengths, settings)
        )
        self._watched = [query.subset(self._suspects(query)) for query in queries]
        self._sweeps: list[Sweep] = []
        self._history: list[tuple[int, float]] = []
        self.standing = Standing.joined([])
        """Of the watched points, at the last `look`."""

    def node(self) -> Node:
        """Refuses an A that T shows to be indefinite. Rank 0 only."""
        node, tridiagonal = self._ladder.node(), self._tridiagonal
        if node.negative_eigenvalue:
            found = f"an eigenvalue below {tridiagonal.lowest + node.negative_eigenvalue:.3g}"
            error = refusal(self._task.operator, tridiagonal.lowest, f"step {len(tridiagonal.steps)} has shown {found}")
            raise Indefinite(str(error), -node.negative_eigenvalue < FILE_ROUNDING * tridiagonal.span)
        return node

    def look(self) -> bool:
        """Whether more steps are of no use to the watched points. Rank 0 only."""
        steps = len(self._tridiagonal.steps)
        if self._far_from_done(steps):
            return False
        node = self.node()
        if not self._sweeps or self._sweeps[0].node.depth != node.depth:
            self._sweeps = [Sweep(self._tridiagonal, query.shifts(), node) for query in self._watched]
        parts = []
        for query, sweep in zip(self._watched, self._sweeps, strict=True):
            sweep.node = node
            parts.append(self._measure(sharpened(query.answer(sweep.after(steps)), query, self._tridiagonal, node)))
        self.standing = Standing.joined(parts)
        self._history.append((steps, float(self.standing.to_go.max(initial=0))))
        return self._history[-1][1] <= 1

    @property
    def watched_for(self) -> int:
        """The number of steps for which the same points have been watched."""
        return self._history[-1][0] - self._history[0][0] + 1 if self._history else 0

    def steps_left(self) -> float:
        """By the rate over the latter half of the watch; inf if there was no gain. Rank 0 only."""
        if len(self._history) < 4:
            return np.inf
        now, after = self._history[-1]
        then, before = self._history[bisect.bisect(self._history, (now - self.watched_for / 2,)) - 1]
        if after <= 1:
            return 0.0
        return float(np.log(after) * (now - then) / np.log(before / after)) if after < before < np.inf else np.inf

    def outlook(self) -> Outlook:
        """Rank 0 only."""
        steps, left, settings = len(self._tridiagonal.steps), self.steps_left(), self._settings
        room, errors = settings.max_steps - steps, self.standing.relative_error
        stiff = self.watched_for >= PATIENCE and self._expected > settings.max_steps and left > min(4 * steps, room)
        if settings.steps is not None:
            left = settings.steps - steps
        else:
            left = min(left, max(self._expected - steps, steps / 4), room)
        return Outlook(steps, float(errors.max()) if len(errors) else np.inf, left, stiff)

    def confirm(self) -> Standing:
        """How all the points stand. If some need more steps, the worst are watched from now on. Collective."""
        node, comm, standings = on_root(self._comm, self.node), self._comm, []
        for index, query in enumerate(self._queries):
            shares = [np.arange(rank, len(query.points), comm.size) for rank in range(comm.size)]
            mine = [self._judge(query.subset(shares[comm.rank]), node)] if len(shares[comm.rank]) else []
            standings.append(Standing.joined(comm.allgather(Standing.joined(mine))))
            if standings[-1].to_go.max() > 1:
                worst = np.concatenate(shares)[np.argsort(-standings[-1].to_go)[:WATCHED]]
                self._watched[index], self._sweeps, self._history = query.subset(worst), [], []
        return Standing.joined(standings)

    def _far_from_done(self, steps: int) -> bool:
        """On a small problem a look costs more than a step, so some are left out while digits are still missing."""
        if self.watched_for < 20 or self._history[-1][1] < 30:
            return False
        return steps - self._history[-1][0] < min(10, self.watched_for / 10, self.steps_left() / 10)

    def _judge(self, query: Query, node: Node) -> Standing:
        shifts = query.shifts()
        if query.is_transient:
            found = query.answer(enclose(self._tridiagonal, shifts, node))
            return self._measure(sharpened(found, query, self._tridiagonal, node))

        def well_within(resolvents: Enclosure, which: np.ndarray) -> np.ndarray:
            standing = self._measure(query.subset(which).answer(resolvents))
            return np.maximum(standing.shortfall, standing.to_go) < 0.5

        return self._measure(query.answer(enclose(self._tridiagonal, shifts, node, enough=well_within)))

    def _suspects(self, query: Query) -> np.ndarray:
        """The slowest points in theory."""
        order = np.argsort(rates(query.typical_shifts(), self._tridiagonal.span))
        if len(order) <= WATCHED and not query.is_transient:
            return order
        return np.unique(order[[0, -1]]) if query.is_transient else order[:WATCHED]
