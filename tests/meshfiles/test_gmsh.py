"""Reading Gmsh's files, against Gmsh itself and the geometry."""

import re

import numpy as np
import pytest

from tests.geometries import CUBE, CUBE_GROUPS, PLATE, PLATE_GROUPS, gmsh_file
from tests.meshfiles.measuring import measure, read_cells, sizes
from tests.support import launch
from wrom_hpc.errors import InputError
from wrom_hpc.report.mesh_overview import mesh_overview

FORMATS = [
    ("-format", version, *binary)
    for version in ("msh22", "msh41", "msh42")
    for binary in ((), ("-bin",))
]


@pytest.mark.parametrize(
    "options", [*FORMATS, ("-save_parametric",), ("-format", "msh40"), ("-order", "2")]
)
def test_every_format_gives_the_groups_even_where_they_overlap(options):
    cells = read_cells(gmsh_file(PLATE + PLATE_GROUPS, *options))
    assert measure(cells.points, cells.corners) == pytest.approx(1)
    areas = {tag: measure(cells.points, cells.corners[c]) for tag, c in cells.cell_groups.items()}
    assert areas == pytest.approx({1: 0.5, 2: 0.5, 3: 1})
    lengths = {tag: measure(cells.points, each) for tag, each in cells.facet_groups.items()}
    assert lengths == pytest.approx({11: 1, 12: 1, 13: 1, 14: 1, 15: 2})
    assert cells.legend.names[2, 2] == "air gap"


@pytest.mark.parametrize("options", FORMATS)
def test_every_format_in_three_dimensions(options):
    cells = read_cells(gmsh_file(CUBE + CUBE_GROUPS, *options))
    assert measure(cells.points, cells.corners) == pytest.approx(1)
    assert measure(cells.points, cells.facet_groups[12]) == pytest.approx(1)
    assert cells.points[cells.facet_groups[12], 0] == pytest.approx(1)


@pytest.mark.parametrize("options", FORMATS[-2:])
def test_embedded_entities_and_lists_of_edges_change_nothing(options):
    embedded = """
    Point(21) = {0.5, 0.5, 0.5}; Point{21} In Volume{1};
    Point(22) = {0, 0.3, 0.5}; Point(23) = {0, 0.7, 0.5}; Line(21) = {22, 23};
    Curve{21} In Surface{1};
    Rectangle(21) = {0.25, 0.25, 0.75, 0.5, 0.5}; Surface{21} In Volume{1};
    Physical Surface("sheet") = {21};
    Mesh 3; CreateMeshEdges; CreateMeshFaces;
    """
    found = sizes(read_cells(gmsh_file(CUBE + CUBE_GROUPS + embedded, *options)))
    assert found == pytest.approx({"all": 1, "left": 1, "right": 1, "sheet": 0.25})


def test_polygons_beside_triangles_are_not_left_out(tmp_path):
    script = """if True:
    import gmsh
    gmsh.initialize(); gmsh.model.addDiscreteEntity(2, 1); mesh = gmsh.model.mesh
    mesh.addNodes(2, 1, range(1, 7), [0,0,0, 2,0,0, 2,2,0, 1,3,0, 0,2,0, 4,0,0])
    mesh.addElementsByType(1, 2, [], [2, 6, 3]); mesh.addPolygons(1, [], [1, 2, 3, 4, 5], [5])
    gmsh.write("house.msh")
    """
    launch("-c", script, cwd=tmp_path)
    with pytest.raises(InputError, match="polygons or polyhedra, which are not supported"):
        read_cells(tmp_path / "house.msh")


def test_windows_line_ends_and_a_byte_order_mark(tmp_path):
    original = gmsh_file(PLATE + PLATE_GROUPS, *FORMATS[0])
    path = tmp_path / "part.msh"
    path.write_bytes(b"\xef\xbb\xbf" + original.read_bytes().replace(b"\n", b"\r\n"))
    assert read_cells(path).legend.names == read_cells(original).legend.names
    assert np.array_equal(read_cells(path).points, read_cells(original).points)


