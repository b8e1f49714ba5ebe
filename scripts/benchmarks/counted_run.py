"""`wrom` with count_mpi.c preloaded: each rank leaves counts-RANK.json, with a row for each phase.

A row has messages, reductions, other collective calls, iterations, and the peak memory so far.
"""

import ctypes
import json
import resource
import sys
from pathlib import Path

import numpy as np

from wrom_hpc.cli.main import main
from wrom_hpc.runtime.progress import Progress
from wrom_hpc.solvers.ladder import Ladder

calls = (ctypes.c_double * 3).in_dll(ctypes.CDLL(None), "mpi_counts")
phases, rungs, before = {}, set(), np.zeros(4)
charge, make = Progress._charge, Ladder.__init__


def charged(progress):
    now = np.array([*calls, sum(rung.iterations for rung in rungs)])
    row = phases.setdefault(progress._open[-1] if progress._open else "between", np.zeros(5))
    row[:4] += now - before
    row[4], before[:] = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, now
    charge(progress)


def made(ladder, own):
    rungs.update(own)
    make(ladder, own)


Progress._charge, Ladder.__init__ = charged, made
status = main()
rank = sys.modules["mpi4py.MPI"].COMM_WORLD.rank
Path(f"counts-{rank}.json").write_text(json.dumps({k: v.tolist() for k, v in phases.items()}))
sys.exit(status)
