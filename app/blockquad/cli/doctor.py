"""Check the installation, solve a tiny problem on all ranks, and say how to mend what is wrong.

Start it as you would start a run, under the same mpiexec or srun. It exits with 1 if a run could not work.
"""

from __future__ import annotations

import argparse
import importlib
import os
import platform
import shutil
import sys
import textwrap
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_info

import blockquad
from blockquad.errors import InputError
from blockquad.parallel import vendor
from blockquad.parallel.launcher import Launch, current_launch
from blockquad.parallel.threads import requested_by
from blockquad.wording import counted

if TYPE_CHECKING:
    from blockquad.runtime import MPI


@dataclass(frozen=True)
class Finding:
    """One line of the report. `advice` is how to mend it, and a `fault` keeps runs from working."""

    topic: str
    text: str
    advice: str = ""
    fault: bool = False


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--launcher", choices=("srun", "mpiexec"), help="only print that launcher's line for this MPI")


def execute(arguments: argparse.Namespace) -> int:
    """Print the findings on rank 0 as they come, so that a hang shows where it is. Collective."""
    if arguments.launcher:
        print(vendor.srun_line() if arguments.launcher == "srun" else vendor.mpiexec_line() or "mpiexec")
        return 0
    launch = current_launch()
    talks = launch is None or launch.rank == 0
    faults = 0
    for finding in _findings():
        faults += finding.fault
        if "blockquad.runtime" in sys.modules:
            talks = sys.modules["blockquad.runtime"].MPI.COMM_WORLD.rank == 0
        if talks:
            print(_describe(finding), flush=True)
    if talks:
        print("\nblockquad cannot run as it is set up here." if faults else "\nblockquad is ready.", flush=True)
    elif faults:
        time.sleep(2)  # The launcher kills the process that reports as soon as another fails.
    return 1 if faults else 0