@pytest.mark.parametrize(
    ("geometry", "options", "words"),
    [
        (PLATE, ("-order", "3"), "third or a higher order.*gmsh -order 1"),
        (PLATE, ("-format", "msh1"), 'format "1".*-format msh41'),
        (PLATE, ("-part", "2"), "partitioned"),
        (PLATE + "Physical Curve(1) = {1};", (), "only lines.*Physical Surface"),
        (PLATE + "Physical Surface(1) = {1}; Physical Curve(2) = {3};", (), "group 2.*not all"),
        (CUBE, (), "surface in 3-D.*Physical Volume"),
    ],
)
def test_refusals_give_the_cause_and_the_mend(geometry, options, words):
    with pytest.raises(InputError, match=words):
        read_cells(gmsh_file(geometry, *options))


@pytest.mark.parametrize("version", ["2", "2.000000", "2.20"])
def test_a_version_is_a_number(version, tmp_path):
    text = gmsh_file(PLATE + PLATE_GROUPS, *FORMATS[0]).read_text()
    (path := tmp_path / "part.msh").write_text(text.replace("2.2 0 8", f"{version} 0 8"))
    assert sizes(read_cells(path))["steel"] == pytest.approx(0.5)


@pytest.mark.parametrize("options", FORMATS[::5])
def test_points_and_lines_of_a_solid_are_listed(options):
    groups = 'Physical Point("well", 5) = {2}; Physical Point(6) = {1, 3};'
    groups += 'Physical Curve("wire", 7) = {1};'
    path = gmsh_file(CUBE + CUBE_GROUPS + groups, *options)
    rows = [" ".join(line.split()) for line in mesh_overview(path).splitlines()]
    assert {'"well" (5) 1 point at (0, 0, 0)', "6 2 points"} < set(rows)
    assert any(re.fullmatch(r'"wire" \(7\) \d+ lines', row) for row in rows)


def test_a_named_group_0_is_not_the_rest_of_the_boundary(tmp_path):
    text = gmsh_file(PLATE + PLATE_GROUPS, *FORMATS[0]).read_text()
    text = text.replace('1 11 "left"', '1 0 "left"').replace(" 1 2 11 6 ", " 1 2 0 6 ")
    (path := tmp_path / "part.msh").write_text(text)
    assert sizes(read_cells(path))["left"] == pytest.approx(1)


def test_a_surface_that_gmsh_left_out_is_named():
    (sentence,) = read_cells(gmsh_file(PLATE + "Physical Surface(1) = {1};")).legend.doubts
    assert "Surface 2 has no cells" in sentence


@pytest.mark.parametrize("options", FORMATS)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(options, tmp_path):
    content = gmsh_file(PLATE + PLATE_GROUPS, *options).read_bytes()
    path, random = tmp_path / "part.msh", np.random.default_rng(0)
    for cut in [0, 5, 20, *random.integers(len(content) - 2, size=40)]:
        path.write_bytes(content[:cut])
        with pytest.raises(InputError, match=r"truncated|empty|neither"):
            read_cells(path)
    refused = 0
    for start in random.integers(len(content), size=60):
        path.write_bytes(content[:start] + content[start + 30 :])
        try:
            read_cells(path)
        except InputError:
            refused += 1
    assert refused > 50


def test_lines_between_sections_are_comments_and_no_periodic_links_are_no_loss(tmp_path):
    (path := tmp_path / "a.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n// a triangle\n"
        "$Nodes\n3\n1 0 0 0\n2 2 0 0\n3 0 3 0\n$EndNodes\n"
        "$Elements\n1\n1 2 2 4 1 1 2 3\n$EndElements\n$Periodic\n0\n$EndPeriodic\nand its name\n"
        '$PhysicalNames\n1\n2 4 "steel"\n$EndPhysicalNames\n'
    )
    mesh = read_cells(path)
    assert sizes(mesh) == pytest.approx({"steel": 3}) and not mesh.legend.doubts
