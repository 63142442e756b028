"""Polynomial block Lanczos as a run: a kernel, the recurrence of lanczos.py, and a monitor between its steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from blockquad.krylov import lanczos
from blockquad.krylov.kernels.choice import make_kernel
from blockquad.krylov.monitor import Monitor, outcome_of
from blockquad.krylov.polynomial_checks import PolynomialChecks
from blockquad.krylov.receivers import Receivers
from blockquad.krylov.run import Controller, Outcome, ReadBlock, Run, SavedBlock
from blockquad.krylov.second_pass import SecondPass
from blockquad.krylov.task import Task
from blockquad.operators.kernel import KernelState
from blockquad.operators.random_rows import normal
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.tridiagonal import EPS, ROUNDING, Step, Tridiagonal

LEAST_NORM = 1e-100
"""Stands for the norm of a zero matrix, so that nothing is divided by zero."""


class PolynomialRun(Run):
    """It holds three blocks and T, and no basis."""

    def __init__(self, task: Task) -> None:
        operator = task.operator
        self.task = task
        self.comm = operator.comm
        self.kernel = make_kernel(task.settings.kernel, operator, task.width)
        self.kernel_name = self.kernel.name
        self._receivers = Receivers(task.receivers, self.kernel.rows)
        self.tridiagonal = Tridiagonal(
            r0=np.zeros((0, task.width)),
            ports=task.ports.count,
            size=operator.size,
            norm=operator.norm() or LEAST_NORM,
            receiver_norms=self._receivers.lengths(),
            rounding=ROUNDING + EPS * operator.longest_row / 4,  # In a long row the roundings may all go one way.
            lowest=task.lower_bound.lowest,
        )
        """T so far. It has no R₀ until `start` or `restore`."""

    @property
    def rows(self) -> np.ndarray:
        return self.kernel.rows

    @property
    def steps(self) -> int:
        return len(self.tridiagonal.steps)

    def start(self) -> None:
        """Go to the first step, or back to it."""
        ports = self.task.ports
        settings = self.task.settings
        block = ports.block(self.rows, spare=settings.enrich)
        for column in range(settings.enrich):
            block[:, ports.count + column] = normal(self.rows, column, settings.seed)
        r0 = lanczos.begin(self.kernel, block, self.comm)
        self.tridiagonal = replace(self.tridiagonal, r0=r0, steps=[])

    def restore(self, saved: Reduction, read_block: ReadBlock) -> None:
        assert isinstance(saved, LanczosReduction)
        self.kernel.restore(KernelState(read_block("current", self.rows), read_block("previous", self.rows)))
        self.tridiagonal = replace(
            saved.tridiagonal,
            steps=list(saved.tridiagonal.steps),
            lowest=self.tridiagonal.lowest,
            rounding=max(saved.tridiagonal.rounding, self.tridiagonal.rounding),
        )

    def recurrence(self) -> Iterator[Step]:
        """Takes a step each time that it is advanced, with no test for stopping."""
        return lanczos.recur(self.kernel, self.tridiagonal, self._receivers.project, self.comm)

    def iterate(self, controller: Controller) -> Outcome:
        monitor = Monitor(PolynomialChecks(self.tridiagonal, self.task), self.task, controller)
        recurrence = self.recurrence()
        while (verdict := monitor.verdict()) is None:
            next(recurrence)
        return outcome_of(verdict, self.task.settings)

    def reduction(self) -> LanczosReduction:
        return LanczosReduction(replace(self.tridiagonal, steps=list(self.tridiagonal.steps)))

    def saved_blocks(self) -> dict[str, SavedBlock]:
        return {
            "previous": SavedBlock(self.task.width, partial(self.kernel.block, previous=True)),
            "current": SavedBlock(self.task.width, self.kernel.block),
        }

    def fields(self) -> np.ndarray:
        second_pass = SecondPass(self)
        second_pass.iterate(Controller())
        return second_pass.fields()

    def close(self) -> None:
        self.kernel.close()

    def successor(self, task: Task) -> PolynomialRun:
        self.close()
        return PolynomialRun(task)
