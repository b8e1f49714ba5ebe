"""VTK integrates every kind of cell that is drawn to its volume."""

import pytest

from tests.integration import integrals
from tests.studies import new_path
from tests.support import parallel
from tests.truths import world


@parallel(2)
def test_no_cell_is_inside_out():
    import firedrake as fd

    from wrom_hpc.folder.paraview import Drawing, write_paraview

    for mesh, degree in (
        (fd.UnitCubeMesh(2, 2, 2), 1),
        (fd.UnitCubeMesh(2, 2, 2), 2),
        (fd.UnitCubeMesh(2, 2, 2, hexahedral=True), 1),
        (fd.UnitSquareMesh(3, 3, quadrilateral=True), 1),
    ):
        drawing, path = (
            Drawing(fd.FunctionSpace(mesh, "CG", degree)),
            new_path().with_suffix(".pvtu"),
        )
        function = fd.Function(drawing.space, name="u")
        function.dat.data[:] = 1 + drawing.points[: len(function.dat.data), 0]
        write_paraview(path, drawing, [function])
        found = world().bcast(integrals(path) if world().rank == 0 else None)
        assert found == pytest.approx({"size": 1.0, "u": 1.5})
