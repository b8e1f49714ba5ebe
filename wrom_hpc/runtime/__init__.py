"""MPI and PETSc start-up, collective errors, signals, groups, progress and resumable work."""
