"""Importing this starts MPI, PETSc and SLEPc, or raises an InputError that says how to mend them."""

from blockquad.parallel.start import MPI, PETSc, SLEPc, mpi_library

__all__ = ["MPI", "PETSc", "SLEPc", "mpi_library"]
