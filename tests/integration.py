"""`python -m tests.integration FILE.pvtu`: VTK's own integrals of a file, as JSON.

It has a process of its own, so that VTK's libraries never meet PETSc's.
"""

import json
import sys

from tests.support import ROOT, launch


def integrals(path):
    """The body's "size", and the integral of each scalar field by name."""
    return json.loads(launch("-m", "tests.integration", path, cwd=ROOT).stdout)


if __name__ == "__main__":
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    reader, integrator = vtkXMLPUnstructuredGridReader(), vtkIntegrateAttributes()
    reader.SetFileName(sys.argv[1])
    integrator.SetInputConnection(reader.GetOutputPort())
    integrator.Update()
    cells, points = integrator.GetOutput().GetCellData(), integrator.GetOutput().GetPointData()
    arrays = map(points.GetArray, range(points.GetNumberOfArrays()))
    size = (cells.GetArray("Volume") or cells.GetArray("Area")).GetValue(0)
    print(json.dumps({"size": size, **{each.GetName(): each.GetValue(0) for each in arrays}}))
