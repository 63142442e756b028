"""Turn a run into a record, and write that as a checkpoint or as the result."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from blockquad.errors import OutputError
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.control import Control
from blockquad.jobs.fingerprint import fingerprint
from blockquad.jobs.journal import Journal
from blockquad.krylov.run import Outcome, Run
from blockquad.krylov.stop_reason import StopReason
from blockquad.parallel.collective import broadcast, on_root
from blockquad.parallel.memory import peak_bytes
from blockquad.quadrature.reduction import BoundedConstant
from blockquad.storage import checkpoint, result
from blockquad.storage.result import Record


class Recorder:
    """Every method is collective, and gives all ranks rank 0's record. An `outcome` of None means still running."""

    def __init__(self, assignment: Assignment, control: Control, journal: Journal) -> None:
        self._assignment = assignment
        self._comm = assignment.task.operator.comm
        self._control = control
        self._journal = journal
        self._identity: Mapping[str, Any] = {}
        if assignment.provenance or control.output is not None:
            self._identity = {**assignment.provenance, "fingerprint": fingerprint(assignment.task, assignment.groups)}
        self.dc: BoundedConstant | None = None
        """F(0), once the assignment's DC problem has given it."""

    @property
    def keeps_checkpoint(self) -> bool:
        """Whether even a finished run saves its blocks."""
        saves_periodically = self._assignment.task.settings.checkpoint_seconds is not None
        return bool(self._control.resume or self._control.wall_time or saves_periodically)

    def find_checkpoint(self) -> Record | None:
        """The one in the output file, if there is one. A file of another problem is refused."""
        output = self._control.output
        assert output is not None
        return on_root(self._comm, lambda: checkpoint.find(output, self._identity["fingerprint"]))

    def write_checkpoint(self, run: Run, outcome: Outcome | None = None) -> Record:
        assert self._control.output is not None
        self._journal.charge("iterate")
        record = self._record(run, outcome)
        checkpoint.write(self._control.output, record, run)
        self._journal.charge(None)
        return record

    def write_result(self, run: Run, outcome: Outcome) -> Record:
        """To the output file if there is one, and with the run's blocks if a later run may want them."""
        output = self._control.output
        if output is None:
            return self._record(run, outcome)
        if outcome.reason.is_resumable or self.keeps_checkpoint:
            try:
                return self.write_checkpoint(run, outcome)
            except OutputError as error:
                has_older_file = on_root(self._comm, lambda: os.path.exists(output))
                if outcome.reason.is_resumable or has_older_file:
                    raise
                self._journal.note_change(f"{error}; saving the result without its checkpoint")
        elif self._control.stop is not None and self._control.products:
            with suppress(OutputError):  # Nobody asked for it. It serves if the work on the products is stopped.
                return self.write_checkpoint(run, outcome)
        record = self._record(run, outcome)
        on_root(self._comm, lambda: result.write(record, output))
        return record

    def _record(self, run: Run, outcome: Outcome | None) -> Record:
        task = run.task
        reason = StopReason.RUNNING if outcome is None else outcome.reason
        is_converged = reason is StopReason.EXACT
        if task.requested:
            is_converged = outcome is not None and outcome.status.is_met
        poles = task.poles_as_given(run.poles)
        info = {
            **task.facts(),
            **self._assignment.facts,
            "ranks": self._comm.size,
            "kernel": run.kernel_name,
            "pole": poles[len(poles) // 2] if poles else None,
            "poles": poles,
            "pole_solver": run.solver,
            "converged": is_converged,
            "stopped": reason.value,
            "seconds": dict(self._journal.seconds),
            "peak_memory_bytes": peak_bytes(self._comm),
            "notes": list(self._journal.notes),
            **self._identity,
        }
        reduction, info = broadcast(self._comm, (replace(run.reduction(), dc=self.dc), info))
        return Record(reduction, task.names, info, self._assignment.attachments)
