"""One reduction from start to stop: the kernel, the pole, the loop and the decisions between its steps."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from blockquad.collective import decided
from blockquad.errors import InputError, OutputError
from blockquad.krylov import lanczos, pole
from blockquad.krylov.cholesky import NotDefinite, TooLarge
from blockquad.krylov.factor import Factorisation
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.base import Kernel
from blockquad.krylov.kernels.choice import NOT_BUILT, make_kernel
from blockquad.krylov.kernels.pole import PoleKernel
from blockquad.krylov.receivers import Receivers
from blockquad.krylov.stopping import Monitor, Standing, expected_steps
from blockquad.krylov.task import Task
from blockquad.memory import peak_bytes
from blockquad.operators.noise import normal
from blockquad.quadrature.model import Model
from blockquad.quadrature.tridiagonal import EPS, ROUNDING, Step, Tridiagonal

log = logging.getLogger("blockquad")


class Supervisor:
    """Hears of every step, and may pause the run. This one does nothing."""

    def progress(self, steps: int, relative_error: float, steps_left: float) -> bool:
        """Called on rank 0 after each step. Returning true has `pause` called. Unknown numbers are inf."""
        return False

    def pause(self, run: Run) -> str | None:
        """Called on all ranks between two steps. Returns a reason to stop, if there is one."""
        return None


@dataclass(frozen=True)
class _Verdict:
    confirm: bool
    switch: bool
    pause: bool


class Run:
    """A context manager. Call `start` or `restore`, then `iterate`, then `model`. Every method is collective."""

    kernel: Kernel
    tridiagonal: Tridiagonal

    def __init__(self, task: Task) -> None:
        self.task, self.comm = task, task.operator.comm
        self.seconds = {"assemble": task.seconds, "iterate": 0.0}
        self.notes = list(task.notes)
        self.stopped = "running"
        self.standing: Standing | None = None
        """Of all the points, once the run has stopped."""
        self._factorisation: Factorisation | None = None
        self._may_switch = task.settings.pole is None and task.settings.steps is None and bool(task.operator.nonzeros)
        self._resources = ExitStack()

    def __enter__(self) -> Run:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Any other exception may be one rank's alone, and a collective destructor would then hang.
        if kind is None or issubclass(kind, InputError | OutputError) or self.comm.size == 1:
            self._resources.close()

    def start(self) -> None:
        task, began = self.task, time.perf_counter()
        if (required := pole.required_pole(task.operator, task.queries, task.settings)) is not None:
            self._equip(required)
        elif not (
            pole.contrast_needs_pole(task.operator, task.queries, task.settings)
            and self._switch("the contrast in conductivity makes the problem stiff")
        ):
            self._equip(None)
        self.seconds["assemble"] += time.perf_counter() - began
        self.rewind()

    def rewind(self) -> None:
        """Go back to the first step, with the same kernel."""
        task, began = self.task, time.perf_counter()
        block = task.ports.block(self.kernel.rows, spare=task.settings.enrich)
        for column in range(task.settings.enrich):
            block[:, task.ports.count + column] = normal(self.kernel.rows, column, task.settings.seed)
        r0 = lanczos.begin(self.kernel, block, self.comm)
        factorisation = self._factorisation
        norm, at = (task.operator.norm() or 1e-100, None) if factorisation is None else (1.0, factorisation.pole)
        norms, noise = self._receivers.measure(factorisation)
        rounding = ROUNDING + EPS * task.operator.longest_row / 4  # The roundings of like terms all go one way.
        self.tridiagonal = Tridiagonal(r0, task.ports.count, task.operator.size, norm, norms, at, [], noise, rounding)
        self.seconds["assemble"] += time.perf_counter() - began

    def restore(self, model: Model, read_block: Callable[[str, np.ndarray], np.ndarray]) -> None:
        """Go on from a model and its live blocks. `read_block` gives global rows of the "previous" or "current" one."""
        saved, asked, began = model._tridiagonal, self.task.settings.pole, time.perf_counter()
        if asked not in (None, saved.pole or "none", saved.pole and "auto"):
            raise InputError(f"the checkpoint has the pole {saved.pole or 'none'}, so it cannot go on with {asked}")
        self._equip(saved.pole)
        for name in ("previous", "current"):
            self.kernel.start(read_block(name, self.kernel.rows))
            self.kernel.advance(np.eye(self.task.width))
        self.tridiagonal = replace(saved, steps=list(saved.steps))
        self.seconds["assemble"] += time.perf_counter() - began
        self.seconds["iterate"] = model.info["seconds"]["iterate"]

    def steps(self) -> Iterator[Step]:
        """The bare recurrence, with no test for stopping."""
        return lanczos.recur(self.kernel, self.tridiagonal, self._receivers.listen, self.comm)

    def iterate(self, supervisor: Supervisor | None = None) -> None:
        """Take steps until there is a reason to stop, which is then in `stopped`."""
        while stiff := self._iterate(supervisor or Supervisor()):
            began = time.perf_counter()
            switched = self._switch(stiff)
            self.seconds["assemble"] += time.perf_counter() - began
            if switched:
                self.rewind()

    def model(self) -> Model:
        """Rank 0's model of the steps so far, on every rank."""
        task, peak = self.task, peak_bytes(self.comm)
        info: dict[str, Any] = task.facts() | {
            "ranks": self.comm.size,
            "kernel": self.kernel.name,
            "pole": self.tridiagonal.pole,
            "converged": self.standing is not None and bool((self.standing.shortfall <= 1).all()),
            "stopped": self.stopped,
            "seconds": dict(self.seconds),
            "peak_memory_bytes": peak,
            "notes": list(self.notes),
        }
        if not task.queries:
            info["converged"] = self.tridiagonal.exact
        tridiagonal = replace(self.tridiagonal, steps=list(self.tridiagonal.steps))
        return self.comm.bcast(Model(tridiagonal, task.names, info, task.medium))

    def note(self, text: str) -> None:
        self.notes.append(text)
        if self.comm.rank == 0:
            log.warning(text)

    def _iterate(self, supervisor: Supervisor) -> str | None:
        """Returns None once stopped, or why a pole would do better."""
        task, settings, tridiagonal = self.task, self.task.settings, self.tridiagonal
        monitor, steps = Monitor(tridiagonal, task.queries, settings, self.comm), self.steps()
        expected = expected_steps(task.queries, tridiagonal.norm, settings, receivers=task.receivers.count > 0)
        limit, clock = settings.steps or settings.max_steps, time.perf_counter()
        while True:
            verdict = decided(self.comm, partial(self._verdict, monitor, supervisor, expected))
            stop = "exact" if tridiagonal.exact else None
            if stop is None and len(tridiagonal.steps) >= limit:
                stop = "max_steps" if settings.steps is None else "steps"
            if stop is None and (verdict.pause or verdict.switch):
                self.seconds["iterate"] += time.perf_counter() - clock
                stop, clock = supervisor.pause(self), time.perf_counter()
            standing = monitor.confirm() if stop or verdict.confirm else None
            self.seconds["iterate"] += time.perf_counter() - clock
            clock = time.perf_counter()
            if standing is not None and (stop or (standing.to_go <= 1).all()):
                return self._stop(stop, standing)
            if verdict.switch:
                return f"without a pole the run is heading past max_steps = {limit:,} (about {expected:,.0f} steps)"
            next(steps)

    def _verdict(self, monitor: Monitor, supervisor: Supervisor, expected: float) -> _Verdict:
        steps, settings = len(self.tridiagonal.steps), self.task.settings
        if steps == 0:
            return _Verdict(False, False, False)
        done, left = monitor.look(), monitor.steps_left()
        may_switch = self._may_switch and not done and monitor.watched_for >= pole.PATIENCE
        switch = may_switch and pole.heading_past_limit(steps, left, expected, settings)
        if settings.steps is not None:
            done, left = False, settings.steps - steps
        elif self.tridiagonal.pole is None:
            left = min(left, max(expected - steps, steps / 4), settings.max_steps - steps)
        error = monitor.standing.relative_error
        return _Verdict(done, switch, supervisor.progress(steps, error.max() if len(error) else np.inf, left))

    def _stop(self, reason: str | None, standing: Standing) -> str | None:
        missed = standing.shortfall > 1
        if self.task.settings.steps is None and (standing.to_go <= 1).all():
            if self._may_switch and missed.any() and np.isinf(standing.relative_error).all():
                return "without a pole the spectrum is too wide for any bound"
            reason = "rounding" if missed.any() else "exact" if reason == "exact" else "converged"
        self.stopped, self.standing = reason or "rounding", standing
        return None

    def _switch(self, cause: str) -> bool:
        at, self._may_switch = pole.best_pole(self.task.operator, self.task.queries), False
        try:
            self._equip(at)
        except (TooLarge, NotDefinite) as refusal:
            self.note(f"{cause}, but it must go on without a pole: {refusal}")
            return False
        self.note(f'{cause}, so it uses the pole {at:.4g}; pole = "none" forbids that')
        return True

    def _equip(self, at: float | None) -> None:
        """Replace the kernel. The old one stays if the factorisation is refused."""
        task = self.task
        factorisation = None if at is None else Factorisation(task.operator, at)
        self._resources.close()
        if factorisation is None:
            self.kernel = make_kernel(task.settings.kernel, task.operator, task.width)
            if task.settings.kernel == "auto" and not self.comm.allreduce(native.available(), min):
                self.note(f"{NOT_BUILT}, so this run uses the slower kernel petsc")
        else:
            self._resources.callback(factorisation.close)
            self.kernel, self._may_switch = PoleKernel(factorisation, task.width), False
        self._resources.callback(self.kernel.close)
        self._factorisation, self._receivers = factorisation, Receivers(task.receivers, self.kernel.rows)
