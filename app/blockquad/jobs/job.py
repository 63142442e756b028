"""Carry out a task's plan, with its checkpoints, and save the result."""

from __future__ import annotations

import logging
import os
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from blockquad.em.earth.earth import Earth
from blockquad.em.meshing.modelling import modelling_warnings
from blockquad.em.meshing.report import grid_report
from blockquad.errors import AccuracyWarning, InputError, OutputError
from blockquad.grids.operator import GridOperator
from blockquad.jobs.control import Control
from blockquad.jobs.controller import Keeper
from blockquad.jobs.costs import Route
from blockquad.jobs.fingerprint import fingerprint
from blockquad.jobs.plan import plan_of
from blockquad.jobs.scheduler import GroupedRun
from blockquad.jobs.shortfall import shortfall
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.choice import NOT_BUILT
from blockquad.krylov.polynomial import PolynomialRun
from blockquad.krylov.run import FINISHED, Outcome, Run
from blockquad.krylov.shift_invert import ShiftInvertRun
from blockquad.krylov.task import Task
from blockquad.model import Model, record_of
from blockquad.networks.dc import grounded_task
from blockquad.parallel.collective import broadcast, collective_closing, on_root
from blockquad.parallel.memory import peak_bytes
from blockquad.problem.dc_field import static_field
from blockquad.quadrature.reduction import BoundedConstant
from blockquad.solvers.cholesky import NoFactor
from blockquad.solvers.lower_bound import (
    FILE_ROUNDING,
    Indefinite,
    bound_below_rounding,
    bound_without_slack,
    spectral_scale,
)
from blockquad.storage import checkpoint
from blockquad.wording import counted

INTERRUPTED = ("signal", "wall_time")
RESUMABLE = (*INTERRUPTED, "max_steps", "memory")

log = logging.getLogger("blockquad")


