"""Pick a kernel by name, or the fastest that applies."""

from __future__ import annotations

from blockquad.errors import InputError
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.csr import CsrKernel
from blockquad.krylov.kernels.names import KERNELS
from blockquad.krylov.kernels.petsc import PetscKernel
from blockquad.operators.base import Operator
from blockquad.operators.kernel import Kernel, KernelType

NOT_BUILT = "the C kernels were not built at install, for want of a C compiler"
_NEEDS = {
    "stencil": "a diffusion2d or maxwell3d operator",
    "csr": "an assembled matrix, with under 2³¹ nonzeros and entries of a block on each rank",
}


def kernel_type(name: str, operator: Operator, width: int) -> KernelType | None:
    """The class for one of `KERNELS`, or None if it does not apply. "stencil" means the operator's own. Collective."""
    if name == "stencil":
        return operator.own_kernel_type()
    if name == "csr":
        return CsrKernel if CsrKernel.applies(operator, width) else None
    return PetscKernel


def kernel_types(operator: Operator, width: int) -> dict[str, KernelType]:
    """All that apply, by name, fastest first. This assembles the operator's matrix. Collective."""
    return {name: kind for name in KERNELS if (kind := kernel_type(name, operator, width)) is not None}


def make_kernel(name: str, operator: Operator, width: int) -> Kernel:
    """For blocks of `width` columns. The name is one of `KERNELS`, or "auto". Collective."""
    for candidate in KERNELS if name == "auto" else [name]:
        kind = kernel_type(candidate, operator, width)
        if kind is not None:
            return kind(operator, width)
    cause = f"it needs {_NEEDS[name]}" if native.available() else NOT_BUILT
    raise InputError(f"the kernel {name!r} does not apply: {cause}; 'auto' takes the fastest that does")
