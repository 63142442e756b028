"""Set up PETSc's algebraic multigrid (AMG) and conjugate gradients: our defaults, and the user's options over them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from blockquad.runtime import PETSc

BOOMERAMG_OPTIONS = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.25}
"""They keep the coarse levels sparse in three dimensions."""
GAMG_OPTIONS = {"threshold": 0.02}


def has_hypre() -> bool:
    """Whether this PETSc was built with hypre, and so has BoomerAMG."""
    return bool(PETSc.Sys.hasExternalPackage("hypre"))


def amg_type() -> str:
    """PETSc's name for the better AMG that it has."""
    return "hypre" if has_hypre() else "gamg"


def amg_options() -> dict[str, object]:
    """The PETSc options that choose that AMG, and tune it for the many solves of a run."""
    if has_hypre():
        tuning = {f"pc_hypre_boomeramg_{name}": value for name, value in BOOMERAMG_OPTIONS.items()}
    else:
        tuning = {f"pc_gamg_{name}": value for name, value in GAMG_OPTIONS.items()}
    return {"pc_type": amg_type(), **tuning}


def petsc_cg(matrix: PETSc.Mat, preconditioner: str, rtol: float, max_iterations: int) -> PETSc.KSP:
    """Conjugate gradients with a preconditioner of this PETSc type, untuned. The caller destroys it. Collective."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType(preconditioner)
    solver.setTolerances(rtol=rtol, atol=0.0, max_it=max_iterations)
    return solver


def solver_prefix() -> str:
    """The prefix of the PETSc options that steer the solves with A + s₀M.

    There is none, as in -ksp_type, unless the calling program keeps ours apart from its own, as in -blockquad_ksp_type.
    """
    names = PETSc.Options().getAll()
    return "blockquad_" if any(name.startswith(("blockquad_ksp_", "blockquad_pc_")) for name in names) else ""


@contextmanager
def default_options(prefix: str, values: Mapping[str, object]) -> Iterator[None]:
    """Within the `with` block, set those of these PETSc options that the user has not set."""
    options = PETSc.Options()
    unset = [name for name in values if not options.hasName(prefix + name)]
    for name in unset:
        options.setValue(prefix + name, values[name])
    try:
        yield
    finally:
        for name in unset:
            options.delValue(prefix + name)
