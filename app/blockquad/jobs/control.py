"""What a caller asks of a job apart from its mathematics: files, a deadline and news."""

from __future__ import annotations

import logging
import math
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from blockquad.errors import InputError
from blockquad.grids import xdmf
from blockquad.parallel.collective import on_root
from blockquad.storage.atomic import PathLike, check_writable
from blockquad.storage.visibility import unseen_folder

if TYPE_CHECKING:
    from mpi4py import MPI

SHARED_FOLDER = "Every rank writes its own rows, so choose a folder that all nodes share; /tmp is often a node's own"

log = logging.getLogger("blockquad")

Listener = Callable[[int, float], object] | bool | None
"""Told the steps and the relative error bound; or True for the usual line."""


@runtime_checkable
class Watch(Protocol):
    """A `stop` that may also end the process, while that loses no work."""

    def __call__(self) -> bool: ...

    def unsaved(self, has_work: bool) -> None:
        """Hear whether there is unsaved work from now on."""


@dataclass(frozen=True, kw_only=True)
class Control:
    """The keywords of `reduce` and `run`, which explain them."""

    output: PathLike | None = None
    fields: PathLike | None = None
    sensitivity: PathLike | None = None
    resume: bool = False
    wall_time: float | str | None = None
    progress: Listener = None
    stop: Callable[[], bool] | None = None
    began: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        for name, path in (("output", self.output), ("fields", self.fields), ("sensitivity", self.sensitivity)):
            if not isinstance(path, str | os.PathLike | None):
                raise InputError(f"{name} must be the path of a file, not {path!r}")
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

    def unsaved(self, has_work: bool) -> None:
        if isinstance(self.stop, Watch):
            self.stop.unsaved(has_work)

    def check_outputs(self, comm: MPI.Comm, inputs: Iterable[str] = (), *, saves_periodically: bool = False) -> None:
        """Refuse, before the run, a file that cannot be written or that is also an input. Collective.

        All ranks write fields and checkpoints, so all must see their folders. Rank 0 alone writes any other file.
        `saves_periodically` is for a run whose settings have `checkpoint_seconds`.
        """
        on_root(comm, lambda: self._check_paths(inputs))
        wants_checkpoints = bool(self.resume or self.wall_time or saves_periodically)
        if trouble := unseen_folder(self.fields, comm, waits=True):
            raise InputError(f"cannot write the fields to {self.fields}: {trouble}. {SHARED_FOLDER}")
        if trouble := unseen_folder(self.output, comm, waits=wants_checkpoints):
            if wants_checkpoints:
                raise InputError(f"cannot write checkpoints to {self.output}: {trouble}. {SHARED_FOLDER}")
            _note(comm, f"{trouble}. Rank 0 will write {self.output}, but a run that is cut short cannot be saved")
        if trouble := unseen_folder(self.sensitivity, comm, waits=False):
            _note(comm, f"{trouble}. Rank 0 will write {self.sensitivity}")

    def _check_paths(self, inputs: Iterable[str]) -> None:
        taken = {os.path.realpath(path): "an input" for path in inputs}
        for path in self._outputs():
            check_writable(path)
            if os.path.realpath(path) in taken:
                raise InputError(f"cannot write {path}: it is also {taken[os.path.realpath(path)]}")
            taken[os.path.realpath(path)] = "another output"

    def _outputs(self) -> Iterator[PathLike]:
        yield from (path for path in (self.output, self.fields, self.sensitivity) if path is not None)
        yield from (xdmf.path_of(path) for path in (self.fields, self.sensitivity) if path is not None)


def _note(comm: MPI.Comm, text: str) -> None:
    if comm.rank == 0:
        log.warning(text)


def seconds_in(span: float | str | None, name: str = "wall_time") -> float:
    """Of a number, or of a text as SLURM writes a time limit."""
    if span is None:
        return math.inf
    total = float(span) if isinstance(span, Real) else 0.0
    if isinstance(span, str) and (found := re.fullmatch(r"(?:(?:(?:(\d+)-)?(\d+):)?(\d+):)?(\d+\.?\d*)", span.strip())):
        total = sum(float(part or 0) * unit for part, unit in zip(found.groups(), (86400, 3600, 60, 1), strict=True))
    if not total > 0:
        raise InputError(f"{name} takes positive seconds or [D-]HH:MM:SS, not {span!r}")
    return total
