"""Settings for the whole suite."""

import os
from pathlib import Path

from hypothesis import HealthCheck, settings

os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("OMPI_MCA_pml", "ob1")  # All ranks are on this machine, so no start need look for a network.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # MPICH's way to yield when idle.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Where no bytecode may be written beside the source, each process that a test starts would compile the package again.
if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
    os.environ.setdefault("PYTHONPYCACHEPREFIX", str(Path(__file__).resolve().parents[1] / "build" / "bytecode"))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Taken before MPI starts in this process: the variables that it adds would confuse a child mpiexec.
import launch  # noqa: E402

# Each of pytest's workers keeps its ranks on its own cores. Else one spins while another waits for a busy core.
if "PYTEST_XDIST_WORKER" in os.environ and launch.CORES:
    worker, workers = int(os.environ["PYTEST_XDIST_WORKER"][2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, sorted(launch.CORES)[worker::workers] or launch.CORES)
