"""Find the petsc4py and slepc4py of Debian and Ubuntu, which lie outside Python's path.

The set-up script runs this file before anything is installed, so it uses the standard library alone.
"""

from __future__ import annotations

import importlib.util
import re
import sys
import sysconfig
from pathlib import Path


def binding_folders(root: Path = Path("/usr/lib")) -> list[Path]:
    """The folders of the newest real petsc4py and its slepc4py that were built for this Python; empty if none."""
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    pairs = []
    for build in root.glob("petscdir/petsc[0-9]*/*-real"):
        release = build.parent.name.removeprefix("petsc")
        petsc = build / "lib/python3/dist-packages"
        slepc = root / f"slepcdir/slepc{release}" / petsc.relative_to(build.parent)
        if (petsc / f"petsc4py/lib/PETSc{suffix}").exists() and (slepc / f"slepc4py/lib/SLEPc{suffix}").exists():
            pairs.append(([int(part) for part in re.findall(r"\d+", release)], [petsc, slepc]))
    return max(pairs)[1] if pairs else []


def expose_bindings() -> None:
    """Put the system's bindings on `sys.path`, unless another petsc4py is there, which their slepc4py would not fit."""
    folders = binding_folders()
    found = importlib.util.find_spec("petsc4py")
    if found is None or (found.origin and Path(found.origin).resolve().parents[1] in folders):
        sys.path.extend(str(folder) for folder in folders if str(folder) not in sys.path)


if __name__ == "__main__":
    print(*binding_folders(), sep=":")
