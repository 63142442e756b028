"""The kernels that a user may ask for by name. This module starts neither MPI nor PETSc."""

from __future__ import annotations

KERNELS = ("stencil", "csr", "petsc")
"""Fastest first. The first is the grid operators' own, and the others take any assembled matrix or any Mat."""