class Job:
    """Call `finish`, and at last `close`. `record` joins the model's `info`. Every method is collective."""

    run: Run

    def __init__(
        self, task: Task, control: Control, record: Mapping[str, Any] | None = None, *, is_quiet: bool = False
    ) -> None:
        """A job that `is_quiet` serves another, and its model goes no further."""
        self._is_quiet = is_quiet
        self._known: BoundedConstant | None = None
        self.task, self.control, self.comm = task, control, task.operator.comm
        self._record = {**(record or {}), "fingerprint": fingerprint(task)} if record or control.output else {}
        self._notes, self._outcome = list(task.notes), Outcome()
        self._warnings: list[str] = []
        self._earth: Earth | None = None
        operator, lacks_static = task.operator, task.medium is not None and task.medium.static is None
        if lacks_static and isinstance(operator, GridOperator) and "problem" not in self._record and not is_quiet:
            self._earth = Earth.of(operator.grid, operator.medium)
        self._seconds = {"assemble": 0.0, "iterate": 0.0}
        self._clock = control.began
        self._best: tuple[Run, Outcome] | None = None
        """A finished run that fell short, kept until a later one has done better."""

    def finish(self) -> Model:
        """Run to the end, and write the output file if there is one."""
        for note in self.task.notes:
            self._log(logging.INFO, f"note: {note}")
        self._advise()
        steady = self._steady()
        try:
            outcome = self._walk(resume=self.control.resume)
        except Indefinite as refusal:
            if not refusal.is_slight or self.task.settings.lowest is not None or not self.task.operator.nonzeros:
                raise
            self.close()
            self.control.unsaved(False)
            bottom = bound_below_rounding(self.task.operator)
            if not -FILE_ROUNDING * spectral_scale(self.task.operator) < bottom.lowest < 0:
                raise
            self.task = self.task.above(bottom)
            self._note(str(bottom.note))
            outcome = self._walk(resume=False)
        if self._lacks_bound(outcome) and self._remove_slack(is_factored=self.run.solver == "direct"):
            self.close()
            outcome = self._walk(resume=False)
        self._outcome = (
            outcome if steady is None or outcome.stopped not in FINISHED or steady.stopped in FINISHED else steady
        )
        self._shortfall = shortfall(self._outcome, self.run)
        return self._saved()

    def _lacks_bound(self, outcome: Outcome) -> bool:
        is_over = outcome.stopped not in RESUMABLE and bool(self.run.poles)
        return is_over and outcome.standing is not None and not outcome.standing.is_bounded

    def _remove_slack(self, *, is_factored: bool) -> bool:
        """Prove a lowest eigenvalue in place of one that holds only up to rounding. Returns whether that was done."""
        if self.task.settings.lowest is not None or not self.task.bottom.slack:
            return False
        if (bottom := bound_without_slack(self.task.operator, is_factored=is_factored)) is None:
            return False
        try:
            self.task = self.task.above(bottom)
        except InputError:  # It is so low that a point lies in the spectrum.
            return False
        self._note(str(bottom.note))
        return True

    def _advise(self) -> None:
        if not self._is_quiet:
            self._warnings = modelling_warnings(self.task) + grid_report(self.task).warnings
        for text in self._warnings:
            warnings.warn(text, AccuracyWarning, stacklevel=4)

    def _steady(self) -> Outcome | None:
        """Find F(0) first, if that needs a job of its own."""
        if self.task.grounding is None:
            return None
        control = replace(self.control, output=None, resume=False)
        with grounded_task(self.task) as task, collective_closing(Job(task, control, is_quiet=True), self.comm) as job:
            response = (model := job.finish()).resolvent([0])
        self._known = BoundedConstant(response.value[0], response.entry_error[0])
        self._notes.append(text := f"s = 0 took {counted(model.steps, 'step')} of its own, with the network grounded")
        self._log(logging.INFO, f"note: {text}")
        self._charge("iterate")
        return job._outcome

    def _walk(self, *, resume: bool) -> Outcome:
        """Along the plan's routes, until one has done what can be done."""
        self._begin(resume)
        while cause := self._trouble(outcome := self._iterate()):
            earlier = self.run
            with self._keeper.setting_up(is_long=True) if self._routes else nullcontext():
                has_turned = self._turn(cause)
            if not has_turned:
                outcome = self._iterate() if outcome.stopped == "stiff" else outcome
                break
            if outcome.stopped == "stiff" or (self._best and _is_worse(outcome, self._best[1])):
                earlier.close()
            else:
                self._forget_best()
                self._best = earlier, outcome
        if self._best and outcome.stopped not in INTERRUPTED and _is_worse(outcome, self._best[1]):
            self._note(f"that did worse, so the result is that of the {self._best[0].solver or 'plain'} route")
            self._best, (self.run, outcome) = (self.run, outcome), self._best
        self._forget_best()
        return outcome

    @property
    def keeps_checkpoint(self) -> bool:
        """Whether even a finished run does."""
        return bool(self.control.resume or self.control.wall_time or self.task.settings.checkpoint_seconds)

    def warn_if_short(self) -> None:
        """For the entry point to call last, since a warning may be turned into an error."""
        if self._shortfall:
            warning = AccuracyWarning(self._shortfall)
            warning.stopped = self._outcome.stopped
            warnings.warn(warning, stacklevel=3)

    def close(self) -> None:
        self._forget_best()
        if hasattr(self, "run"):
            self.run.close()
            del self.run

    def _begin(self, resume: bool) -> None:
        """Start or restore the first run."""
        task, output, saved = self.task, self.control.output, None
        if output is not None and resume:
            saved = on_root(self.comm, lambda: checkpoint.find(output, self._record["fingerprint"]))
        if saved is not None and saved.reduction.shape.poles and saved.reduction.lowest != task.bottom.lowest:
            self._remove_slack(is_factored=saved.info.get("pole_solver") == "direct")
            task = self.task
        plan = plan_of(task, saved.reduction if saved else None)
        self._routes, self._budget = list(plan.routes), plan.budget
        if saved is None or output is None:
            self._turn(plan.cause)
        else:
            self._notes += [note for note in saved.info["notes"] if note not in self._notes]
            self._seconds["iterate"] = saved.info["seconds"]["iterate"]
            self._turn("", lambda run: run.restore(saved.reduction, partial(checkpoint.read_block, output, self.comm)))
        if not self.run.poles and task.settings.kernel == "auto" and not self.comm.allreduce(native.available(), min):
            self._note(f"{NOT_BUILT}, so this run uses the slower kernel petsc")
        self._log(logging.INFO, self._opening())
        if saved is not None:
            steps, lost = saved.reduction.shape.steps, self.run.count < saved.reduction.shape.steps
            remark = ", whose steps are taken again: it has no basis for these poles" * lost
            self._log(logging.INFO, f"resuming from step {steps:,} of {output}{remark}")
        elif resume:
            self._log(logging.INFO, f"{output} holds no checkpoint yet, so the run starts afresh")

    def _turn(self, cause: str, begin: Callable[[Run], None] = lambda run: run.start()) -> bool:
        """Begin the next route that is not refused. If there is none, any run so far stays."""
        while self._routes:
            route, began = self._routes.pop(0), time.monotonic()
            try:
                along = partial(_run_along, route)
                run = GroupedRun(self.task, along) if self.task.groups else along(self.task)
            except NoFactor as refusal:
                if not (self._routes or hasattr(self, "run")):
                    raise
                self._note(f"the {route.name} route is given up: {refusal}")
                continue
            with collective_closing(ExitStack(), self.comm) as cleanup:
                cleanup.callback(run.close)
                if cause and route.solver:
                    self._note(f'{cause}, so it uses {_described(run)}; pole = "none" forbids a pole')
                begin(run)
                cleanup.pop_all()
            self.run, self._set_up_seconds = run, time.monotonic() - began
            self._charge("assemble")
            return True
        return False

    def _iterate(self) -> Outcome:
        may_turn = bool(self._routes) and not self.run.poles and self.task.settings.steps is None
        budget = self._budget if may_turn else None
        keeper = self._keeper = Keeper(self.run, self.control, self._checkpoint, budget, self._set_up_seconds)
        self.control.unsaved(self.control.output is not None)
        try:
            outcome = self.run.iterate(keeper)
        finally:
            keeper.line.clear()
        self._charge("iterate")
        if outcome.stopped == "fault":
            if self.control.output is not None:
                self._checkpoint()
            keeper.raise_fault()
        return outcome

    def _trouble(self, outcome: Outcome) -> str:
        """Why another route may do better, if it may."""
        run, stopped = self.run, outcome.stopped
        if stopped == "solver":
            self._routes = [route for route in self._routes if route.solver not in (None, run.solver)]
            return f"the {run.solver} solver has stalled"
        if stopped == "rounding":
            self._routes = [route for route in self._routes if len(route.poles) > len(run.poles)]
            return f"with {_described(run)}, rounding keeps the run from its tolerance"
        return "without a pole the run is slow, or heading past max_steps" if stopped == "stiff" else ""

    def _forget_best(self) -> None:
        if self._best is not None:
            self._best[0].close()
        self._best = None

    def _model(self) -> Model:
        """Rank 0's model of the steps so far, on every rank."""
        run, standing, stopped = self.run, self._outcome.standing, self._outcome.stopped
        poles = run.task.as_asked(run.poles)
        info = self.task.facts() | {
            "ranks": self.comm.size,
            "kernel": run.kernel_name,
            "pole": poles[len(poles) // 2] if poles else None,
            "poles": poles,
            "pole_solver": run.solver,
            "converged": bool(standing and standing.is_met) if self.task.settings.has_points else stopped == "exact",
            "stopped": stopped,
            "seconds": dict(self._seconds),
            "peak_memory_bytes": peak_bytes(self.comm),
            "notes": list(self._notes),
            "warnings": list(self._warnings),
        }
        reduction, info = broadcast(self.comm, (replace(run.reduction(), steady=self._known), info | self._record))
        return Model(reduction, self.task.names, info, self._earth, static_field)

    def _checkpoint(self) -> Model:
        self._charge("iterate")
        model = self._model()
        assert self.control.output is not None
        checkpoint.write(self.control.output, record_of(model), self.run)
        self._clock = time.monotonic()
        return model

    def _saved(self) -> Model:
        """Save the result, with its blocks if the run may go on. With no checkpoint to protect, less beats nothing."""
        control, output, cut_short = self.control, self.control.output, self._outcome.stopped in RESUMABLE
        if output is None:
            return self._model()
        if not (cut_short or self.keeps_checkpoint) and control.stop and (control.fields or control.sensitivity):
            with suppress(OutputError):  # In case what follows is stopped.
                return self._checkpoint()
        if cut_short or self.keeps_checkpoint:
            try:
                return self._checkpoint()
            except OutputError as error:
                if cut_short or on_root(self.comm, lambda: os.path.exists(output)):
                    raise
                self._note(f"{error}; saving the result without its checkpoint")
        model = self._model()
        on_root(self.comm, lambda: model.save(output))
        return model

    def _opening(self) -> str:
        task, ranks = self.task, self.comm.size
        parts = [f"n = {task.operator.size:,}", f"{task.ports.count} port{'s' * (task.ports.count > 1)}"]
        parts += [f"{task.receivers.count} passive"] * bool(task.receivers.count)
        parts += [f"{ranks} rank{'s' * (ranks > 1)}", _described(self.run).removeprefix("the ")]
        return f"{self._record.get('source', 'A')}: {', '.join(parts)}"

    def _charge(self, phase: str) -> None:
        then, self._clock = self._clock, time.monotonic()
        self._seconds[phase] += self._clock - then

    def _note(self, text: str) -> None:
        self._notes.append(text)
        self._log(logging.WARNING, text)

    def _log(self, level: int, text: str) -> None:
        if self.comm.rank == 0 and not self._is_quiet:
            log.log(level, text)


def _run_along(route: Route, task: Task) -> Run:
    return PolynomialRun(task) if route.solver is None else ShiftInvertRun(task, route.poles, route.solver)


def _described(run: Run) -> str:
    if not run.poles:
        return f"the kernel {run.kernel_name}"
    poles = ", ".join(f"{pole:.4g}" for pole in run.task.as_asked(run.poles))
    return f"the pole{'s' * (len(run.poles) > 1)} {poles} with the {run.solver} solver"


def _is_worse(one: Outcome, other: Outcome) -> bool:
    assert one.standing is not None and other.standing is not None
    return bool(one.standing.shortfall.max(initial=0) > other.standing.shortfall.max(initial=0))
