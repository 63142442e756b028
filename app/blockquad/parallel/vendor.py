"""Which MPI mpi4py is linked with, and what can launch it. Starts no MPI."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import re
import shutil
import subprocess
import sys
from pathlib import Path

SRUN_INTERFACES = {"CRAY": "", "HPE": "", "Intel(R) MPI": " --mpi=pmi2", "MVAPICH": " --mpi=pmi2"}
"""The exceptions to PMIx, by the MPI's own description. Cray's speaks its site's default."""


@functools.cache
def description() -> str:
    """What MPI_Get_library_version says, which may be asked before MPI_Init. Empty if it cannot be had."""
    try:
        spec = importlib.util.find_spec("mpi4py.MPI")
        text = ctypes.create_string_buffer(1 << 16)
        if spec is not None and spec.origin is not None:
            ctypes.CDLL(spec.origin).MPI_Get_library_version(text, ctypes.byref(ctypes.c_int()))
    except (ImportError, OSError, RuntimeError, ValueError, AttributeError):
        return ""
    return text.value.decode(errors="replace")


def name() -> str:
    """Such as "MPICH 5.0.1"."""
    return " ".join(re.split(r"[\n,]", description())[0].replace("Version:", "").split())


def lacks_pmix() -> bool:
    """Whether it is known to. MPICH describes how it was configured."""
    return description().startswith("MPICH") and not re.search(r"--with-pmi\w*=\S*pmix|--with-pmix", description())


def srun_line() -> str:
    """With PMIx, unless the MPI is known to want another interface."""
    usual = " --mpi=pmi2" if lacks_pmix() else " --mpi=pmix"
    interface = next((flag for word, flag in SRUN_INTERFACES.items() if word in description()), usual)
    return f"srun{interface} --kill-on-bad-exit"


def mpiexec_line() -> str | None:
    """The mpiexec on PATH, or else that of this Python's environment, if it is of the same family as the MPI."""
    beside = [str(folder / "mpiexec") for folder in (Path(sys.executable).parent, Path(sys.base_prefix, "bin"))]
    return next((one for one in ("mpiexec", *beside) if shutil.which(one) and not _is_foreign(one)), None)


def _is_foreign(mpiexec: str) -> bool:
    """Some networks forbid this fork once MPI has started."""
    try:
        answer = subprocess.run([mpiexec, "--version"], capture_output=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return True
    others = (b"HYDRA", b"Intel(R) MPI") if "Open MPI" in description() else (b"OpenRTE", b"Open MPI")
    return any(word in answer for word in others)
