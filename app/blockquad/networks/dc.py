"""F(0) of a network that has no ground, as a subproblem: the same network with one node of each part grounded."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from blockquad.errors import InputError
from blockquad.jobs.subproblem import Subproblem
from blockquad.krylov.task import Task
from blockquad.networks.grounding import Grounding, grounded
from blockquad.operators.matrix import MatrixOperator
from blockquad.parallel.collective import collective_closing
from blockquad.quadrature.group import Group
from blockquad.quadrature.queries import Shifts
from blockquad.runtime import MPI
from blockquad.solvers.lower_bound import lower_eigenvalue_bound


class GroundedNetwork(Subproblem):
    remark = "with the network grounded"

    def __init__(self, whole: Task, grounding: Grounding) -> None:
        self.group = Group.whole(whole.ports.count, whole.receivers.count)
        self._whole = whole
        self._grounding = grounding

    @contextmanager
    def build(self, comm: MPI.Comm) -> Iterator[Task]:
        """Its mass is the degrees, which at s = 0 changes nothing but the speed."""
        whole = self._whole
        with collective_closing(ExitStack(), comm) as cleanup:
            matrix = grounded(whole.operator, self._grounding.conductances)
            cleanup.callback(matrix.destroy)
            degrees = matrix.getDiagonal()
            cleanup.callback(degrees.destroy)
            operator = MatrixOperator(matrix, mass=degrees, comm=comm, is_constructed=True)
            cleanup.callback(operator.close)

            bound = lower_eigenvalue_bound(operator, "auto", 0.0)
            if bound.lowest <= 0:
                raise InputError(
                    "at s = 0 no bound holds: the network's weights differ so much that it all but falls apart"
                )
            ports, receivers = self._grounding.columns
            task = Task(
                operator,
                replace(ports, operator=operator),
                replace(receivers, operator=operator),
                whole.names,
                replace(whole.settings, pole=None, lowest="auto"),
                requested=(Shifts(np.zeros(1)),),
                tests_each_port=True,
            )
            yield task.with_lower_bound(bound)
