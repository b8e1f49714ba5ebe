"""Reduced models at work: solves, error bounds, statistics and the rom.h5 format. No PETSc."""