def _describe(finding: Finding) -> str:
    line = f"{finding.topic:<13}{finding.text}"
    if not finding.advice:
        return line
    label = " " * 13 + ("FAULT: " if finding.fault else "advice: ")
    advice = textwrap.wrap(
        finding.advice,
        100,
        initial_indent=label,
        subsequent_indent=" " * 15,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join([line, *advice])


def _findings() -> Iterator[Finding]:
    yield Finding("Python", f"{platform.python_version()} at {sys.executable}")
    yield Finding("NumPy, SciPy", f"{np.__version__}, {scipy.__version__}")
    yield Finding("job scripts", str((Path(blockquad.__file__).parent / "jobscripts").resolve()))
    launch = current_launch()
    if launch:
        yield _started_by(launch)  # First, because an MPI that cannot reach its launcher may abort.
    if vendor.description() and not (launch and launch.rank):
        yield from _launch_lines(launch)
    try:
        runtime = importlib.import_module("blockquad.runtime")
    except InputError as error:
        yield Finding("MPI, PETSc", "did not start", str(error), fault=True)
        return
    comm = runtime.MPI.COMM_WORLD
    yield Finding("MPI", f"{runtime.mpi_library()}, mpi4py {sys.modules['mpi4py'].__version__}")
    yield _ranks(comm)
    yield from _libraries()
    yield from _blas()
    kernels, names = _kernels(comm)
    yield kernels
    for name in names:
        yield _solve(name, comm)


def _started_by(launch: Launch) -> Finding:
    if launch.launcher == "srun" and "PMIX_RANK" not in os.environ:
        advice = f"If MPI does not start, use `{vendor.srun_line()}` (see `srun --mpi=list`), or mpiexec."
        return Finding("launcher", "srun, without PMI or PMIx", advice)
    return Finding("launcher", launch.launcher)


def _launch_lines(launch: Launch | None) -> Iterator[Finding]:
    mpiexec = vendor.mpiexec_line()
    library = vendor.name()
    advice = ""
    on_path = shutil.which("mpiexec")
    if mpiexec is None and on_path is None:
        advice = f"No mpiexec is on PATH. For more than one rank, add {library}'s, or use srun."
    elif mpiexec != "mpiexec" and on_path and not launch:
        advice = f"{on_path} is not from {library}, so its runs will be refused. Put {library}'s first on PATH."
    elif "Open MPI" in library and os.geteuid() == 0 and "OMPI_ALLOW_RUN_AS_ROOT" not in os.environ and not launch:
        advice = "As root, Open MPI needs `mpiexec --allow-run-as-root`."
    yield Finding("launch with", f"{mpiexec} -n RANKS" if mpiexec else "no mpiexec was found", advice)
    yield Finding("under SLURM", vendor.srun_line())


def _ranks(comm: MPI.Comm) -> Finding:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    hosts = defaultdict(list)
    for host, cores in comm.allgather((platform.node(), allowed)):
        hosts[host].append(cores)
    text = f"{comm.size} on {counted(len(hosts), 'host')}"
    for host, ranks in hosts.items():
        if (count := len(set().union(*ranks))) < len(ranks):
            advice = f"On {host}, {len(ranks)} ranks share {count} of the cores, which is slow. Start fewer ranks."
            return Finding("ranks", text, advice)
    return Finding("ranks", text)


def _libraries() -> Iterator[Finding]:
    from blockquad.runtime import PETSc, SLEPc

    petsc, slepc = (".".join(map(str, library.Sys.getVersion())) for library in (PETSc, SLEPc))
    text = f"{petsc}, real double, {np.dtype(PETSc.IntType).itemsize * 8}-bit indices"
    if PETSc.Sys.hasExternalPackage("mumps"):
        yield Finding("PETSc", f"{text}, with MUMPS")
    else:
        advice = "The direct solver then factorises the whole matrix on every rank. MUMPS would share that."
        yield Finding("PETSc", f"{text}, without MUMPS", advice)
    yield Finding("SLEPc", slepc)
    try:
        import h5py
    except (ImportError, ValueError) as error:
        yield Finding(
            "HDF5", f"h5py does not load ({error})", "Run `pip install --force-reinstall --no-deps h5py`.", fault=True
        )
    else:
        kind = "parallel" if h5py.get_config().mpi else "serial"
        yield Finding("HDF5", f"{h5py.version.hdf5_version}, {kind}, h5py {h5py.__version__}")


def _blas() -> Iterator[Finding]:
    for pool in threadpool_info():
        if pool["user_api"] == "blas":
            threads = pool["num_threads"]
            variable = requested_by(pool["internal_api"])
            text = f"{pool['internal_api']} {pool['version']}, {counted(threads, 'thread')} a rank"
            advice = f"With a rank on every core, more threads only slow a run. Unset {variable}, or set it to 1."
            yield Finding("BLAS", text, advice if threads > 1 and variable else "")


def _kernels(comm: MPI.Comm) -> tuple[Finding, list[str]]:
    """The state of the C kernels, and the names of the kernels to try."""
    from blockquad.krylov.kernels import native

    widths = set(comm.allgather(native.vector_width()))
    if not comm.allreduce(native.available(), op=min):
        advice = (
            "Runs use the slower petsc kernel. Install a C compiler and Python's headers, then install blockquad again."
        )
        return Finding("C kernels", "not built", advice), ["petsc"]
    return Finding("C kernels", "vectors: " + "; ".join(sorted(widths))), ["petsc", "csr"]


def _solve(kernel: str, comm: MPI.Comm) -> Finding:
    """A chain of springs with a port at each end, so that the answer crosses every rank, against a dense solve."""
    size = 200
    shift = 1e-4 + 1e-4j
    chain = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(size, size), format="csr")
    ports = np.eye(size)[:, [0, -1]]
    exact = ports.T @ np.linalg.solve(chain.toarray() + shift * np.eye(size), ports)
    model = blockquad.reduce(chain, ports, shifts=[shift], kernel=kernel, comm=comm)
    error = comm.allreduce(np.linalg.norm(model.resolvent([shift]).value[0] - exact, 2), op=max)
    text = f"{kernel} kernel, {model.steps} steps, {error:.0e} from a dense solve"
    if error <= 1e-6:
        return Finding("test solve", text)
    advice = "The answer is wrong. Suspect the BLAS (an OpenBLAS older than the processor, say), or rebuild blockquad."
    return Finding("test solve", text, advice, fault=True)
