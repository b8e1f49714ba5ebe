"""XDMF files, as meshio, DOLFIN and DOLFINx write them."""

import shutil
from dataclasses import replace

import h5py
import meshio
import numpy as np
import pytest

from scripts.trials.writers import write_mesh
from tests.meshfiles.measuring import drawn, outline, read_cells, sizes, written
from tests.studies import square
from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.contents import MeshSource
from wrom_hpc.meshfiles.formats import companions

DOLFINX = """<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh"><Topology TopologyType="Triangle" NumberOfElements="2">
<DataItem Dimensions="2 3" NumberType="Int">0 1 2 0 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem></Geometry></Grid>
<Grid Name="facet_tags"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="PolyLine" NumberOfElements="2" NodesPerElement="2">
<DataItem Dimensions="2 2" NumberType="Int">0 1 1 2</DataItem></Topology>
<Attribute Name="facet_tags" Center="Cell"><DataItem Dimensions="2 1">4 -6</DataItem></Attribute>
</Grid><Grid Name="cell_tags"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 2 3</DataItem></Topology>
<Attribute Name="cell_tags" Center="Cell"><DataItem Dimensions="1 1">9</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


def test_xdmf_with_its_tags_in_further_grids(tmp_path):
    (path := tmp_path / "mesh.xdmf").write_text(DOLFINX)
    assert sizes(read_cells(path)) == pytest.approx({"9": 1, "4": 2, "-6": 1})


def test_an_xdmf_facet_file_is_found_chosen_or_refused(tmp_path):
    path = written(tmp_path, ".xdmf")
    assert [each.name for each in companions(MeshSource(path))] == [
        *("part_facets.xdmf", "part.h5", "part_facets.h5")
    ]
    (tmp_path / "part_facets.xdmf").rename(tmp_path / "a.xdmf")
    assert sizes(read_cells(path))["13"] == pytest.approx(2)
    shutil.copy(tmp_path / "a.xdmf", tmp_path / "b.xdmf")
    assert (
        '"a.xdmf", "b.xdmf"; choose one, as in problem.facet_file'
        in (read_cells(path).legend.undecided[1])
    )
    assert sizes(read_cells(path, facet_file=tmp_path / "b.xdmf"))["13"] == pytest.approx(2)
    write_mesh(tmp_path / "other.xdmf", drawn(square(5)))
    with pytest.raises(InputError, match="that the mesh lacks"):
        read_cells(path, facet_file=tmp_path / "other_facets.xdmf")
    with pytest.raises(InputError, match=r"only data; name part\.xdmf"):
        read_cells(tmp_path / "part.h5")
    (tmp_path / "part.h5").unlink()
    with pytest.raises(InputError, match=r'"part.h5", which is missing'):
        read_cells(path)


def test_an_xdmf_mesh_never_takes_the_facets_of_another(tmp_path):
    path, drawing = written(tmp_path, ".xdmf"), drawn(square(4))
    (tmp_path / "part_facets.xdmf").unlink()
    write_mesh(tmp_path / "wide.xdmf", replace(drawing, points=drawing.points * 2))
    for name in "wide_facets.xdmf", "boundaries.xdmf":
        (tmp_path / "wide_facets.xdmf").rename(tmp_path / name)
        mesh = read_cells(path)
        assert not mesh.facet_groups and not mesh.legend.undecided
    write_mesh(tmp_path / "twin.xdmf", drawing)
    mesh = read_cells(path)
    assert not mesh.facet_groups and '"twin_facets.xdmf", which may' in mesh.legend.undecided[1]
    assert sizes(read_cells(tmp_path / "twin.xdmf"))["13"] == pytest.approx(2)


def test_an_xdmf_facet_file_that_is_of_no_use_is_named_with_the_cause(tmp_path):
    path, facets = written(tmp_path, ".xdmf"), tmp_path / "part_facets.xdmf"
    with h5py.File(facets.with_suffix(".h5"), "a") as file:
        file["data1"][0] = [0, 24]
    assert "part_facets.xdmf are not all sides" in read_cells(path).legend.undecided[1]
    facets.with_suffix(".h5").unlink()
    assert '"part_facets.h5", which is missing' in read_cells(path).legend.undecided[1]
    facets.write_text(facets.read_text()[:200])
    assert "part_facets.xdmf is truncated" in read_cells(path).legend.undecided[1]
    with pytest.raises(InputError, match=r"part_facets\.xdmf is truncated"):
        read_cells(path, facet_file=facets)


def test_xdmf_as_dolfinx_writes_it_with_the_mesh_again_beside_the_facets(tmp_path):
    (tmp_path / "mesh_facets.xdmf").write_text(DOLFINX)
    (path := tmp_path / "mesh.xdmf").write_text(
        DOLFINX.partition('<Grid Name="facet_tags">')[0] + "</Domain></Xdmf>"
    )
    assert sizes(read_cells(path)) == pytest.approx({"4": 2, "-6": 1})
    (tmp_path / "mesh_facets.xdmf").rename(tmp_path / "other.xdmf")
    assert sizes(read_cells(path)) == {}


@pytest.mark.parametrize("folder", ["/no/such/run/", "C:\\Users\\run\\"])
def test_xdmf_data_that_were_copied_from_another_machine(tmp_path, folder):
    truth = outline(read_cells(path := written(tmp_path, ".xdmf")))
    for each in tmp_path.glob("*.xdmf"):
        each.write_text(each.read_text().replace(">part", f">{folder}part"))
    assert folder in path.read_text() and outline(read_cells(path)) == truth


def test_xdmf_with_references_polygons_and_one_binary_file_for_all_arrays(tmp_path):
    def read(domain):
        (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{domain}</Domain></Xdmf>")
        return read_cells(tmp_path / "a.xdmf")

    def item(sizes, kind, start):
        return (
            f'<DataItem Format="Binary" Dimensions="{sizes}" NumberType="{kind}" Precision="8" '
            f'Seek="{8 * start}">a.bin</DataItem>'
        )

    points, numbers = np.array([0.0, 0, 2, 0, 2, 1, 0, 3]), np.array([3, 3, 0, 1, 2, 4, 0, 2, 3])
    rest = np.array([0, 1, 2, 0, 2, 3, 5, 6])
    (tmp_path / "a.bin").write_bytes(points.tobytes() + numbers.tobytes() + rest.tobytes())
    geometry = f'<Geometry Type="XY">{item("4 2", "Float", 0)}</Geometry>'
    tags = f'<Attribute Name="soil" Center="Cell">{item(2, "Int", 23)}</Attribute>'
    mixed = f'<Topology Type="Mixed">{item(9, "Int", 8)}</Topology>'
    polygons = f'<Topology Type="Polygon" NodesPerElement="3">{item(6, "Int", 17)}</Topology>'
    references = '<Topology Reference="/Xdmf/Domain/Topology[1]"/><Geometry Reference="XML"/>'
    for domain in (
        f"<Grid>{mixed}{geometry}{tags}</Grid>",
        f"{polygons}{geometry}<Grid>{references}{tags}</Grid>",
    ):
        assert sizes(read(domain)) == pytest.approx({"5": 1, "6": 3})
    with pytest.raises(InputError, match="it holds a structured grid"):
        read(f'<Grid><Topology Type="2DSMesh" Dimensions="2 2"/>{geometry}</Grid>')


def test_an_array_of_an_xdmf_time_series_makes_groups_if_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where meshio puts the data
    with meshio.xdmf.TimeSeriesWriter(path := tmp_path / "a.xdmf") as writer:
        corners = np.array([[0, 1, 2], [0, 2, 3]])
        writer.write_points_cells([[0.0, 0], [2, 0], [2, 1], [0, 3]], [("triangle", corners)])
        for time, values in enumerate([[5, 6], [6, 6]]):
            writer.write_data(time, cell_data={"soil": [np.array(values)]})
    assert sizes(read_cells(path)) == {}
    assert sizes(read_cells(path, cell_tags="soil")) == pytest.approx({"5": 1, "6": 3})
