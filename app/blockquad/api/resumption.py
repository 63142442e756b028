"""What a checkpoint decides of the task that goes on from it."""

from __future__ import annotations

import os
from dataclasses import replace

from blockquad.jobs.control import Control
from blockquad.krylov.settings import Settings
from blockquad.parallel.collective import on_root
from blockquad.runtime import MPI
from blockquad.storage import result


def as_resumed(settings: Settings, control: Control, comm: MPI.Comm) -> Settings:
    """Let couplings = "auto" go on with the groups of a checkpoint, whichever release chose them. Collective."""
    path = control.output
    if not control.resume or path is None or settings.coupling_name != "auto":
        return settings

    def has_groups() -> bool:
        if not os.path.exists(path) or os.path.getsize(path) == 0:
            return False
        with result.opened(path) as file:
            return "groups" in file

    return replace(settings, resumes_groups=on_root(comm, has_groups))
