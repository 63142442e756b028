"""Say why a run has missed its tolerance."""

from __future__ import annotations

import numpy as np

from blockquad.krylov.run import Outcome, Run
from blockquad.krylov.status import ConvergenceStatus
from blockquad.krylov.stop_reason import StopReason
from blockquad.quadrature.reduction import TOO_NEAR_THE_SPECTRUM

BEST_WITH_A_POLE = 1e-11
"""Shift-and-invert is unlikely to lower a relative rounding error that is below this."""
CAUSES = {
    StopReason.SIGNAL: "a signal",
    StopReason.WALL_TIME: "the wall time",
    StopReason.MEMORY: "the lack of memory for its basis",
}


def why_short(outcome: Outcome, run: Run) -> str:
    """For an outcome that is not finished."""
    status = outcome.status
    worst = status.relative_error[status.error_over_tolerance > 1].max(initial=0)
    if outcome.reason is StopReason.SOLVER:
        state = _missed_entries(status) or f"the relative error bound is {worst:.1e}"
        return (
            f"the {run.solver} solver has stalled, and {state}; the bounds cover its errors. Try the other pole_solver"
        )
    if outcome.reason is StopReason.ROUNDING:
        return _at_rounding_level(status, worst, forbids_pole=run.task.settings.pole == "none")

    settings = run.task.settings
    cause = CAUSES.get(outcome.reason, f"max_steps = {settings.max_steps:,}")
    text = f"{cause} stopped the run after {run.steps:,} steps"
    if settings.steps is not None:
        return f"{text} of {settings.steps:,}"
    text += f", not converged: the relative error bound is {worst:.1e}"
    if settings.norm_rtol is not None:
        text += f", for rtol = {settings.norm_rtol:g}"
    if entries := _missed_entries(status):
        text += f"; {entries}"
    return text


def _at_rounding_level(status: ConvergenceStatus, worst: float, *, forbids_pole: bool) -> str:
    if not status.is_bounded and not np.isfinite(worst):
        return f"no bound holds: {TOO_NEAR_THE_SPECTRUM}"
    hint = '; pole = "auto" may lower it' if forbids_pole and worst > BEST_WITH_A_POLE else ""
    if entries := _missed_entries(status):
        return f"at the rounding floor {entries}; entry_atol sets a size below which that does not matter{hint}"
    return f"the tolerance is below the rounding floor; the attainable relative error is about {worst:.1e}{hint}"


def _missed_entries(status: ConvergenceStatus) -> str:
    """Empty if there are none."""
    count = int(status.missed_entries.sum())
    if count == 0:
        return ""
    subject = "1 entry misses its" if count == 1 else f"{count:,} entries miss their"
    return f"{subject} tolerance, with relative bounds of up to {status.worst_entry_error.max(initial=0):.1e}"
