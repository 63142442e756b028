"""Small matrices in, values and bounds out. NumPy and SciPy only: nothing here starts MPI or PETSc."""
