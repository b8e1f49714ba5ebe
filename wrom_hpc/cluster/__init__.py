"""SLURM job files, the stack's installer, and the check of an installation."""
