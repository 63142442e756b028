"""Start MPI, PETSc and SLEPc. Every module that needs them imports them from here."""

import petsc4py
import slepc4py
from mpi4py import MPI

petsc4py.init([])
slepc4py.init([])

from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

__all__ = ["MPI", "PETSc", "SLEPc"]
