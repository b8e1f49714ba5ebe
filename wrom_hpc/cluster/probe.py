"""What `wrom doctor` runs on each rank, in processes that are free to crash or hang.

Rank 0 prints each step's facts as soon as it has them, so a crash shows which step it was.
"""

import json
import socket
import sys
import tempfile
from pathlib import Path
from typing import Any

from wrom_hpc.cluster.commands import PROBE_PREFIX
from wrom_hpc.errors import WromError
from wrom_hpc.runtime.caches import node_folder
from wrom_hpc.runtime.startup import import_firedrake


def _libraries(comm: Any) -> dict[str, Any]:
    import h5py
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc

    packages = ("mumps", "cholmod", "superlu_dist", "hypre", "ptscotch", "parmetis", "hdf5")
    return {
        "ranks": comm.size,
        "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0"),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "real": PETSc.ScalarType().dtype.name == "float64",
        "index_bits": 8 * PETSc.IntType().itemsize,
        "packages": [name for name in packages if PETSc.Sys.hasExternalPackage(name)],
        "hdf5": h5py.version.hdf5_version,
        "h5py_mpi": h5py.get_config().mpi,
    }


def _caches(comm: Any) -> dict[str, Any]:
    import os

    from pyop2.configuration import configuration

    kernels = os.environ.get("FIREDRAKE_TSFC_KERNEL_CACHE_DIR")
    folders = (configuration["cache_dir"], kernels, node_folder())
    return {"folders": [str(folder) for folder in folders if folder]}


def _solve(comm: Any) -> dict[str, Any]:
    """Solve for a linear function, which the elements hold exactly."""
    import firedrake as fd

    mesh = fd.UnitSquareMesh(8, 8, comm=comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    exact, solution = fd.Function(space).interpolate(x + 2 * y), fd.Function(space)
    fd.solve(
        fd.inner(fd.grad(solution), fd.grad(fd.TestFunction(space))) * fd.dx == 0,
        solution,
        fd.DirichletBC(space, exact, "on_boundary"),
        solver_parameters={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12},
    )
    error = abs(solution.dat.data_ro - exact.dat.data_ro).max(initial=0)
    nodes = len(set(comm.allgather(socket.gethostname())))
    return {"ranks": comm.size, "nodes": nodes, "error": max(comm.allgather(float(error)))}


def _write(comm: Any) -> dict[str, Any]:
    """Write one file from all ranks, on the file system of the current folder."""
    import h5py

    from wrom_hpc.runtime.collective import on_root

    with tempfile.TemporaryDirectory(prefix=".wrom-doctor-", dir=".") as own:
        path = Path(comm.bcast(own)) / "trial.h5"
        with h5py.File(path, "w", driver="mpio", comm=comm) as file:
            file.create_dataset("ranks", (comm.size,), "i")[comm.rank] = comm.rank + 1

        def read() -> bool:
            with h5py.File(path, locking=False) as file:
                return list(file["ranks"]) == list(range(1, comm.size + 1))

        return {"intact": on_root(comm, read)}


def main() -> None:
    try:
        import_firedrake()
    except WromError as error:
        sys.exit(str(error))
    from mpi4py import MPI

    from wrom_hpc.runtime.collective import abort_if_alone

    comm = MPI.COMM_WORLD
    with abort_if_alone(comm):
        for step in (_libraries, _caches, _solve, _write):
            facts = step(comm)
            if comm.rank == 0:
                print(PROBE_PREFIX + json.dumps({step.__name__[1:]: facts}), flush=True)


if __name__ == "__main__":
    main()
