"""Say why a run missed its tolerance."""

from __future__ import annotations

import numpy as np

from blockquad.krylov.run import FINISHED, Outcome, Run


def shortfall(outcome: Outcome, run: Run) -> str | None:
    """None if it did not."""
    stopped, standing, settings = outcome.stopped, outcome.standing, run.task.settings
    if standing is None or stopped in FINISHED:
        return None
    worst, missed = standing.relative_error[standing.shortfall > 1].max(initial=0), int(standing.missed.sum())
    entries = f"{missed:,} {'entry misses its' if missed == 1 else 'entries miss their'} tolerance"
    entries += f", with relative bounds of up to {standing.worst_entry.max(initial=0):.1e}"
    if stopped == "solver":
        state = entries if missed else f"the relative error bound is {worst:.1e}"
        return (
            f"the {run.solver} solver has stalled, and {state}; the bounds cover its errors. Try the other pole_solver"
        )
    if stopped == "rounding" and not standing.is_bounded and not np.isfinite(worst):
        return "no bound holds: a shift is too near the spectrum, or a time too long, for rounding to be bounded"
    if stopped == "rounding":
        hint = '; pole = "auto" may lower it' if worst > 1e-11 and settings.pole == "none" else ""
        if missed:
            return f"at the rounding floor {entries}; entry_atol sets a size below which that does not matter{hint}"
        return f"the tolerance is below the rounding floor; the attainable relative error is about {worst:.1e}{hint}"
    causes = {"signal": "a signal", "wall_time": "the wall time", "memory": "the lack of memory for its basis"}
    text = f"{causes.get(stopped, f'max_steps = {settings.max_steps:,}')} stopped the run after {run.count:,} steps"
    if settings.steps is not None:
        return f"{text} of {settings.steps:,}"
    wanted = "" if settings.norm_rtol is None else f", for rtol = {settings.norm_rtol:g}"
    return f"{text}, not converged: the relative error bound is {worst:.1e}{wanted}" + f"; {entries}" * bool(missed)
