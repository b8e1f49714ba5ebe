"""Groups in a process that runs one study after another."""

import gc

from tests.support import parallel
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
