"""The fields X = φ(A)B of polynomial Lanczos. No basis was kept, so the recurrence is run a second time.

X = Σ Qᵢyᵢ, where y = φ(T)E₁R₀ are the coordinates of X in the Lanczos basis.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dgemm

from blockquad.errors import InputError
from blockquad.krylov.run import Controller, StepReport
from blockquad.krylov.stop_reason import StopReason
from blockquad.krylov.task import Task
from blockquad.operators.kernel import Kernel, KernelState
from blockquad.parallel.collective import on_root
from blockquad.quadrature.coordinates import resolvent_coordinates
from blockquad.quadrature.tridiagonal import Step, Tridiagonal
from blockquad.runtime import MPI

MOST_PASSES = 3
"""Every pass but a restored one is deterministic, so the third at the latest agrees with the one before it."""
SAME_R0 = 1e-10
SAME_T = 1e-11
"""The relative differences up to which two passes count as the same."""


class Repeatable(Protocol):
    """The part of a `PolynomialRun` that a second pass uses."""

    task: Task
    comm: MPI.Comm
    kernel: Kernel
    tridiagonal: Tridiagonal

    def start(self) -> None: ...

    def recurrence(self) -> Iterator[Step]: ...


class SecondPass:
    """Repeats a finished run, and sums X on the way. Methods are collective unless they say otherwise.

    The blocks Qᵢ must be the very ones that gave y, to the last bit. After a resume they are not. The T of the repeat
    then becomes the reference, and is repeated in turn.
    """

    def __init__(self, run: Repeatable) -> None:
        self.run = run
        self.task = run.task
        self.size = run.task.operator.size
        self.steps = 0
        """The steps that this object has taken, over all its passes."""
        self.reference = run.tridiagonal
        """The T that the present pass should reproduce."""
        self._coordinates = self._coordinates_from(self.reference)
        self._original_r0 = self.reference.r0
        self._original_coordinates = self._coordinates
        self.total = self._start_pass()
        """This rank's rows of the sum so far, with the columns of `_as_real_columns`."""

    def restore(self, reference: Tridiagonal, repeat: Tridiagonal, total: np.ndarray, state: KernelState) -> None:
        """Go on with a pass that was paused after the steps of `repeat`."""
        self.reference = reference
        self._coordinates = self._coordinates_from(reference)
        self.total = total
        self.run.tridiagonal = repeat
        self.run.kernel.restore(state)

    def iterate(self, controller: Controller) -> StopReason | None:
        """Go to the end and return None, unless the controller gives a reason to stop."""
        run = self.run
        for _ in range(MOST_PASSES):
            if (reason := self._finish_pass(controller)) is not None:
                return reason
            if on_root(run.comm, lambda: _agree(self.reference, run.tridiagonal, self._coordinates)):
                return None
            self.reference = run.tridiagonal
            self._coordinates = self._coordinates_from(self.reference)
            self.total = self._start_pass()
        raise InputError("fields need products with A that repeat to the last bit, or else a pole")

    def fields(self) -> np.ndarray:
        """X, as points × rows × ports. Call it once, after `iterate`."""
        run = self.run
        has_original_r0 = on_root(run.comm, lambda: _are_close(self._original_r0, run.tridiagonal.r0))
        self._reset_first_block(self._original_coordinates if has_original_r0 else self._coordinates)
        self.total /= np.sqrt(self.task.operator.row_masses(run.kernel.rows))[:, None]
        points, _, ports = self._coordinates.shape
        by_rows = self.total.view(self._coordinates.dtype).reshape(len(self.total), points, ports)
        return by_rows.transpose(1, 0, 2)

    def saved_columns(self) -> int:
        """The total width of what a pause must save. Not collective."""
        return self.total.shape[1] + 2 * self.task.width

    def _coordinates_from(self, tridiagonal: Tridiagonal) -> np.ndarray:
        """y, as points × order × ports."""
        query = self.task.queries[0]
        return on_root(self.run.comm, lambda: query.field_coordinates(resolvent_coordinates(tridiagonal)))

    def _start_pass(self) -> np.ndarray:
        """Send the run back to its first step, and return an empty sum."""
        self.run.start()
        return np.zeros((len(self.run.kernel.rows), _as_real_columns(self._coordinates).shape[1]))

    def _finish_pass(self, controller: Controller) -> StopReason | None:
        run = self.run
        coordinates = _as_real_columns(self._coordinates)
        recurrence = run.recurrence()
        first = sum(len(step.alpha) for step in run.tridiagonal.steps)
        while len(run.tridiagonal.steps) < len(self.reference.steps) and not run.tridiagonal.exact:
            block = run.kernel.block()
            width = len(next(recurrence).alpha)
            _add_product(self.total, block, coordinates[first : first + width])
            first += width
            self.steps += 1
            report = StepReport(self.steps, np.inf, len(self.reference.steps) - len(run.tridiagonal.steps))
            wants_pause = on_root(run.comm, partial(controller.on_step, report))
            if wants_pause and (reason := controller.pause()) is not None:
                return reason
        return None

    def _reset_first_block(self, coordinates: np.ndarray) -> None:
        """Make Q₁ᵀX equal y₁ again. Later blocks lose their orthogonality to Q₁, and so spoil that best known part."""
        run = self.run
        wanted = _as_real_columns(coordinates)[: len(run.tridiagonal.r0)]
        run.start()
        block = run.kernel.block()
        present = run.comm.allreduce(block[:, : len(wanted)].T @ self.total)
        _add_product(self.total, block, wanted - present)


def _as_real_columns(coordinates: np.ndarray) -> np.ndarray:
    """With one column for each point, port and real or imaginary part."""
    points, order, ports = coordinates.shape
    return np.ascontiguousarray(coordinates.transpose(1, 0, 2)).reshape(order, points * ports).view(float)


def _add_product(total: np.ndarray, block: np.ndarray, weights: np.ndarray) -> None:
    """total += block·weights, with no temporary of its size."""
    if total.size and len(weights):
        dgemm(1.0, weights.T, block[:, : len(weights)].T, beta=1.0, c=total.T, overwrite_c=True)


def _are_close(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and bool((np.abs(one - other) <= SAME_R0 * np.linalg.norm(one, axis=0)).all())


def _agree(first: Tridiagonal, second: Tridiagonal, coordinates: np.ndarray) -> bool:
    """Whether the two differ only where the coordinates have died away."""
    if [len(step.alpha) for step in first.steps] != [len(step.alpha) for step in second.steps]:
        return False
    change = first.matrix() - second.matrix()
    return all(np.linalg.norm(change @ y) <= SAME_T * first.norm * np.linalg.norm(y) for y in coordinates)
