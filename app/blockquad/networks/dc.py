"""F(0) of a network that floats, as a task of its own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from blockquad.errors import InputError
from blockquad.krylov.task import Task
from blockquad.networks.grounding import grounded
from blockquad.operators.matrix import MatrixOperator
from blockquad.parallel.collective import collective_closing
from blockquad.solvers.lower_bound import lower_eigenvalue_bound


@contextmanager
def grounded_task(task: Task) -> Iterator[Task]:
    """With the degrees as its mass, which at s = 0 changes nothing but the speed. Collective."""
    comm = task.operator.comm
    assert task.grounding is not None
    with collective_closing(ExitStack(), comm) as cleanup:
        matrix = grounded(task.operator, task.grounding.conductances)
        degrees = matrix.getDiagonal()
        operator = MatrixOperator(matrix, mass=degrees, comm=comm, is_constructed=True)
        for close in (matrix.destroy, degrees.destroy, operator.close):
            cleanup.callback(close)
        if (bottom := lower_eigenvalue_bound(operator, "auto", 0.0)).lowest <= 0:
            raise InputError(
                "at s = 0 no bound holds: the network's weights differ so much that it all but falls apart"
            )
        ports, receivers = (replace(part, operator=operator) for part in task.grounding.columns)
        settings = replace(task.settings, shifts=[0], times=None, frequencies=None, pole=None, lowest="auto")
        yield Task(operator, ports, receivers, task.names, None, settings, [], each_port=True).above(bottom)
