"""Choose the next method for a task. Nothing here communicates or measures: jobs/estimates.py supplies the numbers.

A method is polynomial Lanczos, or shift-and-invert with some poles and a direct or an iterative solver. Polynomial
Lanczos goes first unless theory says that it is hopeless, and gives way if it proves slow. The others are ranked by
their expected time. If a method fails in a way that another could mend, the next suitable one is tried.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from blockquad.krylov.settings import MAX_STEPS, Settings
from blockquad.krylov.stop_reason import StopReason

HANDICAP = 1.2
"""Polynomial Lanczos may take this many times as long as shift-and-invert, as its model holds for larger shifts too."""
FREE_SECONDS = 2.0
"""It may also take this much longer, for each subproblem."""
STEPS_WITH_GAPS = 0.7
"""The share of the steps in theory that polynomial Lanczos usually takes, since no spectrum is quite without gaps."""
STIFF_CONTRAST = 1e3
"""With this contrast, a problem that needs more steps than are allowed takes a pole even if that may not fit."""


@dataclass(frozen=True)
class Method:
    solver: str | None = None
    """None for polynomial Lanczos, and else "direct" or "iterative"."""
    poles: tuple[float, ...] = ()

    @property
    def name(self) -> str:
        """As messages have it. They call polynomial Lanczos "plain"."""
        return self.solver or "plain"


POLYNOMIAL = Method()


@dataclass(frozen=True)
class Cost:
    steps: float
    seconds: float
    bytes: float
    """Beyond what the operator holds now."""


@dataclass(frozen=True)
class Estimates:
    """All that the choice depends on. It stays the same from one attempt to the next.

    A job may be split into subproblems, such as groups of sources. The costs are then those of the first.
    """

    settings: Settings
    polynomial: Cost | None
    """None if the task or its checkpoint needs a pole."""
    shift_invert: Mapping[Method, Cost] = field(default_factory=dict)
    """With the usual poles, for each solver that is allowed."""
    with_more_poles: Mapping[Method, Cost] = field(default_factory=dict)
    """For the same solvers with more poles, each for fewer decades, which lowers the rounding errors."""
    free_bytes: float = math.inf
    """Summed over the job's nodes, as are the bytes of a cost."""
    polynomial_step_seconds: float = 1.0
    polynomial_steps_in_theory: float | None = None
    """To convergence. None unless the spectrum is known to have no gaps, so that theory can stand in for a trial."""
    contrast: float = 1.0
    """The ratio of the operator's greatest coefficient to its least, such as of conductivities."""
    repeats: float = 1.0
    """The cost of all the subproblems over that of the first."""
    kept_bytes_per_step: float = 0.0
    """What the bases of the other subproblems add, if they are kept."""


class Attempt(NamedTuple):
    method: Method
    reason: StopReason
    """How it ended."""


@dataclass(frozen=True)
class Choice:
    method: Method
    cost: Cost
    """Of the whole job."""
    cause: str
    """Why this method is taken, if nobody asked for it. "{previous}" in it stands for the last method that ran."""
    step_budget: float | None
    """Polynomial Lanczos gives way once it has more steps than this ahead of it, or is heading past `max_steps`.

    So inf leaves only the second cause. With None it goes on regardless.
    """


def next_method(estimates: Estimates, attempts: Sequence[Attempt]) -> Choice | None:
    """The method to try after these attempts; None if the last one's result stands, or if no method is left."""
    costs, cause = _ranked(estimates)
    remaining = list(costs)
    for attempt in attempts:
        remaining.remove(attempt.method)
        remaining = [method for method in remaining if _may_do_better(method, attempt)]
        cause = _cause_of_change(attempt) or cause
    if not remaining:
        return None
    method = remaining[0]
    may_give_way = method == POLYNOMIAL and len(remaining) > 1 and estimates.settings.steps is None
    budget = estimates.repeats * _step_budget(estimates) if may_give_way else None
    return Choice(method, _of_whole_job(costs[method], method, estimates), cause, budget)


def _ranked(estimates: Estimates) -> tuple[dict[Method, Cost], str]:
    """The methods with the best first, and the reason for a pole that nobody has asked for."""
    with_poles = _ranked_shift_invert(estimates)
    if estimates.polynomial is None:
        return with_poles, ""
    if with_poles and (cause := _why_polynomial_is_hopeless(estimates)):
        return with_poles | {POLYNOMIAL: estimates.polynomial}, cause
    return {POLYNOMIAL: estimates.polynomial} | with_poles, ""


def _ranked_shift_invert(estimates: Estimates) -> dict[Method, Cost]:
    """Those that fit, by time; then the others, by memory; and last the best solver with more poles."""

    def rank(item: tuple[Method, Cost]) -> tuple[bool, float]:
        cost = item[1]
        is_too_large = cost.bytes >= estimates.free_bytes
        return is_too_large, cost.bytes if is_too_large else cost.seconds

    ranked = dict(sorted(estimates.shift_invert.items(), key=rank))
    for method, cost in estimates.with_more_poles.items():
        if method.solver == next(iter(ranked)).solver and cost.bytes < estimates.free_bytes:
            ranked[method] = cost
    return ranked


def _step_budget(estimates: Estimates) -> float:
    """The polynomial steps that take as long as the best shift-and-invert, with its handicap."""
    settings = estimates.settings
    best = next(iter(_ranked_shift_invert(estimates).values()))
    if settings.steps is not None or settings.kernel != "auto" or best.bytes >= estimates.free_bytes:
        return math.inf
    return (HANDICAP * best.seconds + FREE_SECONDS) / estimates.polynomial_step_seconds


def _why_polynomial_is_hopeless(estimates: Estimates) -> str:
    steps = estimates.polynomial_steps_in_theory
    if steps is None:
        return ""
    allowed_steps = max(MAX_STEPS, estimates.settings.max_steps)  # A user's low limit is no sign of stiffness.
    if steps > allowed_steps and estimates.contrast >= STIFF_CONTRAST:
        return "the contrast in conductivity makes the problem stiff"
    if STEPS_WITH_GAPS * steps > _step_budget(estimates):
        return f"without a pole the run would take about {STEPS_WITH_GAPS * steps:,.0f} steps"
    return ""


def _may_do_better(method: Method, attempt: Attempt) -> bool:
    """A method is REFUSED if it cannot be set up, as when a factorisation does not fit in memory."""
    if attempt.reason is StopReason.SOLVER:
        return method.solver not in (None, attempt.method.solver)
    if attempt.reason is StopReason.ROUNDING:
        return len(method.poles) > len(attempt.method.poles)
    return attempt.reason in (StopReason.TOO_SLOW, StopReason.REFUSED)


def _cause_of_change(attempt: Attempt) -> str:
    """Empty after a refusal, which leaves the earlier cause standing."""
    if attempt.reason is StopReason.SOLVER:
        return f"the {attempt.method.solver} solver has stalled"
    if attempt.reason is StopReason.ROUNDING:
        return "with {previous}, rounding keeps the run from its tolerance"
    if attempt.reason is StopReason.TOO_SLOW:
        return "without a pole the run is slow, or heading past max_steps"
    return ""


def _of_whole_job(cost: Cost, method: Method, estimates: Estimates) -> Cost:
    kept = estimates.kept_bytes_per_step * (cost.steps + len(method.poles))  # A basis has m + 1 blocks.
    return Cost(estimates.repeats * cost.steps, estimates.repeats * cost.seconds, cost.bytes + kept)
