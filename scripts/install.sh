#!/usr/bin/env bash
# Make .venv, with MPI, PETSc and SLEPc from the first route that works, and install this checkout in it.
# Usage: scripts/install.sh [EXTRAS]      EXTRAS as in pyproject.toml, such as test,lint
# PYTHON names the Python to try first. ROUTE=existing, debian, conda or pypi tries that route alone for a new .venv.
# VENV names another folder than .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

extras=${1:-}
python=${PYTHON:-python3}
venv=$PWD/${VENV:-.venv}

# Loads the libraries but does not start MPI, which a login node may forbid.
has_petsc() {
    "$1" - >/dev/null 2>&1 <<'PYTHON'
import sys
import mpi4py, numpy, petsc4py.lib, slepc4py.lib
assert sys.version_info >= (3, 10)
assert petsc4py.lib.ImportPETSc().ScalarType is numpy.float64
slepc4py.lib.ImportSLEPc()
PYTHON
}

# A new .venv that sees the packages of Python $1, also those that it has from PYTHONPATH or from a venv of its own.
venv_beside() {
    has_petsc "$1" && "$1" -m venv --clear --system-site-packages "$venv" || return
    "$1" - >"$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/petsc.pth" <<'PYTHON'
import importlib.util, pathlib, sys
specs = map(importlib.util.find_spec, ["petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "h5py"])
folders = {pathlib.Path(spec.origin).parents[1] for spec in specs if spec}
print(*(folder for folder in sys.path if pathlib.Path(folder) in folders), sep="\n")
PYTHON
}

route_existing() {
    command -v mpiexec >/dev/null && venv_beside "$python" &&
        echo "Using the MPI, petsc4py and slepc4py of $(command -v "$python")."
}

route_debian() {
    scripts/system-packages.sh python3-petsc4py-real python3-slepc4py-real python3-petsc4py python3-slepc4py \
        python3-mpi4py python3-scipy python3-venv python3-dev gcc libc6-dev openmpi-bin libopenblas0 &&
        PYTHONPATH=$(/usr/bin/python3 -I app/blockquad/parallel/debian.py) venv_beside /usr/bin/python3 &&
        echo "Using the system's MPI, PETSc and SLEPc packages, with /usr/bin/python3."
}

# The environment itself becomes .venv, so its mpiexec lies beside its Python.
route_conda() {
    local tool packages
    tool=$(type -P micromamba mamba conda | head -n 1)
    [[ $tool ]] || { echo "There is no micromamba, mamba or conda on PATH." >&2 && return 1; }
    echo "Installing MPICH, PETSc and SLEPc from conda-forge, with $tool."
    # Only this form of the command keeps out the user's other channels in all three tools.
    mapfile -t packages < <(sed -n '/^dependencies:/,$s/^ *- *//p' environment.yml)
    rm -rf "$venv"
    "$tool" create --yes --quiet --prefix "$venv" --override-channels --channel conda-forge "${packages[@]}" >/dev/null
}

route_pypi() {
    echo "Building PETSc and SLEPc from source. This is slow, and gives no MUMPS."
    "${MPICC:-mpicc}" -E -x c - <<<'#include <mpi.h>' >/dev/null 2>&1 ||
        scripts/system-packages.sh gcc libc6-dev python3-dev python3-venv openmpi-bin libopenmpi-dev libopenblas-dev || return
    "$python" -m venv --clear "$venv" && scripts/build-petsc.sh "$venv/bin/python"
}

make_venv() {
    local route
    for route in ${ROUTE:-existing debian conda pypi}; do
        case $route in
        existing) route_existing ;;
        debian) route_debian ;;
        conda) route_conda ;;
        pypi) route_pypi ;;
        *) echo "ROUTE is '$route'; it may be existing, debian, conda or pypi." >&2 && exit 2 ;;
        esac && has_petsc "$venv/bin/python" && return
    done
    echo "Found no way to a real, double-precision petsc4py and slepc4py for Python 3.10 or later. See docs/install.md." >&2
    exit 1
}

if [[ ! -e $venv/petsc-found ]]; then
    has_petsc "$venv/bin/python" || make_venv
    touch "$venv/petsc-found"
elif ! has_petsc "$venv/bin/python"; then
    echo "The PETSc that ${VENV:-.venv} was made with no longer loads. Load its modules again, or start afresh with 'make distclean'." >&2
    exit 1
fi

# A petsc4py that was compiled for NumPy 1 does not load under NumPy 2, so NumPy keeps its major version.
numpy=$("$venv/bin/python" -c 'import numpy; print("numpy==%s.*" % numpy.__version__.split(".")[0])')

echo "Installing blockquad${extras:+[$extras]} and its Python packages in ${VENV:-.venv}, and compiling its kernels."
touch "$venv/build-began"
"$venv/bin/python" -m pip install --quiet --editable ".${extras:+[$extras]}" "$numpy"
# The C build is optional, and when it fails it must not leave the kernels of an older source.
suffix=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_config_var("EXT_SUFFIX"))')
find app -name "*$suffix" ! -newer "$venv/build-began" -delete
"$venv/bin/python" -c 'import sys; from blockquad.krylov.kernels import native; sys.exit(not native.available())' ||
    echo "The C kernels were not built, so runs use the slower petsc kernel. With a C compiler and Python's headers, 'make clean install' builds them." >&2
