"""φ(A)B itself, by a second pass of the recurrence. No basis is stored."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemm

from blockquad.collective import decided
from blockquad.errors import InputError
from blockquad.krylov.reduce import finished_run
from blockquad.krylov.run import Run
from blockquad.krylov.task import Task
from blockquad.memory import available_bytes, gigabytes
from blockquad.quadrature.coefficients import coefficients
from blockquad.quadrature.model import Model
from blockquad.quadrature.queries import Times
from blockquad.quadrature.tridiagonal import Tridiagonal


@dataclass(frozen=True)
class Fields:
    """This rank's rows of X, where BᵀX is the Gauss rule. X is about half as many digits accurate as that is."""

    model: Model
    rows: np.ndarray
    """Global row numbers, ascending."""
    values: np.ndarray
    """k × len(rows) × p: (A + sM)⁻¹B, or exp(−tM⁻¹A)M⁻¹B. At a Maxwell problem's frequencies or times, E."""


def fields(A: Any, B: Any, **keywords: Any) -> Fields:
    """Run `reduce`, which takes the same arguments, and give the fields too. Collective.

    Exactly one of `shifts`, `times` and `frequencies` must be given.
    """
    with finished_run(A, B, before=check_fields, **keywords) as run:
        return second_pass(run)


def check_fields(task: Task) -> None:
    """Refuse, before the run, fields that cannot be given. Collective."""
    if len(task.queries) != 1:
        raise InputError("fields need either shifts, or times, or frequencies")
    query = task.queries[0]
    if isinstance(query, Times) and query.medium and query.waveform == "off":
        raise InputError(
            'fields are not given for the waveform "off"; after a magnetic source they are minus those of "on"'
        )
    is_real = isinstance(query, Times) or not query.shifts().imag.any()
    need = (8 if is_real else 16) * task.operator.size * task.ports.count * len(query.points)
    if need > (room := available_bytes(task.operator.comm)):
        raise InputError(
            f"the fields need {gigabytes(need)}, and {gigabytes(room)} are free; ask for fewer {query.plural}"
        )


def second_pass(run: Run) -> Fields:
    """Repeat a finished run and sum X = Σ Qᵢyᵢ on the way. Collective.

    The blocks must be the very ones that gave T. After a resume on other ranks they are not, and then the repeat
    stands in for the first pass and is repeated in turn.
    """
    model, query = run.model(), run.task.queries[0]
    for _ in range(2):
        first = run.tridiagonal
        weights = decided(run.comm, partial(coefficients, first, query))
        points, order, ports = weights.shape
        flat = np.ascontiguousarray(weights.transpose(1, 0, 2)).reshape(order, points * ports).view(float)
        total = _summed(run, flat, len(first.steps))
        if decided(run.comm, partial(_agree, first, run.tridiagonal, weights)):
            _restore_first_block(run, total, flat[: len(first.r0)])
            total /= np.sqrt(run.task.operator.row_mass(run.kernel.rows))[:, None]
            values = total.view(weights.dtype).reshape(len(total), points, ports).transpose(1, 0, 2)
            return Fields(model, run.kernel.rows, values)
    raise RuntimeError("the recurrence does not repeat itself, so the fields cannot be summed; try fewer ranks")


def _summed(run: Run, weights: np.ndarray, count: int) -> np.ndarray:
    total = np.zeros((len(run.kernel.rows), weights.shape[1]))
    run.rewind()
    block, done = run.kernel.vectors(), 0
    for step in itertools.islice(run.steps(), count):
        _add(total, block, weights[done : done + len(step.alpha)])
        block, done = run.kernel.vectors(), done + len(step.alpha)
    return total


def _restore_first_block(run: Run, total: np.ndarray, weights: np.ndarray) -> None:
    """Later blocks lose their orthogonality to Q₁, and so spoil the best known part of X. Make that y₁ again."""
    run.rewind()
    found = run.comm.allreduce(run.kernel.block()[:, : len(weights)].T @ total)
    _add(total, run.kernel.vectors(), weights - found)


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
