"""Time rivals in turn, so that a machine whose speed drifts treats them all alike."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from blockquad.runtime import MPI


def seconds(work: Callable[[], object], comm: MPI.Comm) -> float:
    """The time that the slowest rank takes. Collective."""
    comm.Barrier()
    start = time.perf_counter()
    work()
    return comm.allreduce(time.perf_counter() - start, op=max)


def interleaved(rivals: Mapping[str, Callable[[], object]], rounds: int, comm: MPI.Comm) -> dict[str, np.ndarray]:
    """Each rival's time in each round. Collective.

    A timed call follows an untimed one of the same rival, so it finds the cache as it would in a long run.
    """
    times = {name: np.empty(rounds) for name in rivals}
    for turn in range(rounds):
        for name, work in rivals.items():
            work()
            times[name][turn] = seconds(work, comm)
    return times


def spread(values: np.ndarray) -> str:
    """The median, then the lower and upper quartiles."""
    low, median, high = np.percentile(values, [25, 50, 75])
    digits = 0 if median >= 100 else 1 if median >= 10 else 2
    return f"{median:.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"
