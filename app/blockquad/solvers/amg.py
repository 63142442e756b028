"""Our defaults for PETSc's algebraic multigrid, and the user's options over them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from blockquad.runtime import PETSc


def has_hypre() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("hypre"))


def amg_options() -> dict[str, object]:
    """BoomerAMG as it suits three dimensions, or GAMG where PETSc has no hypre."""
    if not has_hypre():
        return {"pc_type": "gamg", "pc_gamg_threshold": 0.02}
    chosen = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.25}
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{name}": value for name, value in chosen.items()}


def solver_prefix() -> str:
    """Plain options such as -ksp_type steer the solves, unless a program keeps ours apart as -blockquad_ksp_type."""
    given = PETSc.Options().getAll()
    return "blockquad_" if any(name.startswith(("blockquad_ksp_", "blockquad_pc_")) for name in given) else ""


@contextmanager
def defaults(prefix: str, values: Mapping[str, object]) -> Iterator[None]:
    """Set the options that the user has not, for the length of the block."""
    options = PETSc.Options()
    ours = [name for name in values if not options.hasName(prefix + name)]
    for name in ours:
        options.setValue(prefix + name, values[name])
    try:
        yield
    finally:
        for name in ours:
            options.delValue(prefix + name)
