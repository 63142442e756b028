"""Starting MPI and PETSc, collective decisions, memory and threads."""
