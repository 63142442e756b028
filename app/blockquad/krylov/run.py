"""One route from start to stop: its kernel, the loop, and the decisions between its steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blockquad.krylov import lanczos
from blockquad.krylov.kernels.base import Kernel
from blockquad.krylov.kernels.choice import make_kernel
from blockquad.krylov.kernels.pole import PoleKernel
from blockquad.krylov.receivers import Receivers
from blockquad.krylov.stopping import Monitor, Outlook, Standing
from blockquad.krylov.task import Task
from blockquad.operators.noise import normal
from blockquad.parallel.collective import decided
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.tridiagonal import EPS, ROUNDING, Step, Tridiagonal
from blockquad.solvers.factor import Factorisation


class Supervisor:
    """Hears of every step, and may pause the run. This one does nothing."""

    def hear(self, outlook: Outlook) -> bool:
        """Called on rank 0 after each step. Returning true has `pause` called."""
        return False

    def pause(self) -> str | None:
        """Called on all ranks between two steps. Returns a reason to stop, if there is one."""
        return None


@dataclass(frozen=True)
class Outcome:
    stopped: str = "running"
    standing: Standing | None = None
    """Of all the points."""


class Run:
    """Call `start` or `restore`, then `iterate`, and at last `close`. Every method is collective."""

    tridiagonal: Tridiagonal

    def __init__(self, task: Task, pole: float | None) -> None:
        self.task, self.comm, self._resources = task, task.operator.comm, ExitStack()
        self._factorisation = None if pole is None else Factorisation(task.operator, pole)
        if self._factorisation is None:
            self.kernel: Kernel = make_kernel(task.settings.kernel, task.operator, task.width)
        else:
            self._resources.callback(self._factorisation.close)
            self.kernel = PoleKernel(self._factorisation, task.width)
        self._resources.callback(self.kernel.close)
        self._receivers = Receivers(task.receivers, self.kernel.rows)

    def start(self) -> None:
        """Go to the first step, or back to it."""
        task, factorisation = self.task, self._factorisation
        block = task.ports.block(self.kernel.rows, spare=task.settings.enrich)
        for column in range(task.settings.enrich):
            block[:, task.ports.count + column] = normal(self.kernel.rows, column, task.settings.seed)
        r0 = lanczos.begin(self.kernel, block, self.comm)
        norm, at = (task.operator.norm() or 1e-100, None) if factorisation is None else (1.0, factorisation.pole)
        norms, noise = self._receivers.measure(factorisation)
        rounding = ROUNDING + EPS * task.operator.longest_row / 4  # The roundings of like terms all go one way.
        self.tridiagonal = Tridiagonal(r0, task.ports.count, task.operator.size, norm, norms, at, [], noise, rounding)

    def restore(self, saved: Reduction, read_block: Callable[[str, np.ndarray], np.ndarray]) -> None:
        """Go on from a checkpoint. `read_block` gives global rows of its "previous" or "current" block."""
        for name in ("previous", "current"):
            self.kernel.start(read_block(name, self.kernel.rows))
            self.kernel.advance(np.eye(self.task.width))
        self.tridiagonal = replace(saved.tridiagonal, steps=list(saved.tridiagonal.steps))

    def steps(self) -> Iterator[Step]:
        """The bare recurrence, with no test for stopping."""
        return lanczos.recur(self.kernel, self.tridiagonal, self._receivers.listen, self.comm)

    def iterate(self, supervisor: Supervisor) -> Outcome:
        """Take steps until there is a reason to stop. It may be called again to go on."""
        settings, tridiagonal, steps = self.task.settings, self.tridiagonal, self.steps()
        monitor = Monitor(tridiagonal, self.task.queries, settings, self.comm)
        while True:
            done, pause = decided(self.comm, partial(self._verdict, monitor, supervisor))
            stop = "exact" if tridiagonal.exact else None
            if stop is None and len(tridiagonal.steps) >= (settings.steps or settings.max_steps):
                stop = "max_steps" if settings.steps is None else "steps"
            if stop is None and pause:
                stop = supervisor.pause()
            if stop or done:
                standing = monitor.confirm()
                if settings.steps is None and standing.is_final:
                    return Outcome(
                        "rounding" if not standing.is_met else stop if stop == "exact" else "converged", standing
                    )
                if stop:
                    return Outcome(stop, standing)
            next(steps)

    def reduction(self) -> Reduction:
        """Of the steps so far."""
        return Reduction(replace(self.tridiagonal, steps=list(self.tridiagonal.steps)), self.task.medium)

    def close(self) -> None:
        self._resources.close()

    def _verdict(self, monitor: Monitor, supervisor: Supervisor) -> tuple[bool, bool]:
        """Whether the watched points are done, and whether to pause."""
        if not self.tridiagonal.steps:
            return False, False
        done = monitor.look() and self.task.settings.steps is None
        return done, supervisor.hear(monitor.outlook())
