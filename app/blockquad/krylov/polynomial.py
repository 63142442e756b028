"""The route without a pole: a kernel, the loop, and the decisions between its steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from blockquad.krylov import lanczos
from blockquad.krylov.fields import SecondPass
from blockquad.krylov.kernels.choice import make_kernel
from blockquad.krylov.polynomial_checks import Monitor
from blockquad.krylov.receivers import Receivers
from blockquad.krylov.run import Outcome, ReadBlock, Run, Supervisor
from blockquad.krylov.task import Task
from blockquad.operators.kernel import Frozen
from blockquad.operators.random_rows import normal
from blockquad.parallel.collective import on_root
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.tridiagonal import EPS, ROUNDING, Step, Tridiagonal


class PolynomialRun(Run):
    tridiagonal: Tridiagonal

    def __init__(self, task: Task) -> None:
        self.task, self.comm = task, task.operator.comm
        self.kernel = make_kernel(task.settings.kernel, task.operator, task.width)
        self.kernel_name, self.rows = self.kernel.name, self.kernel.rows
        self._receivers = Receivers(task.receivers, self.rows)

    @property
    def count(self) -> int:
        return len(self.tridiagonal.steps)

    def start(self) -> None:
        """Go to the first step, or back to it."""
        task, operator = self.task, self.task.operator
        block = task.ports.block(self.rows, spare=task.settings.enrich)
        for column in range(task.settings.enrich):
            block[:, task.ports.count + column] = normal(self.rows, column, task.settings.seed)
        r0, norms = lanczos.begin(self.kernel, block, self.comm), self._receivers.lengths()
        self.tridiagonal = Tridiagonal(
            r0,
            task.ports.count,
            operator.size,
            operator.norm() or 1e-100,
            norms,
            rounding=self._rounding(),
            lowest=task.bottom.lowest,
        )

    def restore(self, saved: Reduction, read_block: ReadBlock) -> None:
        assert isinstance(saved, LanczosReduction)
        self.kernel.thaw(Frozen(read_block("current", self.rows), read_block("previous", self.rows)))
        self.tridiagonal = replace(
            saved.tridiagonal,
            steps=list(saved.tridiagonal.steps),
            lowest=self.task.bottom.lowest,
            rounding=max(saved.tridiagonal.rounding, self._rounding()),
        )

    def steps(self) -> Iterator[Step]:
        """The bare recurrence, with no test for stopping."""
        return lanczos.recur(self.kernel, self.tridiagonal, self._receivers.listen, self.comm)

    def iterate(self, supervisor: Supervisor) -> Outcome:
        monitor, steps = Monitor(self.tridiagonal, self.task), self.steps()
        while True:
            done, pause = on_root(self.comm, partial(self._verdict, monitor, supervisor))
            stop = "exact" if self.tridiagonal.exact else self._limit() or (supervisor.pause() if pause else None)
            if (stop or done) and (outcome := self._outcome(stop, monitor.confirm())):
                return outcome
            next(steps)

    def reduction(self) -> LanczosReduction:
        return LanczosReduction(replace(self.tridiagonal, steps=list(self.tridiagonal.steps)), medium=self.task.medium)

    def blocks(self) -> dict[str, tuple[int, Callable[[], np.ndarray]]]:
        names = ("previous", "current")
        return {name: (self.task.width, partial(self.kernel.block, previous=name == "previous")) for name in names}

    def fields(self) -> np.ndarray:
        work = SecondPass(self)
        work.iterate(Supervisor())
        return work.result()

    def close(self) -> None:
        self.kernel.close()

    def successor(self, task: Task) -> PolynomialRun:
        self.close()
        return PolynomialRun(task)

    def _rounding(self) -> float:
        return ROUNDING + EPS * self.task.operator.longest_row / 4  # The roundings of like terms all go one way.

    def _verdict(self, monitor: Monitor, supervisor: Supervisor) -> tuple[bool, bool]:
        """Whether the watched points are done, and whether to pause."""
        if not self.tridiagonal.steps:
            return False, False
        done = monitor.look() and self.task.settings.steps is None
        return done, supervisor.hear(monitor.outlook())
