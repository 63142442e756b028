"""Carry out an assignment from start to end: resume or begin, run it, and save the result."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from blockquad.errors import AccuracyWarning, InputError, warn
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.attempts import Attempts, Result, describe
from blockquad.jobs.control import Control
from blockquad.jobs.estimates import estimates_for
from blockquad.jobs.journal import Journal
from blockquad.jobs.recorder import Recorder
from blockquad.jobs.shortfall import why_short
from blockquad.jobs.subproblem import Subproblem
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.choice import NOT_BUILT
from blockquad.krylov.run import Outcome, Run
from blockquad.krylov.task import Task
from blockquad.parallel.collective import collective_closing
from blockquad.quadrature.queries import Shifts
from blockquad.quadrature.reduction import BoundedConstant
from blockquad.solvers.lower_bound import (
    FILE_ROUNDING,
    Indefinite,
    LowerBound,
    bound_below_rounding,
    bound_without_slack,
    spectral_scale,
)
from blockquad.storage import checkpoint
from blockquad.storage.result import Record
from blockquad.wording import counted


class Job:
    """Call `finish`, and at last `close`. Every method but `warn_if_short` is collective."""

    def __init__(self, assignment: Assignment, control: Control, *, is_quiet: bool = False) -> None:
        """A job that `is_quiet` serves another, and writes nothing to the logger."""
        self.assignment = assignment
        self.control = control
        self.comm = assignment.task.operator.comm
        self._journal = Journal(self.comm, control.began, is_quiet=is_quiet)
        self._recorder = Recorder(assignment, control, self._journal)
        self._result: Result | None = None
        self._shortfall: AccuracyWarning | None = None

    @property
    def task(self) -> Task:
        return self.assignment.task

    @property
    def run(self) -> Run:
        """The one that gave the result. It keeps its Krylov vectors from `finish` until `close`."""
        assert self._result is not None
        return self._result.run

    @property
    def outcome(self) -> Outcome:
        assert self._result is not None
        return self._result.outcome

    @property
    def keeps_checkpoint(self) -> bool:
        """Whether the output file still holds the run's Krylov vectors after the job, so that it can resume."""
        return self._recorder.keeps_checkpoint or self.outcome.reason.is_resumable

    def finish(self) -> Record:
        """Run to the end, and write the output file if there is one."""
        self._journal.note(self.assignment.notes)
        dc_problem = self.assignment.dc_problem
        dc_outcome = None if dc_problem is None else self._solve_dc(dc_problem)
        self._solve()
        if dc_outcome is not None and self.outcome.reason.is_finished and not dc_outcome.reason.is_finished:
            self._result = Result(self.run, dc_outcome)  # The job has then fallen short as the run for s = 0 did.
        if not self.outcome.reason.is_finished:
            self._shortfall = AccuracyWarning(why_short(self.outcome, self.run))
            self._shortfall.stopped = self.outcome.reason.value
        return self._recorder.write_result(self.run, self.outcome)

    def warn_if_short(self) -> None:
        """For the entry point to call last, since the caller may have turned warnings into errors."""
        if self._shortfall is not None:
            warn(self._shortfall)

    def close(self) -> None:
        if self._result is not None:
            self._result.run.close()
        self._result = None

    def _solve_dc(self, problem: Subproblem) -> Outcome:
        """F(0) of a singular A, which the main run cannot bound. A request to stop holds for the main run too."""
        control = replace(self.control, output=None, resume=False)
        with problem.build(self.comm) as task:
            job = Job(Assignment(task), control, is_quiet=True)
            with collective_closing(job, self.comm):
                reduction = job.finish().reduction
                outcome = job.outcome
        estimate = reduction.estimate(reduction.answer(Shifts(task.requested[0].points)))
        self._recorder.dc = BoundedConstant(estimate.value[0], estimate.entry_error[0])
        self._journal.note([f"s = 0 took {counted(reduction.shape.steps, 'step')} of its own, {problem.remark}"])
        self._journal.charge("iterate")
        return outcome

    def _solve(self) -> None:
        """If the lower eigenvalue bound turns out wrong or too vague, mend it and begin again."""
        try:
            self._try_methods(resume=self.control.resume)
        except Indefinite as refusal:
            bound = self._bound_for_rounded_entries(refusal)
            if bound is None:
                raise
            self._use_lower_bound(bound)
            self._try_methods(resume=False)

        was_cut_short = self.outcome.reason.is_resumable
        is_shift_invert = bool(self.run.poles)
        if was_cut_short or self.outcome.status.is_bounded or not is_shift_invert:
            return
        has_new_bound = self._remove_slack(is_factored=self.run.solver == "direct")
        if has_new_bound:
            self.close()
            self._try_methods(resume=False)

    def _try_methods(self, *, resume: bool) -> None:
        saved = self._recorder.find_checkpoint() if resume else None
        if saved is not None and saved.reduction.shape.poles and saved.reduction.lowest != self.task.lower_bound.lowest:
            # The saved run may have removed the slack. Its basis serves us only if we have the same lower bound.
            self._remove_slack(is_factored=saved.info.get("pole_solver") == "direct")
        if saved is not None:
            self._journal.take_over(saved.info)

        estimates = estimates_for(self.assignment, None if saved is None else saved.reduction)
        attempts = Attempts(self.assignment, estimates, self.control, self._journal, self._recorder.write_checkpoint)
        started = attempts.start_first(partial(self._begin, saved))
        self._announce(started.run, saved, resume=resume)
        self._result = attempts.run_to_end(started)

    def _begin(self, saved: Record | None, run: Run) -> None:
        if saved is None or self.control.output is None:
            run.start()
        else:
            run.restore(saved.reduction, partial(checkpoint.read_block, self.control.output, self.comm))

    def _bound_for_rounded_entries(self, refusal: Indefinite) -> LowerBound | None:
        """A proved bound, if A is indefinite only as far as the digits of a file explain."""
        operator = self.task.operator
        has_entries = bool(operator.nonzeros)  # A shell matrix has none to prove a bound from.
        if not refusal.is_slight or self.task.settings.lowest is not None or not has_entries:
            return None
        self.control.report_unsaved_work(False)  # The proof is long, and the failed run leaves nothing to save.
        bound = bound_below_rounding(operator)
        return bound if -FILE_ROUNDING * spectral_scale(operator) < bound.lowest < 0 else None

    def _remove_slack(self, *, is_factored: bool) -> bool:
        """Replace a lower bound that holds only up to rounding by a proved one. Returns whether that was done."""
        if self.task.settings.lowest is not None or not self.task.lower_bound.slack:
            return False
        bound = bound_without_slack(self.task.operator, is_factored=is_factored)
        if bound is None:
            return False
        try:
            self._use_lower_bound(bound)
        except InputError:  # It is so low that a point lies in the spectrum.
            return False
        return True

    def _use_lower_bound(self, bound: LowerBound) -> None:
        self.assignment = replace(self.assignment, task=self.task.with_lower_bound(bound))
        self._journal.note_change(str(bound.note))

    def _announce(self, run: Run, saved: Record | None, *, resume: bool) -> None:
        task = self.task
        output = self.control.output
        if not run.poles and task.settings.kernel == "auto" and not self.comm.allreduce(native.available(), min):
            self._journal.note_change(f"{NOT_BUILT}, so this run uses the slower kernel petsc")

        parts = [f"n = {task.operator.size:,}", counted(task.ports.count, "port")]
        if task.receivers.count:
            parts.append(f"{task.receivers.count} passive")
        parts += [counted(self.comm.size, "rank"), describe(run).removeprefix("the ")]
        self._journal.tell(f"{self.assignment.provenance.get('source', 'A')}: {', '.join(parts)}")

        if saved is not None:
            steps = saved.reduction.shape.steps
            remark = ", whose steps are taken again: it has no basis for these poles" if run.steps < steps else ""
            self._journal.tell(f"resuming from step {steps:,} of {output}{remark}")
        elif resume:
            self._journal.tell(f"{output} holds no checkpoint yet, so the run starts afresh")
