"""φ(A)B itself, by a second pass of the recurrence."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dgemm

from blockquad.em.discretisation.dc import dc_electric_fields
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.survey.ports import moment_of
from blockquad.errors import InputError
from blockquad.krylov.run import Outlook, Run, Supervisor
from blockquad.krylov.task import Task
from blockquad.operators.kernel import Frozen, Kernel
from blockquad.parallel.collective import on_root
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.quadrature.coefficients import coefficients, solver_of
from blockquad.quadrature.queries import KINDS
from blockquad.quadrature.tridiagonal import Step, Tridiagonal
from blockquad.runtime import MPI


class Repeatable(Protocol):
    """A plain run."""

    task: Task
    comm: MPI.Comm
    kernel: Kernel
    tridiagonal: Tridiagonal

    def start(self) -> None: ...

    def steps(self) -> Iterator[Step]: ...


def check_fields(task: Task) -> None:
    """Refuse, before the run, fields that cannot be given. Collective."""
    if sum(len(task.settings.points(kind)) for kind in KINDS) != sum(len(query.points) for query in task.queries):
        raise InputError(
            "fields are not given at t = 0, nor before the current changes, nor at s = 0 or f = 0 where A is singular"
        )
    if task.groups:
        raise InputError('fields need all the ports in one block, so couplings must be "all"')
    if len(task.queries) != 1:
        raise InputError("fields need either shifts, or times, or frequencies")
    query = task.queries[0]
    is_real = query.is_transient or not query.shifts().imag.any()
    need = (8 if is_real else 16) * task.operator.size * task.ports.count * len(query.points)
    if need > (room := available_bytes(task.operator.comm)):
        raise InputError(
            f"the fields need {gigabytes(need)}, and {gigabytes(room)} are free; ask for fewer {query.plural}"
        )


def steady_part(run: Run) -> dict[int, np.ndarray]:
    """By column, the field of any current that has always flowed in a grounded source. Collective."""
    task, ports = run.task, run.task.ports.ports
    if not ((steady := task.queries[0].steady) and isinstance(task.operator, Maxwell3D)):
        return {}
    return {
        at: steady * moment_of(ports[at]) * field for at, field in dc_electric_fields(task.operator, ports, run.rows)
    }


def with_steady(fields: np.ndarray, steady: dict[int, np.ndarray]) -> np.ndarray:
    for column, field in steady.items():
        fields[:, :, column] += field
    return fields


class SecondPass:
    """Repeats a finished run, and sums X = Σ Qᵢyᵢ on the way. Every method but `columns` is collective.

    The blocks must be the very ones that gave the y. After a resume they are not, so the repeat becomes the
    `reference` and is repeated in turn.
    """

    def __init__(self, run: Repeatable) -> None:
        self.run, self.task, self._first = run, run.task, run.tridiagonal
        self.count = 0
        """The steps that this object has taken."""
        self._refer_to(run.tridiagonal)
        self._asked = self._weights
        self._begin()

    def restore(self, reference: Tridiagonal, repeat: Tridiagonal, total: np.ndarray, frozen: Frozen) -> None:
        self._refer_to(reference)
        self.run.tridiagonal, self.total = repeat, total
        self.run.kernel.thaw(frozen)

    def iterate(self, supervisor: Supervisor) -> str | None:
        """To the end, unless the supervisor gives a reason to stop."""
        run = self.run
        # Each repeat but a restored one is deterministic, so the third at the latest agrees with the one before it.
        for _ in range(3):
            if stop := self._repeat(supervisor):
                return stop
            if on_root(run.comm, lambda: _agree(self.reference, run.tridiagonal, self._weights)):
                return None
            self._refer_to(run.tridiagonal)
            self._begin()
        raise InputError("fields need products with A that repeat to the last bit, or else a pole")

    def result(self) -> np.ndarray:
        """k × rows × p."""
        run, total, weights = self.run, self.total, self._weights
        same_start = on_root(run.comm, lambda: _same(self._first.r0, run.tridiagonal.r0))
        _restore_first_block(run, total, _flat(self._asked if same_start else weights)[: len(run.tridiagonal.r0)])
        total /= np.sqrt(run.task.operator.row_masses(run.kernel.rows))[:, None]
        return total.view(weights.dtype).reshape(len(total), len(weights), self._first.ports).transpose(1, 0, 2)

    def columns(self) -> int:
        """Of all that a pause must save."""
        return self.total.shape[1] + 2 * self.task.width

    def _refer_to(self, reference: Tridiagonal) -> None:
        self.reference = reference
        self._weights = on_root(self.run.comm, lambda: coefficients(solver_of(reference), self.task.queries[0]))

    def _begin(self) -> None:
        self.run.start()
        self.total = np.zeros((len(self.run.kernel.rows), _flat(self._weights).shape[1]))

    def _repeat(self, supervisor: Supervisor) -> str | None:
        run, flat, steps = self.run, _flat(self._weights), self.run.steps()
        done = sum(len(step.alpha) for step in run.tridiagonal.steps)
        while (left := len(self.reference.steps) - len(run.tridiagonal.steps)) and not run.tridiagonal.exact:
            block, live = run.kernel.block(), len(next(steps).alpha)
            _add(self.total, block, flat[done : done + live])
            done, self.count = done + live, self.count + 1
            pauses = on_root(run.comm, partial(supervisor.hear, Outlook(self.count, np.inf, left - 1)))
            if pauses and (stop := supervisor.pause()):
                return stop
        return None


def _flat(weights: np.ndarray) -> np.ndarray:
    """One real column for each point, port and real or imaginary part."""
    points, order, ports = weights.shape
    return np.ascontiguousarray(weights.transpose(1, 0, 2)).reshape(order, points * ports).view(float)


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and bool((np.abs(one - other) <= 1e-10 * np.linalg.norm(one, axis=0)).all())


def _restore_first_block(run: Repeatable, total: np.ndarray, weights: np.ndarray) -> None:
    """Later blocks lose their orthogonality to Q₁, and so spoil the best known part of X. Make that y₁ again."""
    run.start()
    found = run.comm.allreduce(run.kernel.block()[:, : len(weights)].T @ total)
    _add(total, run.kernel.block(), weights - found)


def _add(total: np.ndarray, block: np.ndarray, weights: np.ndarray) -> None:
    """total += block·weights, with no temporary of its size."""
    if total.size and len(weights):
        dgemm(1.0, weights.T, block[:, : len(weights)].T, beta=1.0, c=total.T, overwrite_c=True)


def _agree(first: Tridiagonal, second: Tridiagonal, weights: np.ndarray) -> bool:
    """Whether the two differ only where the weights have died away."""
    if [len(step.alpha) for step in first.steps] != [len(step.alpha) for step in second.steps]:
        return False
    change = first.matrix() - second.matrix()
    return all(np.linalg.norm(change @ y) <= 1e-11 * first.norm * np.linalg.norm(y) for y in weights)
