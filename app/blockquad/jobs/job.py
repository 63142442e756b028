"""A run as the command line does it: with progress, checkpoints, a result file and a table."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from blockquad.cli import points, tables
from blockquad.cli.build import task_of
from blockquad.cli.forecast import forecast
from blockquad.cli.progress import Progress, duration
from blockquad.cli.signals import StopSignals
from blockquad.collective import decided
from blockquad.errors import InputError, OutputError
from blockquad.formats import checkpoint, field_file, result, xdmf
from blockquad.formats.atomic import check_writable
from blockquad.formats.detect import split_spec
from blockquad.formats.problem import Problem
from blockquad.krylov.fields import check_fields, second_pass
from blockquad.krylov.identity import fingerprint
from blockquad.krylov.reduce import describe_shortfall
from blockquad.krylov.run import Run, Supervisor
from blockquad.memory import gigabytes
from blockquad.quadrature.model import Model
from blockquad.runtime import MPI

POLL_SECONDS = 0.1
"""How often the ranks ask each other whether one of them has had a signal."""
SLOW_DISK = 100e6
"""The bytes a second that the first checkpoint is allowed before the wall time; later ones go by the last."""
MOST_ROWS = 60
_ADVICE = {
    "signal": "; --resume goes on from here",
    "wall_time": "; --resume goes on from here",
    "max_steps": "; --resume with a larger solver.max_steps goes on from here",
}
"""For each stop that a run can go on from."""


@dataclass(frozen=True, kw_only=True)
class Job:
    problem: Problem
    output: str
    fields: str | None = None
    resume: bool = False
    deadline: float = math.inf
    """By `time.monotonic`."""
    dry: bool = False

    @property
    def interval(self) -> float:
        return self.problem.solver.get("checkpoint_seconds", math.inf)

    @property
    def wants_checkpoints(self) -> bool:
        return self.resume or min(self.deadline, self.interval) < math.inf


def run_job(job: Job, signals: StopSignals, comm: MPI.Comm) -> int:
    """Returns the exit code. Collective."""
    decided(comm, partial(_check, job))
    say = print if comm.rank == 0 else lambda *_, **__: None
    with task_of(job.problem, comm, dry=job.dry) as task, Run(task) as run:
        for note in task.notes:
            say(f"note: {note}")
        if job.dry:
            say("\n".join(forecast(job.problem, task)))
            return 0
        if job.fields is not None:
            check_fields(task)
        keeper = _Keeper(job, run, signals)
        saved = decided(comm, lambda: checkpoint.find(job.output, keeper.fingerprint)) if job.resume else None
        if saved is None:
            run.start()
        else:
            run.restore(saved, partial(checkpoint.read_block, job.output, comm))
        say(_opening(job, run, saved))
        keeper.supervise()
        shortfall = describe_shortfall(run)
        model = keeper.finish()
        interrupted = run.stopped in ("signal", "wall_time")
        if job.fields is not None and not interrupted:
            field_file.write(job.fields, second_pass(run), task.queries[0], task.operator)
    if comm.rank == 0:
        for answer in [] if interrupted else points.answers(model):
            print(f"\n{tables.text(model, answer, most_rows=MOST_ROWS)}")
        print(f"\n{_closing(job, model)}")
        if shortfall:
            print(f"blockquad: {shortfall}{_ADVICE.get(run.stopped, '')}", file=sys.stderr)
    return 3 if shortfall else 0


class _Keeper(Supervisor):
    """Shows the progress, and saves the run at intervals, on a signal and before the wall time."""

    def __init__(self, job: Job, run: Run, signals: StopSignals) -> None:
        self._job, self._run, self._signals = job, run, signals
        self.fingerprint = fingerprint(run.task)
        self._write_seconds = 16 * run.task.operator.size * run.task.width / SLOW_DISK
        self._saved_at = self._polled_at = time.monotonic()

    def supervise(self) -> None:
        self._progress, self._first_step = Progress(), len(self._run.tridiagonal.steps)
        self._signals.catch_interrupt()
        try:
            self._run.iterate(self)
        finally:
            self._progress.clear()

    def progress(self, steps: int, relative_error: float, steps_left: float) -> bool:
        if steps == self._first_step:
            return False  # Every leg of a requeued job must gain something.
        self._progress.update(steps, relative_error, steps_left)
        return self._signals.received or self._due() is not None or time.monotonic() > self._polled_at + POLL_SECONDS

    def pause(self, run: Run) -> str | None:
        self._polled_at = time.monotonic()
        if run.comm.allreduce(self._signals.received, op=MPI.LOR):
            return "signal"
        due = decided(run.comm, self._due)
        if due == "checkpoint":
            self.save(with_blocks=True)
            return None
        return due

    def finish(self) -> Model:
        """Save the result, with its blocks if the run may go on. With no checkpoint to protect, less beats nothing."""
        run, job = self._run, self._job
        if job.wants_checkpoints or run.stopped in _ADVICE:
            try:
                return self.save(with_blocks=True)
            except OutputError as error:
                if run.stopped in _ADVICE or decided(run.comm, lambda: os.path.exists(job.output)):
                    raise
                run.note(f"{error}; saving the result without its checkpoint")
        return self.save(with_blocks=False)

    def save(self, *, with_blocks: bool) -> Model:
        run, problem, began = self._run, self._job.problem, time.monotonic()
        model = run.model()
        record = {"problem": problem.text, "overrides": list(problem.overrides), "source": problem.source}
        model.info.update(record, folder=os.path.abspath(problem.folder), fingerprint=self.fingerprint)
        if with_blocks:
            checkpoint.write(self._job.output, model, run.kernel.block, run.kernel.rows, run.comm)
        else:
            decided(run.comm, lambda: result.save(model, self._job.output))
        self._saved_at = time.monotonic()
        self._write_seconds = self._saved_at - began
        return model

    def _due(self) -> str | None:
        now = time.monotonic()
        if now + 2 * (self._write_seconds + self._progress.step_seconds) + 1 > self._job.deadline:
            return "wall_time"
        return "checkpoint" if now > self._saved_at + self._job.interval else None


def _check(job: Job) -> None:
    if not job.interval > 0:
        raise InputError(f"solver.checkpoint_seconds must be positive, not {job.interval:g}")
    taken = {os.path.realpath(split_spec(spec)[0]): "an input" for spec in (job.problem.source, *job.problem.inputs)}
    for path in _outputs(job):
        check_writable(path)
        if os.path.realpath(path) in taken:
            raise InputError(f"cannot write {path}: it is also {taken[os.path.realpath(path)]}")
        taken[os.path.realpath(path)] = "another output"


def _outputs(job: Job) -> Iterator[str]:
    if not job.dry:
        yield job.output
        if job.fields is not None:
            yield job.fields
            yield str(xdmf.path_of(job.fields))


def _opening(job: Job, run: Run, saved: Model | None) -> str:
    task, ranks = run.task, run.comm.size
    parts = [f"n = {task.operator.size:,}", f"{task.ports.count} port{'s' * (task.ports.count > 1)}"]
    if task.receivers.count:
        parts.append(f"{task.receivers.count} passive")
    parts.append(f"{ranks} rank{'s' * (ranks > 1)}")
    parts.append(f"kernel {run.kernel.name}" if run.tridiagonal.pole is None else f"pole {run.tridiagonal.pole:.4g}")
    line = f"{job.problem.source}: {', '.join(parts)}"
    if saved is not None:
        return f"{line}\nresuming from step {saved.steps:,} of {job.output}"
    return f"{line}\n{job.output} holds no checkpoint yet, so the run starts afresh" if job.resume else line


def _closing(job: Job, model: Model) -> str:
    info = model.info
    outcome = {"converged": "converged in", "exact": "exact after"}.get(info["stopped"], "stopped after")
    return (
        f"{outcome} {model.steps:,} step{'s' * (model.steps != 1)}: {duration(info['seconds']['assemble'])} to set up, "
        f"{duration(info['seconds']['iterate'])} to iterate, {gigabytes(info['peak_memory_bytes'])} at the peak\n"
        f"saved {job.output}"
        + (f" and {job.fields}" if job.fields and info["stopped"] not in ("signal", "wall_time") else "")
    )
