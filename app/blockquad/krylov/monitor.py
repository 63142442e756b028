"""Decide, between two steps of polynomial or shift-and-invert Lanczos, whether to stop.

A *point* is a shift or a time that the user has asked for. Bounding the error at every point after every step would
cost more than the steps. So rank 0 follows only a few points, the *watched* ones. Once those are done, all the points
are checked, and any that lag are watched from then on.

A point is *done*, and its status *final*, when it has met its tolerance or when more steps cannot lower its bound.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from blockquad.krylov.run import Controller, Outcome, StepReport
from blockquad.krylov.settings import Settings
from blockquad.krylov.status import ConvergenceStatus
from blockquad.krylov.stop_reason import StopReason
from blockquad.krylov.task import Task
from blockquad.parallel.collective import on_root


class ConvergenceChecks(ABC):
    """How one method bounds its errors as it goes."""

    @property
    @abstractmethod
    def steps(self) -> int:
        """So far, over all the poles. The settings `steps` and `max_steps` limit this number."""

    @property
    @abstractmethod
    def has_stepped(self) -> bool:
        """Whether the basis that is now growing has more than its first block."""

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether the Krylov space is exhausted."""

    @abstractmethod
    def check_watched(self) -> bool:
        """Whether the watched points are done. It may skip the check and say no. Rank 0 only."""

    @abstractmethod
    def report(self) -> StepReport:
        """The progress by the latest check. Rank 0 only."""

    @abstractmethod
    def check_all(self) -> ConvergenceStatus:
        """Check every point, and from now on watch those that lag. Collective."""

    def is_out_of_memory(self) -> bool:
        """Whether another step would not fit. Collective."""
        return False


class Verdict(NamedTuple):
    """The decision to stop."""

    reason: StopReason | None
    """None if the only reason is that all the points are done."""
    status: ConvergenceStatus


class Monitor:
    """Use it as `while (verdict := monitor.verdict()) is None: take a step`."""

    def __init__(self, checks: ConvergenceChecks, task: Task, controller: Controller) -> None:
        self._checks = checks
        self._settings = task.settings
        self._comm = task.operator.comm
        self._controller = controller

    def verdict(self) -> Verdict | None:
        """None if the run should take another step. Collective."""
        are_watched_done, wants_pause = on_root(self._comm, self._check_on_root)
        reason = self._reason_to_stop(wants_pause)
        if reason is None and not are_watched_done:
            return None
        status = self._checks.check_all()
        if reason is None and not status.is_final:
            return None
        return Verdict(reason, status)

    def _check_on_root(self) -> tuple[bool, bool]:
        """Whether the watched points are done, and whether the controller wants a pause."""
        is_done = self._checks.check_watched()  # Even before the first step, since it prepares that step's solves.
        if not self._checks.has_stepped:
            return False, False
        wants_pause = self._controller.on_step(self._checks.report())
        return is_done and self._settings.steps is None, wants_pause

    def _reason_to_stop(self, wants_pause: bool) -> StopReason | None:
        """Any reason other than convergence."""
        settings = self._settings
        if self._checks.is_exact:
            return StopReason.EXACT
        if self._checks.steps >= (settings.steps or settings.max_steps):
            return StopReason.MAX_STEPS if settings.steps is None else StopReason.STEPS
        # In a pause all ranks may write a checkpoint, and then go on.
        if wants_pause and (reason := self._controller.pause()) is not None:
            return reason
        if self._checks.is_out_of_memory():
            return StopReason.MEMORY
        return None


def outcome_of(verdict: Verdict, settings: Settings) -> Outcome:
    """What to tell the user.

    A run to a tolerance that has met it is CONVERGED, even if a limit was reached at the same step. ROUNDING stands
    for every error that more steps cannot lower, that of inexact solves too, and for having no finite bound.
    """
    reason, status = verdict
    has_fixed_steps = settings.steps is not None
    if reason is StopReason.EXACT:
        is_good = status.is_bounded and (status.is_met or has_fixed_steps)
        return Outcome(StopReason.EXACT if is_good else StopReason.ROUNDING, status)
    if status.is_final and not has_fixed_steps:
        return Outcome(StopReason.CONVERGED if status.is_met else StopReason.ROUNDING, status)
    return Outcome(reason or StopReason.ROUNDING, status)
