"""What a job sees of a Lanczos run, whatever its method; and what the run sees of the job."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.status import ConvergenceStatus
from blockquad.krylov.stop_reason import StopReason
from blockquad.krylov.task import Task
from blockquad.quadrature.reduction import Reduction

ReadBlock = Callable[[str, np.ndarray], np.ndarray]
"""Takes the name of a block in a checkpoint and some global rows, and gives those rows of it."""


class SavedBlock(NamedTuple):
    """A distributed block that a checkpoint must hold."""

    width: int
    local_rows: Callable[[], np.ndarray]
    """Gives this rank's rows. It may copy them, so it is called only when they are written."""


@dataclass(frozen=True)
class StepReport:
    """How a run is going. A number that is unknown is inf."""

    steps: int
    relative_error: float
    steps_left: float
    is_stiff: bool = False
    """Whether theory puts the end past max_steps, and the run shows no gap in the spectrum that would save it."""


@dataclass(frozen=True)
class Outcome:
    reason: StopReason
    status: ConvergenceStatus
    """Of all the points."""


class Controller:
    """Is told of every step, and may pause or stop the run. This base class does nothing."""

    def on_step(self, report: StepReport) -> bool:
        """Called on rank 0 after each step. Returns whether `pause` should be called."""
        return False

    def pause(self) -> StopReason | None:
        """Called on all ranks between two steps. Returns a reason to stop, if there is one."""
        return None

    def setting_up(self) -> AbstractContextManager[None]:
        """Entered on all ranks around a set-up that cannot be paused, such as a factorisation."""
        return nullcontext()


class Run(ABC):
    """Call `start` or `restore`, then `iterate`, and at last `close`. Methods are collective; properties are not."""

    task: Task
    kernel_name: str
    solver: str | None = None
    """For shift-and-invert, "direct" or "iterative"."""
    poles: tuple[float, ...] = ()
    """The shifts s₀ of shift-and-invert, measured from the lower eigenvalue bound."""

    @property
    @abstractmethod
    def rows(self) -> np.ndarray:
        """This rank's global rows of the blocks and the fields."""

    @property
    def size(self) -> int:
        """The rows of the blocks on all ranks together."""
        return self.task.operator.size

    @property
    @abstractmethod
    def steps(self) -> int:
        """The steps taken so far."""

    @abstractmethod
    def start(self) -> None:
        """Make the first block from B."""

    @abstractmethod
    def restore(self, saved: Reduction, read_block: ReadBlock) -> None:
        """Go on from a checkpoint. One that this run cannot use leaves it at its start."""

    @abstractmethod
    def iterate(self, controller: Controller) -> Outcome:
        """Take steps until there is a reason to stop. It may be called again to go on."""

    @abstractmethod
    def reduction(self) -> Reduction:
        """The reduced model of the steps so far. Not collective."""

    @abstractmethod
    def saved_blocks(self) -> dict[str, SavedBlock]:
        """What a checkpoint must hold, by name. Not collective."""

    @abstractmethod
    def close(self) -> None:
        """Free the blocks and the solver. It may be called more than once."""

    def saved_columns(self) -> int:
        """The total width of `saved_blocks`. Not collective."""
        return sum(block.width for block in self.saved_blocks().values())

    def fields(self) -> np.ndarray:
        """φ(A)B at the points of the task's one query: points × rows × ports."""
        raise NotImplementedError

    def successor(self, task: Task) -> Run:
        """A run of the same method for another task. This one is closed, or hands on its solver."""
        raise NotImplementedError

    def bases(self) -> dict[int, list[PoleBasis]]:
        """For shift-and-invert: each pole's Krylov basis, by subproblem."""
        raise NotImplementedError

    def as_fields(self, block: np.ndarray) -> np.ndarray:
        """Vectors of those bases, by `rows` and in the user's units."""
        raise NotImplementedError
