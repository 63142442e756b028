"""Carry out a task's plan, with its checkpoints, and save the result."""

from __future__ import annotations

import logging
import os
import time
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from blockquad.errors import OutputError, Shortfall
from blockquad.jobs.control import Control
from blockquad.jobs.identity import fingerprint
from blockquad.jobs.keeper import Keeper
from blockquad.jobs.plan import plan_of, resumed_plan
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.choice import NOT_BUILT
from blockquad.krylov.run import Outcome, Run
from blockquad.krylov.task import Task
from blockquad.model import Model, record_of
from blockquad.parallel.collective import decided
from blockquad.parallel.memory import peak_bytes
from blockquad.solvers.cholesky import NotDefinite, TooLarge
from blockquad.storage import checkpoint

INTERRUPTED = ("signal", "wall_time")
RESUMABLE = (*INTERRUPTED, "max_steps")

log = logging.getLogger("blockquad")


class Job:
    """Call `finish`, and at last `close`. `record` joins the model's `info`. Every method is collective."""

    run: Run

    def __init__(self, task: Task, control: Control, record: Mapping[str, Any] | None = None) -> None:
        self.task, self.control, self.comm = task, control, task.operator.comm
        self._record = {**(record or {}), "fingerprint": fingerprint(task)} if record or control.output else {}
        self._notes, self._outcome = list(task.notes), Outcome()
        self._seconds = {"assemble": 0.0, "iterate": 0.0}
        self._clock = control.began

    def finish(self) -> Model:
        """Run to the end, and write the output file if there is one."""
        reserve = self._begin()
        keeper = Keeper(self.task, self.control, self._checkpoint, len(self.run.tridiagonal.steps))
        try:
            while True:
                keeper.may_give_up = reserve is not None
                outcome = self.run.iterate(keeper)
                self._charge("iterate")
                if reserve is None or not (cause := self._stiffness(outcome)):
                    break
                keeper.line.clear()
                self._try_pole(reserve, cause)
                reserve = None
        finally:
            keeper.line.clear()
        if outcome.stopped == "fault":
            if self.control.output is not None:
                self._checkpoint()
            found = next(filter(None, self.comm.allgather(keeper.fault and repr(keeper.fault))))
            raise keeper.fault or RuntimeError(f"progress or stop raised {found} on another rank")
        self._outcome = outcome
        return self._saved()

    def warn_if_short(self) -> None:
        """For the entry point to call last, since a warning may be turned into an error."""
        if text := self._shortfall():
            warnings.warn(text, Shortfall, stacklevel=3)

    def close(self) -> None:
        if hasattr(self, "run"):
            self.run.close()

    def _begin(self) -> float | None:
        """Start or restore the first run. Returns the pole that is held in reserve."""
        task, output, saved = self.task, self.control.output, None
        if output is not None and self.control.resume:
            saved = decided(self.comm, lambda: checkpoint.find(output, self._record["fingerprint"]))
        plan = plan_of(task) if saved is None else resumed_plan(task, saved.reduction.tridiagonal.pole)
        if not (plan.cause and self._try_pole(plan.pole, plan.cause)):
            self.run = Run(task, None if plan.cause else plan.pole)
            if output is None or saved is None:
                self.run.start()
            else:
                self.run.restore(saved.reduction, partial(checkpoint.read_block, output, self.comm))
                self._seconds["iterate"] = saved.info["seconds"]["iterate"]
        is_built = self.comm.allreduce(native.available(), min)
        if self.run.tridiagonal.pole is None and task.settings.kernel == "auto" and not is_built:
            self._note(f"{NOT_BUILT}, so this run uses the slower kernel petsc")
        self._log(logging.INFO, self._opening())
        if saved is not None:
            self._log(logging.INFO, f"resuming from step {len(self.run.tridiagonal.steps):,} of {output}")
        elif self.control.resume:
            self._log(logging.INFO, f"{output} holds no checkpoint yet, so the run starts afresh")
        self._charge("assemble")
        return plan.reserve

    def _stiffness(self, outcome: Outcome) -> str:
        """Why a pole would do better, if it would."""
        if outcome.stopped == "stiff":
            return f"without a pole the run is heading past max_steps = {self.task.settings.max_steps:,}"
        if outcome.stopped == "rounding" and outcome.standing and np.isinf(outcome.standing.relative_error).all():
            return "without a pole the spectrum is too wide for any bound"
        return ""

    def _try_pole(self, pole: float | None, cause: str) -> bool:
        """Start afresh with a pole. Any run so far stays if the factorisation is refused."""
        try:
            run = Run(self.task, pole)
        except (TooLarge, NotDefinite) as refusal:
            self._note(f"{cause}, but it must go on without a pole: {refusal}")
            return False
        self.close()
        self.run = run
        self._note(f'{cause}, so it uses the pole {pole:.4g}; pole = "none" forbids that')
        run.start()
        self._charge("assemble")
        return True

    def _model(self) -> Model:
        """Rank 0's model of the steps so far, on every rank."""
        run, standing = self.run, self._outcome.standing
        info = self.task.facts() | {
            "ranks": self.comm.size,
            "kernel": run.kernel.name,
            "pole": run.tridiagonal.pole,
            "converged": bool(standing and standing.is_met) if self.task.queries else run.tridiagonal.exact,
            "stopped": self._outcome.stopped,
            "seconds": dict(self._seconds),
            "peak_memory_bytes": peak_bytes(self.comm),
            "notes": list(self._notes),
        }
        return self.comm.bcast(Model(run.reduction(), self.task.names, info | self._record))

    def _checkpoint(self) -> Model:
        self._charge("iterate")
        model, kernel = self._model(), self.run.kernel
        assert self.control.output is not None
        checkpoint.write(self.control.output, record_of(model), kernel.block, kernel.rows, self.comm)
        self._clock = time.monotonic()
        return model

    def _saved(self) -> Model:
        """Save the result, with its blocks if the run may go on. With no checkpoint to protect, less beats nothing."""
        control, output, cut_short = self.control, self.control.output, self._outcome.stopped in RESUMABLE
        if output is None:
            return self._model()
        if cut_short or control.resume or control.wall_time or self.task.settings.checkpoint_seconds:
            try:
                return self._checkpoint()
            except OutputError as error:
                if cut_short or decided(self.comm, lambda: os.path.exists(output)):
                    raise
                self._note(f"{error}; saving the result without its checkpoint")
        model = self._model()
        decided(self.comm, lambda: model.save(output))
        return model

    def _shortfall(self) -> str | None:
        """Why a finished run missed its tolerance, if it did."""
        stopped, standing, settings = self._outcome.stopped, self._outcome.standing, self.task.settings
        if standing is None or stopped in ("converged", "exact", "steps"):
            return None
        worst = standing.relative_error[standing.shortfall > 1].max(initial=0)
        if stopped == "rounding" and not np.isfinite(worst):
            return "no bound holds: a shift is too near the spectrum, or a time too long, for rounding to be bounded"
        if stopped == "rounding":
            hint = '; pole = "auto" may lower it' if worst > 1e-11 and self.run.tridiagonal.pole is None else ""
            return (
                f"the tolerance is below the rounding floor; the attainable relative error is about {worst:.1e}{hint}"
            )
        cause = {"max_steps": f"max_steps = {settings.max_steps:,}", "signal": "a signal", "wall_time": "the wall time"}
        text = f"{cause[stopped]} stopped the run after {len(self.run.tridiagonal.steps):,} steps"
        if settings.steps is not None:
            return f"{text} of {settings.steps:,}"
        entries = "" if settings.entry_rtol is None else f" and entry_rtol = {settings.entry_rtol:g}"
        return f"{text}, not converged: the relative error bound is {worst:.1e}, for rtol = {settings.rtol:g}{entries}"

    def _opening(self) -> str:
        task, ranks, pole = self.task, self.comm.size, self.run.tridiagonal.pole
        parts = [f"n = {task.operator.size:,}", f"{task.ports.count} port{'s' * (task.ports.count > 1)}"]
        parts += [f"{task.receivers.count} passive"] * bool(task.receivers.count)
        parts += [f"{ranks} rank{'s' * (ranks > 1)}", f"pole {pole:.4g}" if pole else f"kernel {self.run.kernel.name}"]
        return f"{self._record.get('source', 'A')}: {', '.join(parts)}"

    def _charge(self, phase: str) -> None:
        then, self._clock = self._clock, time.monotonic()
        self._seconds[phase] += self._clock - then

    def _note(self, text: str) -> None:
        self._notes.append(text)
        self._log(logging.WARNING, text)

    def _log(self, level: int, text: str) -> None:
        if self.comm.rank == 0:
            log.log(level, text)
