"""Start MPI, PETSc and SLEPc. Every module that needs them imports them from `blockquad.runtime`.

The import raises InputError, saying how to mend it, if they are missing or do not fit each other or the launcher.
"""

from __future__ import annotations

import ctypes
import importlib
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from blockquad.errors import InputError
from blockquad.parallel.collective import collective_errors
from blockquad.parallel.debian import expose_bindings
from blockquad.parallel.launcher import check_before_start, check_launch
from blockquad.parallel.threads import single_threaded_blas

__all__ = ["MPI", "PETSc", "SLEPc", "communicator", "mpi_library"]

_HOW_TO_INSTALL = (
    "Load your cluster's PETSc and SLEPc modules; or on Debian and Ubuntu install python3-petsc4py-real, "
    "python3-slepc4py-real and python3-mpi4py and use `/usr/bin/python3 -m venv --system-site-packages`; "
    "or run `make install` in blockquad's source folder."
)


@contextmanager
def _loading(package: str) -> Iterator[None]:
    """Turn the ways in which a compiled package fails to load into one message."""
    try:
        yield
    except (ImportError, OSError, RuntimeError, ValueError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise InputError(f"{package} is not installed for {sys.executable}. {_HOW_TO_INSTALL}") from error
        if "numpy" in str(error).lower():
            remedy = "It was built for another NumPy. Debian 12's and Ubuntu 24.04's need `pip install 'numpy<2'`."
        else:
            remedy = f"The MPI and PETSc libraries that it was built with must be there. {_HOW_TO_INSTALL}"
        raise InputError(f"{package} does not load ({' '.join(str(error).split())}). {remedy}") from error


@contextmanager
def _hangup_kept() -> Iterator[None]:
    """Leave SIGHUP as it was. UCX, a transport of many MPIs, takes it to turn on its log."""
    sigaction = ctypes.CDLL(None).sigaction
    action = ctypes.create_string_buffer(1024)
    sigaction(signal.SIGHUP, None, action)
    yield
    sigaction(signal.SIGHUP, action, None)


def mpi_library() -> str:
    """The name and version of the MPI that mpi4py uses."""
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def communicator(given: object) -> MPI.Comm:
    """A user's mpi4py or petsc4py communicator as mpi4py's; the world for None."""
    comm = MPI.COMM_WORLD if given is None else given.tompi4py() if isinstance(given, PETSc.Comm) else given
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an mpi4py or petsc4py communicator, not {given!r}")
    return comm


def _load_bindings() -> None:
    """Load petsc4py's and slepc4py's libraries without starting them, and refuse scalars that we cannot use."""
    expose_bindings()
    with _loading("petsc4py"):
        petsc = importlib.import_module("petsc4py.lib").ImportPETSc()
    if petsc.ScalarType is not np.float64:
        raise InputError(
            f"The PETSc of {petsc.__file__} computes in {petsc.ScalarType.__name__}, and blockquad needs float64, also "
            "for complex shifts. Use a build with --with-scalar-type=real --with-precision=double (see PETSC_DIR and "
            "PETSC_ARCH; on Debian and Ubuntu, python3-petsc4py-real)."
        )
    with _loading("slepc4py"):
        importlib.import_module("slepc4py.lib").ImportSLEPc()


def _start_petsc() -> None:
    """Start PETSc on all ranks, with none of our command line and none of its signal handlers. Collective."""
    # A node that lacks the libraries must not leave the others waiting for it in PetscInitialize.
    with collective_errors(MPI.COMM_WORLD):
        _load_bindings()
    sys.modules["petsc4py"].init(["blockquad", "-no_signal_handler"])
    ranks = sys.modules["petsc4py.PETSc"].COMM_WORLD.size
    if ranks != MPI.COMM_WORLD.size:
        raise InputError(
            f"mpi4py ({mpi_library()}) sees {MPI.COMM_WORLD.size} ranks, but PETSc sees {ranks}: it was built with "
            "another MPI or with none. Build PETSc and petsc4py with the mpicc of mpi4py's MPI."
        )


with single_threaded_blas(), _hangup_kept():
    import numpy as np

    importlib.import_module("scipy.linalg")  # NumPy's and SciPy's wheels each bring a BLAS of their own.

    if "mpi4py.MPI" not in sys.modules:
        check_before_start()
    with _loading("mpi4py"):
        from mpi4py import MPI
    check_launch(MPI.COMM_WORLD.size, mpi_library())

    # A user who started PETSc keeps their options, signal handlers and PETSC_COMM_WORLD.
    if "petsc4py.PETSc" in sys.modules and sys.modules["petsc4py.PETSc"].Sys.isInitialized():
        _load_bindings()
    else:
        _start_petsc()

    import slepc4py
    from petsc4py import PETSc

    slepc4py.init()
    from slepc4py import SLEPc
