"""A subproblem: a part of a job that is a Lanczos run of its own, and yields some of the job's entries."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
import scipy.sparse

from blockquad.krylov.settings import Settings
from blockquad.krylov.task import Task
from blockquad.operators.columns import Columns
from blockquad.quadrature.group import Group, are_disjoint
from blockquad.runtime import MPI


class Subproblem(ABC):
    """It is only a description, and holds nothing large until it is built."""

    group: Group
    """Its ports and receivers among the job's, and the entries that it yields."""
    cost: float = 1.0
    """Its expected time, in any unit that all the job's subproblems share."""
    remark: str = ""
    """How it differs from the job's own problem, for a note."""

    @abstractmethod
    def build(self, comm: MPI.Comm) -> AbstractContextManager[Task]:
        """Its operator, ports and queries on these ranks. They are destroyed on leaving the block. Collective."""


class PortGroup(Subproblem):
    """The job's own operator, with a group's ports and receivers. `port_groups` makes them."""

    def __init__(self, whole: Task, columns: scipy.sparse.csc_matrix, settings: Settings, group: Group) -> None:
        self.group = group
        self._whole = whole
        self._columns = columns
        self._settings = settings

    def build(self, comm: MPI.Comm) -> AbstractContextManager[Task]:
        whole = self._whole
        assert comm == whole.operator.comm, "a group shares the job's operator, and so its ranks"
        members = self.group.members
        task = replace(
            whole,
            ports=self._columns_of(members[: self.group.width]),
            receivers=self._columns_of(members[self.group.width :]),
            names=tuple(whole.names[member] for member in members),
            settings=self._settings,
            requested=tuple(query.within(self.group) for query in whole.requested),
        )
        return nullcontext(task.with_lower_bound(whole.lower_bound))

    def _columns_of(self, members: np.ndarray) -> Columns:
        ports = [self._whole.port_objects[member] for member in members]
        return Columns(self._whole.operator, self._columns[:, members].tocoo(), ports=ports)


def port_groups(task: Task, groups: Sequence[Group]) -> tuple[Subproblem, ...]:
    """One subproblem for each group. The task's ports must be the operator's own kind."""
    if not groups:
        return ()
    settings = task.settings
    if settings.norm_rtol is not None and not are_disjoint(groups):
        share = len(groups) ** -0.5  # The squares of their errors add.
        settings = replace(settings, rtol=share * settings.norm_rtol, atol=share * settings.atol)
    columns = scipy.sparse.hstack([task.ports.values, task.receivers.values], format="csc")
    return tuple(PortGroup(task, columns, settings, group) for group in groups)
