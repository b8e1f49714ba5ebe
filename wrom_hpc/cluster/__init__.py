"""SLURM job files and the check of an installation. Nothing here imports MPI or PETSc."""
