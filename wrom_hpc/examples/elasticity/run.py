"""The study of study.toml, driven from Python:  mpiexec -n 2 python run.py"""

from beam import problem
from mpi4py import MPI

import wrom_hpc

study = {
    "parameters": {
        "default": {
            "distribution": "lognormal",
            "log_mean": 5.3,
            "log_std": 0.2,
            "bounds": [90, 450],
        },
        "nu": {"distribution": "uniform", "bounds": [0.25, 0.35]},
        "force": {"distribution": "normal", "mean": 0.01, "std": 0.001, "bounds": [0.006, 0.014]},
    },
    "training": {"rule": "gauss", "level": 2},
    "reduction": {"method": "pod", "size": 15},
    "validation": {"samples": 30},
}
model = wrom_hpc.run(study, "out-script", problem=problem, comm=MPI.COMM_WORLD)

if MPI.COMM_WORLD.rank == 0:
    design = {"nu": 0.3, "force": 0.01, "E1": 200, "E2": 200, "E3": 200}
    point = [design[name] for name in model.parameter_names]
    print("deflection:", model.outputs(point)["deflection"])
