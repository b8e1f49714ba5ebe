"""Groups in a process that runs one study after another."""

import gc

from tests.support import launch, parallel
from tests.truths import world


@parallel(2)
def test_a_groups_mesh_outlives_its_team():
    import firedrake as fd

    from wrom_hpc.runtime.team import Team

    team = Team(world(), 2)
    comm, mesh = team.comm, fd.UnitSquareMesh(2, 2, comm=team.comm)
    del team
    gc.collect()
    assert comm and abs(fd.assemble(1 * fd.dx(mesh)) - 1) < 1e-14
    assert Team(world(), 2).comm == comm


def test_the_process_ends_though_one_rank_outlives_an_object():
    script = """
from mpi4py import MPI
from petsc4py import PETSc
from wrom_hpc.runtime.garbage import secure_exit
secure_exit(MPI.COMM_WORLD)
ksp = PETSc.KSP().create()
pc = ksp.getPC()
if MPI.COMM_WORLD.rank:  # as when Python's collector comes earlier on this rank
    del pc
ksp.destroy()
"""
    launch("-c", script, ranks=2, timeout=30)
