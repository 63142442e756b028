"""All that an application hands to a job."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from blockquad.jobs.subproblem import Subproblem
from blockquad.krylov.task import Task
from blockquad.quadrature.group import Group
from blockquad.storage.attachments import Attachments


@dataclass(frozen=True)
class Assignment:
    task: Task
    subproblems: tuple[Subproblem, ...] = ()
    """If there are any, they are run in place of the task, which then only names the whole."""
    dc_problem: Subproblem | None = None
    """Gives F(0), where A is singular. It is run first."""
    notes: tuple[str, ...] = ()
    """For the user, on what was merged, moved or left out."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """The application's part of the model's `info`."""
    provenance: Mapping[str, Any] = field(default_factory=dict)
    """For `info` too: the problem file that all this came from, if there is one."""
    attachments: Attachments = field(default_factory=dict)

    @property
    def groups(self) -> tuple[Group, ...]:
        return tuple(subproblem.group for subproblem in self.subproblems)

    def first_task(self) -> AbstractContextManager[Task]:
        """The first that is run, which stands for them all in a plan. Collective."""
        if self.subproblems:
            return self.subproblems[0].build(self.task.operator.comm)
        return nullcontext(self.task)
