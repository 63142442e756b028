"""φ(A)B itself, by a second pass of the recurrence."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dgemm

from blockquad.errors import InputError
from blockquad.krylov.kernels.base import Kernel
from blockquad.krylov.run import Run
from blockquad.krylov.task import Task
from blockquad.operators.grids.maxwell import Maxwell3D
from blockquad.operators.grids.ports import moment_of
from blockquad.parallel.collective import decided
from blockquad.parallel.memory import available_bytes, gigabytes
from blockquad.quadrature.coefficients import coefficients, solver_of
from blockquad.quadrature.queries import KINDS
from blockquad.quadrature.tridiagonal import Step, Tridiagonal
from blockquad.runtime import MPI
from blockquad.solvers.static import steady_fields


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


def fields_of(run: Run) -> np.ndarray:
    """k × rows × p, with the field of any current that has always flowed in a grounded source. Collective."""
    found, task = run.fields(), run.task
    if (steady := task.queries[0].steady) and isinstance(task.operator, Maxwell3D):
        for column, field in steady_fields(task.operator, task.ports.ports, run.rows):
            found[:, :, column] += steady * moment_of(task.ports.ports[column]) * field
    return found


def second_pass(run: Repeatable) -> np.ndarray:
    """Repeat a finished run and sum X = Σ Qᵢyᵢ on the way. Collective.

    The blocks must be the very ones that gave the y. After a resume on other ranks they are not, so the repeat stands
    in for the first pass and is repeated in turn.
    """
    first, query = run.tridiagonal, run.task.queries[0]

    def weights_of(tridiagonal: Tridiagonal) -> np.ndarray:
        return decided(run.comm, lambda: coefficients(solver_of(tridiagonal), query))

    weights = asked = weights_of(first)
    total = _summed(run, _blocks(run, len(first.steps)), weights)
    if not decided(run.comm, lambda: _agree(first, run.tridiagonal, weights)):
        del total
        for _ in _blocks(run, len(first.steps)):
            pass
        weights = weights_of(run.tridiagonal)
        total = _summed(run, _blocks(run, len(first.steps)), weights)
    same_start = decided(run.comm, lambda: _same(first.r0, run.tridiagonal.r0))
    _restore_first_block(run, total, _flat(asked if same_start else weights)[: len(run.tridiagonal.r0)])
    total /= np.sqrt(run.task.operator.row_masses(run.kernel.rows))[:, None]
    return total.view(weights.dtype).reshape(len(total), len(weights), first.ports).transpose(1, 0, 2)


def _blocks(run: Repeatable, count: int) -> Iterator[np.ndarray]:
    """The live columns of Q₁, Q₂, …, from a run that starts again."""
    run.start()
    block = run.kernel.block()
    for step in itertools.islice(run.steps(), count):
        yield block[:, : len(step.alpha)]
        block = run.kernel.block()


def _flat(weights: np.ndarray) -> np.ndarray:
    """One real column for each point, port and real or imaginary part."""
    points, order, ports = weights.shape
    return np.ascontiguousarray(weights.transpose(1, 0, 2)).reshape(order, points * ports).view(float)


def _summed(run: Repeatable, blocks: Iterable[np.ndarray], weights: np.ndarray) -> np.ndarray:
    flat, done = _flat(weights), 0
    total = np.zeros((len(run.kernel.rows), flat.shape[1]))
    for block in blocks:
        _add(total, block, flat[done : done + block.shape[1]])
        done += block.shape[1]
    return total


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
