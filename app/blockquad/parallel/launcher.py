"""What mpiexec or srun says it started, read from its variables. Starts no MPI."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass

from blockquad.errors import InputError
from blockquad.parallel import vendor


@dataclass(frozen=True)
class Launch:
    """This process is number `rank` of `size` that `launcher` started; `variable` holds the size."""

    launcher: str
    variable: str
    size: int
    rank: int


# Innermost first: mpiexec starts its own daemons with srun, and the ranks inherit that step's variables.
# SLURM_NTASKS is no evidence, as it is also set for the one process of a batch script or an salloc shell.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def current_launch(environment: Mapping[str, str] = os.environ) -> Launch | None:
    """The launch that this process is part of, or None if it was started on its own."""
    for launcher, size_variable, rank_variable in _LAUNCHERS:
        size = environment.get(size_variable, "")
        rank = environment.get(rank_variable, "0")
        if size.isdecimal() and rank.isdecimal():
            # What is typed in the shell of `srun --pty` runs once, as task 0, however many tasks the step has.
            typed = "SLURM_PTY_PORT" in environment and rank == "0" and size == environment.get("SLURM_STEP_NUM_TASKS")
            return None if typed else Launch(launcher, size_variable, int(size), int(rank))
    return None


def is_a_copy(environment: Mapping[str, str] = os.environ) -> bool:
    """Whether rank 0 is known to run this very command. Only Open MPI tells; a task farm goes through a shell."""
    command = os.path.basename(environment.get("OMPI_COMMAND", ""))  # Open MPI 5 keeps the path that was typed.
    is_direct = command == "blockquad" and environment.get("OMPI_NUM_APP_CTX") == "1"
    return is_direct and environment.get("OMPI_COMM_WORLD_RANK", "0") != "0"


def check_before_start() -> None:
    """An MPICH without PMIx aborts in MPI_Init under a launcher that offers it. One process can do without."""
    variables = [name for name in os.environ if name.startswith("PMIX_")]
    launch = current_launch()
    if "PMIX_RANK" not in variables or "PMI_RANK" in os.environ or not vendor.lacks_pmix():
        return
    if launch is not None and launch.size > 1:
        raise _refusal(launch, vendor.name(), "does not speak PMIx, as that launcher does")
    for name in variables:
        del os.environ[name]


def check_launch(world_size: int, library: str) -> None:
    """Refuse to be one of several processes that each take themselves for the whole job, with MPI `library`."""
    launch = current_launch()
    if launch is not None and launch.size > 1 and world_size == 1:
        trouble = "sees each as rank 0 of 1, so they would all do the same work and overwrite one file"
        raise _refusal(launch, library, trouble)


def _is_from_srun(launch: Launch) -> bool:
    """`srun --mpi=pmi2` sets PMI's variables as MPICH's mpiexec does, but then its own agree with them."""
    has_same_size = os.environ.get("SLURM_STEP_NUM_TASKS") == str(launch.size)
    is_hydra = "MPI_LOCALNRANKS" in os.environ
    return launch.launcher == "srun" or (launch.variable == "PMI_SIZE" and has_same_size and not is_hydra)


def _refusal(launch: Launch, library: str, trouble: str) -> InputError:
    if _is_from_srun(launch):
        remedy = f"Try `{vendor.srun_line()}` first; `srun --mpi=list` shows the interfaces that the site has"
    else:
        remedy = (
            f"Use the mpiexec that came with {library}, which `blockquad doctor` names, or build mpi4py and PETSc "
            "with the launcher's MPI"
        )
    return InputError(
        f"{launch.launcher} started {launch.size} processes ({launch.variable}={launch.size}), but {library}, which "
        f"mpi4py uses, {trouble}. {remedy}. If they are meant as separate runs, unset {launch.variable} in each."
    )
