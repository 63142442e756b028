"""The kernels that a user may ask for by name. This module starts neither MPI nor PETSc."""

from __future__ import annotations

KERNELS = ("stencil", "csr", "petsc")
"""Fastest first. "stencil" is the operator's own, if it has one. "csr" takes any assembled matrix, "petsc" any Mat."""
