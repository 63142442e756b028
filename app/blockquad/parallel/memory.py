"""How much memory the job has used, and how much more it may."""

from __future__ import annotations

import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.2f} GB" if count < 1e10 else f"{count / 1e9:,.0f} GB"


def peak_bytes(comm: MPI.Comm) -> int:
    """The sum of the ranks' peak resident sets. Collective."""
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return comm.allreduce(_kilobytes("/proc/self/status", "VmHWM") or usage)  # `usage` counts a parent's peak too.


def available_bytes(comm: MPI.Comm, share: float | None = None) -> float:
    """What the job may still take, summed over its nodes. Collective.

    If the data are spread in fixed parts, `share` is this rank's, and the shares add up to 1. The node that fills
    first then sets the limit, and the memory of a node with no share does not count.
    """
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_on_node = node.size
    share_of_node = node.allreduce(share or 0.0)
    node.Free()
    if share is None:
        return comm.allreduce(min(free_on_node() / ranks_on_node, _free_address_space()))
    limit = min(free_on_node() / share_of_node, _free_address_space() / share) if share else float("inf")
    return comm.allreduce(limit, min)


def _kilobytes(file: str, name: str) -> int | None:
    with suppress(OSError):
        if found := re.search(rf"^{name}:\s*(\d+) kB", Path(file).read_text(), re.MULTILINE):
            return 1024 * int(found[1])
    return None


def free_on_node(root: Path = Path("/")) -> int:
    """By the kernel's count and by the limits of our control groups, which is how SLURM sets --mem."""
    free = _kilobytes("/proc/meminfo", "MemAvailable") or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            group = Path(root, "sys/fs/cgroup", controllers, path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):
                    limit = int((folder / ("memory.limit_in_bytes" if controllers else "memory.max")).read_text())
                    used = re.search(r"^(?:total_rss|anon) (\d+)", (folder / "memory.stat").read_text(), re.MULTILINE)
                    free = min(free, limit - (int(used[1]) if used else 0))
    return max(free, 0)


def _free_address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit - (_kilobytes("/proc/self/status", "VmSize") or 0)
