"""What a caller asks of a job apart from its mathematics: files, a deadline, progress and a way to stop it."""

from __future__ import annotations

import logging
import math
import os
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

from blockquad.errors import InputError
from blockquad.parallel.collective import on_root
from blockquad.storage.atomic import PathLike, check_writable
from blockquad.storage.visibility import unseen_folder

if TYPE_CHECKING:
    from mpi4py import MPI

SHARED_FOLDER = "Every rank writes its own rows, so choose a folder that all nodes share; /tmp is often a node's own"
_SLURM_TIME = re.compile(r"(?:(?:(?:(\d+)-)?(\d+):)?(\d+):)?(\d+\.?\d*)")
_SECONDS_IN_EACH_PART = (86400, 3600, 60, 1)

log = logging.getLogger("blockquad")

Listener = Callable[[int, float], object] | bool | None
"""A function that is told the steps and the relative error bound; or True for the usual line."""


@runtime_checkable
class Watch(Protocol):
    """A `stop` that may also end the process, for as long as that loses no work. The command line has one."""

    def __call__(self) -> bool: ...

    def unsaved(self, has_work: bool) -> None:
        """Is told whether there is unsaved work from now on."""


class Product(NamedTuple):
    """A file that is written after the run, such as its fields."""

    name: str
    path: PathLike
    is_written_by_all_ranks: bool
    companions: tuple[PathLike, ...] = ()
    """Other files that come with it."""


@dataclass(frozen=True, kw_only=True)
class Control:
    """The fields without a docstring are keywords of `reduce`, which explains them."""

    output: PathLike | None = None
    resume: bool = False
    wall_time: float | str | None = None
    progress: Listener = None
    stop: Callable[[], bool] | None = None
    products: tuple[Product, ...] = ()
    """The job only checks that they can be written."""
    began: float = field(default_factory=time.monotonic)
    """When the call began, by `time.monotonic`."""

    def __post_init__(self) -> None:
        check_path("output", self.output)
        if self.resume and self.output is None:
            raise InputError("resume needs the output file, which holds the checkpoint")
        if not (isinstance(self.progress, bool | None) or callable(self.progress)):
            raise InputError(f"progress must be True or a function of steps and error, not {self.progress!r}")
        if not (self.stop is None or callable(self.stop)):
            raise InputError(f"stop must be a function of no arguments, not {self.stop!r}")
        seconds_in(self.wall_time)

    @property
    def deadline(self) -> float:
        """By `time.monotonic`."""
        return self.began + seconds_in(self.wall_time)

    @property
    def is_watched(self) -> bool:
        return isinstance(self.stop, Watch)

    @property
    def pass_file(self) -> str | None:
        """Where an unfinished second pass waits."""
        return None if self.output is None else f"{os.fspath(self.output)}.pass"

    def report_unsaved_work(self, has_work: bool) -> None:
        """Tell a watch whether ending the process would lose anything from now on."""
        if isinstance(self.stop, Watch):
            self.stop.unsaved(has_work)

    def check_outputs(self, comm: MPI.Comm, inputs: Iterable[str] = (), *, saves_periodically: bool = False) -> None:
        """Refuse, before the run, a file that cannot be written or that is also an input. Collective.

        A file that all ranks write, as they do a checkpoint, needs a folder that all of them see.
        `saves_periodically` is for a run whose settings have `checkpoint_seconds`.
        """
        on_root(comm, lambda: self._check_paths(inputs))
        for name, path, is_written_by_all_ranks, _ in self.products:
            if trouble := unseen_folder(path, comm, waits=is_written_by_all_ranks):
                if is_written_by_all_ranks:
                    raise InputError(f"cannot write the {name} to {path}: {trouble}. {SHARED_FOLDER}")
                _note(comm, f"{trouble}. Rank 0 will write {path}")
        wants_checkpoints = bool(self.resume or self.wall_time or saves_periodically)
        if trouble := unseen_folder(self.output, comm, waits=wants_checkpoints):
            if wants_checkpoints:
                raise InputError(f"cannot write checkpoints to {self.output}: {trouble}. {SHARED_FOLDER}")
            _note(comm, f"{trouble}. Rank 0 will write {self.output}, but a run that is cut short cannot be saved")

    def _check_paths(self, inputs: Iterable[str]) -> None:
        outputs = [] if self.output is None else [self.output]
        outputs += [product.path for product in self.products]
        outputs += [path for product in self.products for path in product.companions]
        roles = {os.path.realpath(path): "an input" for path in inputs}
        for path in outputs:
            check_writable(path)
            real_path = os.path.realpath(path)
            if real_path in roles:
                raise InputError(f"cannot write {path}: it is also {roles[real_path]}")
            roles[real_path] = "another output"


def check_path(name: str, path: object) -> None:
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"{name} must be the path of a file, not {path!r}")


def seconds_in(span: float | str | None, name: str = "wall_time") -> float:
    """Of a number, or of a text as SLURM writes a time limit. None is for ever."""
    if span is None:
        return math.inf
    seconds = 0.0
    if isinstance(span, Real):
        seconds = float(span)
    elif isinstance(span, str) and (match := _SLURM_TIME.fullmatch(span.strip())):
        seconds = sum(float(part or 0) * unit for part, unit in zip(match.groups(), _SECONDS_IN_EACH_PART, strict=True))
    if not seconds > 0:
        raise InputError(f"{name} takes positive seconds or [D-]HH:MM:SS, not {span!r}")
    return seconds


def _note(comm: MPI.Comm, text: str) -> None:
    if comm.rank == 0:
        log.warning(text)
