"""Why a run has stopped."""

from __future__ import annotations

from enum import Enum


class StopReason(Enum):
    """The values are what `info["stopped"]` holds, so they never change."""

    RUNNING = "running"
    """It has not stopped. A periodic checkpoint says so."""
    CONVERGED = "converged"
    EXACT = "exact"
    """The Krylov space is exhausted."""
    STEPS = "steps"
    """It has taken the number of steps that was asked for."""
    MAX_STEPS = "max_steps"
    ROUNDING = "rounding"
    """The tolerance is below the level of the rounding errors."""
    SOLVER = "solver"
    """The linear solver has stalled."""
    MEMORY = "memory"
    SIGNAL = "signal"
    WALL_TIME = "wall_time"

    # No result has one of these three. The job raises an exception, or turns to another method.
    CALLBACK_ERROR = "callback_error"
    """The caller's `progress` or `stop` has raised an exception."""
    TOO_SLOW = "too_slow"
    """Polynomial Lanczos has more steps ahead of it than shift-and-invert would cost."""
    REFUSED = "refused"
    """The method could not be set up, as when a factorisation does not fit in memory."""

    @property
    def is_finished(self) -> bool:
        """Whether nothing is left undone."""
        return self in (StopReason.CONVERGED, StopReason.EXACT, StopReason.STEPS)

    @property
    def is_interrupted(self) -> bool:
        """Whether the run was stopped from outside."""
        return self in (StopReason.SIGNAL, StopReason.WALL_TIME)

    @property
    def is_resumable(self) -> bool:
        """Whether a later run could go on from here and gain."""
        return self.is_interrupted or self in (StopReason.MAX_STEPS, StopReason.MEMORY)
