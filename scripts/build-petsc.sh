#!/usr/bin/env bash
# Build mpi4py, PETSc, SLEPc and their Python bindings from PyPI's sources into one Python environment.
# Usage: scripts/build-petsc.sh PYTHON
# Needs mpicc, make, Python's headers, and BLAS and LAPACK. PETSC_CONFIGURE_OPTIONS adds to PETSc's configure line.
set -euo pipefail

python=${1:?usage: scripts/build-petsc.sh PYTHON}
series=3.26 # PETSc, SLEPc and both bindings must share one.

if ! command -v "${MPICC:-mpicc}" >/dev/null; then
    echo "There is no mpicc, and PETSc would silently build without MPI. Install an MPI with its headers, or load its module." >&2
    exit 1
fi

pip_install() {
    echo "Installing $*"
    "$python" -m pip install "$@"
}

# A cached wheel may have been built against another MPI, and an isolated build would compile PETSc again for each package.
build() {
    pip_install --no-cache-dir --no-build-isolation --no-deps --no-binary "${1%%=*}" "$1"
}

# No Fortran or C++: we use neither, and an MPI often has their wrappers without the compilers.
export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-x=0 COPTFLAGS=-O2 ${PETSC_CONFIGURE_OPTIONS:-}"
unset PETSC_DIR PETSC_ARCH SLEPC_DIR
PATH=$(dirname "$python"):$PATH

pip_install --upgrade pip setuptools wheel cython numpy "patchelf; platform_system == 'Linux'"
pip_install --no-cache-dir --no-binary mpi4py mpi4py
for package in petsc petsc4py slepc slepc4py; do
    build "$package==$series.*"
done
