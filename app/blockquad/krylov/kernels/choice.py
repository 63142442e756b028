"""Pick a kernel by name, or the fastest that applies."""

from __future__ import annotations

from blockquad.errors import InputError
from blockquad.grids.kernel import StencilKernel
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.base import Kernel
from blockquad.krylov.kernels.csr import CsrKernel
from blockquad.krylov.kernels.petsc import PetscKernel
from blockquad.operators.base import Operator

KERNELS: dict[str, type[StencilKernel | CsrKernel | PetscKernel]] = {
    "stencil": StencilKernel,
    "csr": CsrKernel,
    "petsc": PetscKernel,
}
"""Fastest first."""

NOT_BUILT = "the C kernels were not built at install, for want of a C compiler"
_NEEDS = {
    "stencil": "a diffusion2d or maxwell3d operator",
    "csr": "an assembled matrix, with under 2³¹ nonzeros and entries of a block on each rank",
}


def make_kernel(name: str, operator: Operator, width: int) -> Kernel:
    """Collective."""
    for kind in KERNELS.values() if name == "auto" else [KERNELS[name]]:
        if kind.applies(operator, width):
            return kind(operator, width)
    cause = f"it needs {_NEEDS[name]}" if native.available() else NOT_BUILT
    raise InputError(f"the kernel {name!r} does not apply: {cause}; 'auto' takes the fastest that does")
