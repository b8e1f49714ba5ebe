"""MPI and PETSc start-up, collective errors, signals and progress."""
