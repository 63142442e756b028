"""One route from start to stop, as a job sees it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.status import Standing
from blockquad.krylov.task import Task
from blockquad.quadrature.reduction import Reduction

FINISHED = ("converged", "exact", "steps")
"""The ways to stop that leave nothing undone."""

ReadBlock = Callable[[str, np.ndarray], np.ndarray]
"""Gives these global rows of the block of that name in a checkpoint."""


@dataclass(frozen=True)
class Outlook:
    """How a run is going. Unknown numbers are inf."""

    steps: int
    relative_error: float
    steps_left: float
    stiff: bool = False
    """Whether theory puts the end past max_steps, and the run gives no sign of a gap that would save it."""


@dataclass(frozen=True)
class Outcome:
    stopped: str = "running"
    standing: Standing | None = None
    """Of all the points."""


class Supervisor:
    """Hears of every step, and may pause the run. This one does nothing."""

    def hear(self, outlook: Outlook) -> bool:
        """Called on rank 0 after each step. Returning true has `pause` called."""
        return False

    def pause(self) -> str | None:
        """Called on all ranks between two steps. Returns a reason to stop, if there is one."""
        return None

    def setting_up(self) -> AbstractContextManager[None]:
        """Entered on all ranks, between two steps, around a set-up that cannot be paused."""
        return nullcontext()


class Run(ABC):
    """Call `start` or `restore`, then `iterate`, and at last `close`. Every method is collective."""

    task: Task
    kernel_name: str
    solver: str | None = None
    """With a pole, "direct" or "iterative"."""
    poles: tuple[float, ...] = ()
    rows: np.ndarray
    """This rank's global rows of `blocks` and `fields`."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The steps so far. Not collective."""

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def restore(self, saved: Reduction, read_block: ReadBlock) -> None:
        """Go on from a checkpoint. One that this run cannot use leaves it at its start."""

    @abstractmethod
    def iterate(self, supervisor: Supervisor) -> Outcome:
        """Take steps until there is a reason to stop. It may be called again to go on."""

    @abstractmethod
    def reduction(self) -> Reduction:
        """Of the steps so far."""

    @abstractmethod
    def blocks(self) -> dict[str, tuple[int, Callable[[], np.ndarray]]]:
        """What a checkpoint must hold: by name, each block's width and what gives its local rows. Not collective."""

    @abstractmethod
    def fields(self) -> np.ndarray:
        """k × rows × p, at the points of the task's one query."""

    @abstractmethod
    def close(self) -> None: ...

    def columns(self) -> int:
        """Of all the `blocks`."""
        return sum(width for width, _ in self.blocks().values())

    def successor(self, task: Task) -> Run:
        """A run of the same route for other ports of the same operator. This one is closed, or hands on what it has."""
        raise NotImplementedError

    def bases(self) -> dict[int, list[PoleBasis]]:
        """Of a run with a pole, by group."""
        raise NotImplementedError

    def as_fields(self, block: np.ndarray) -> np.ndarray:
        """Vectors of those bases, by `rows` and in the user's units."""
        raise NotImplementedError

    def _limit(self) -> str | None:
        settings = self.task.settings
        if self.count >= (settings.steps or settings.max_steps):
            return "max_steps" if settings.steps is None else "steps"
        return None

    def _outcome(self, stop: str | None, standing: Standing) -> Outcome | None:
        """None if the run should go on. With no bound, no result is called exact."""
        if self.task.settings.steps is None and standing.is_final:
            stop = "rounding" if not standing.is_met else stop if stop == "exact" else "converged"
        elif stop == "exact" and not (standing.is_bounded and (standing.is_met or self.task.settings.steps)):
            stop = "rounding"
        return Outcome(stop, standing) if stop else None
