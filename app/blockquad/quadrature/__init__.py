"""T_m in, numbers out. NumPy and SciPy only: nothing here starts MPI or PETSc."""
