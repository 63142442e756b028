# MPICH, PETSc and SLEPc for a user without root. `make install ROUTE=conda` creates it as .venv; or
#     micromamba create -f environment.yml && micromamba run -n blockquad pip install .
name: blockquad
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10,<3.14
  - mpich
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpi4py
  - h5py=*=mpi_mpich*
  - scipy
  - matplotlib-base
  - pip
