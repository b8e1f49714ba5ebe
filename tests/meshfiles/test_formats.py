"""Other programs' files: written by meshio, by Gmsh, by VTK, and after their manuals."""

import bz2
import gzip
import lzma
import shutil
from dataclasses import replace

import h5py
import meshio
import numpy as np
import pytest

from scripts.trials.writers import write_mesh
from tests.geometries import PLATE, PLATE_GROUPS, QUADRILATERALS, gmsh_file
from tests.meshfiles.measuring import drawn, groups, measure, outline, places, read_cells, sizes
from tests.studies import random_body, square
from tests.support import launch
from wrom_hpc.cli.main import main
from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.contents import MeshSource
from wrom_hpc.meshfiles.formats import companions

SUFFIXES = [".msh", ".xdmf", ".exo", ".inp", ".med", ".vtu", ".vtk", ".mesh", ".meshb", ".xml"]


def written(folder, suffix, body=None, **options):
    write_mesh(path := folder / f"part{suffix}", drawn(body or square(4), **options))
    return path


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_kind_of_cell_keeps_its_place_and_its_groups(suffix, tmp_path):
    for seed, (dimension, kind) in enumerate(
        (d, k) for d in (2, 3) for k in ("jittered", "boxes", "mixed")
    ):
        if suffix == ".xml" and kind != "jittered":
            continue
        body = random_body(seed, dimension, 170, kind)
        (folder := tmp_path / str(seed)).mkdir()
        mesh = read_cells(written(folder, suffix, body))
        regions = {tag: body.cells[body.regions == tag] for tag in set(body.regions.tolist())}
        for found, true in zip(groups(mesh), (regions, body.boundary()), strict=True):
            assert {int(name): places(mesh.points, rows) for name, rows in found.items()} == {
                tag: places(body.points, rows) for tag, rows in true.items()
            }


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(suffix, tmp_path, capfd):
    path, random = written(tmp_path, suffix), np.random.default_rng(0)
    content, refused = path.read_bytes(), 0
    for cut in random.integers(len(content), size=12):
        for damaged in content[:cut], content[:cut] + b"\0\xff?" + content[cut + 40 :]:
            path.write_bytes(damaged)
            try:
                read_cells(path)
            except InputError:
                refused += 1
    assert refused > 12 and not "".join(capfd.readouterr())


@pytest.mark.parametrize("suffix", [".msh", ".exo", ".inp", ".vtu", ".vtk", ".mesh", ".meshb"])
def test_a_compressed_file_is_the_same_mesh(suffix, tmp_path):
    path = written(tmp_path, suffix)
    for packer, ending in (gzip, ".gz"), (bz2, ".bz2"), (lzma, ".xz"):
        content = packer.compress(path.read_bytes())
        (packed := tmp_path / (path.name + ending)).write_bytes(content)
        assert outline(read_cells(packed)) == outline(read_cells(path))
        packed.write_bytes(content[: len(content) // 2])
        with pytest.raises(InputError, match="truncated"):
            read_cells(packed)


@pytest.mark.parametrize("suffix", [".mesh", ".meshb", ".exo"])
def test_a_file_that_is_cut_short_is_refused(suffix, tmp_path):
    path = written(tmp_path, suffix, square(1))
    content = path.read_bytes()
    for cut in range(24, len(content) - 12, 1 + len(content) // 150):
        path.write_bytes(content[:cut])
        with pytest.raises(InputError, match="truncated"):
            read_cells(path)


@pytest.mark.parametrize("suffix", [".xml", ".xdmf"])
def test_the_files_of_a_mesh_are_found_in_capitals_and_never_another_s(suffix, tmp_path):
    truth = outline(read_cells(path := written(tmp_path, suffix)))
    shutil.copy(path, other := path.with_stem("Part"))
    if other.samefile(path):
        pytest.skip("this file system knows no case")
    assert not read_cells(other).facet_groups
    other.unlink()
    for each in list(tmp_path.iterdir()):
        each.rename(each.with_name(each.name.upper()))
    assert outline(read_cells(path.with_name(path.name.upper()))) == truth


LAYERS = (
    PLATE
    + """
Mesh.MeshSizeMax = 0.5;
Transfinite Curve{:} = 3; Transfinite Surface{1}; Recombine Surface{1};
low[] = Extrude {0, 0, 1} { Surface{1, 2}; Layers{2}; Recombine; };
high[] = Extrude {0, 0, 2} { Surface{low[0], low[6]}; };
Physical Volume("low", 1) = {low[1], low[7]}; Physical Volume("high", 2) = {high[1], high[7]};
Physical Surface("floor", 3) = {1, 2};
"""
)
_EXPORT = """
import sys, gmsh
gmsh.initialize(); gmsh.open(sys.argv[1])
for order in 1, 2:
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1); gmsh.model.mesh.setOrder(order)
    for suffix in ("msh", "med", "vtk") + ("inp",) * (order == 1):
        gmsh.write(f"order-{order}.{suffix}")
    gmsh.option.setNumber("Mesh.Binary", 1); gmsh.write(f"binary-{order}.vtk")
    gmsh.option.setNumber("Mesh.Binary", 0)
"""


def test_what_gmsh_exports_of_all_four_solids_conforms(tmp_path):
    launch("-c", _EXPORT, gmsh_file(LAYERS), cwd=tmp_path)
    paths = sorted(tmp_path.iterdir())
    assert len(paths) == 9
    for path in paths:
        mesh = read_cells(path)
        assert len(mesh.counts) == 4 and not mesh.legend.doubts
        found = sizes(mesh)
        keys = ["low", "high", "floor"] if "low" in found else ["1", "2", "3"]
        assert [found[key] for key in keys] == pytest.approx([1, 2, 1]), path.name
        faces = np.sort(mesh.corners[:, mesh.shape.sides].reshape(-1, 3))
        faces, counts = np.unique(faces, axis=0, return_counts=True)
        assert measure(mesh.points, faces[counts == 1]) == pytest.approx(14), path.name


def test_gmsh_s_second_order_quadrilaterals_in_medit_s_format():
    mesh = read_cells(gmsh_file(PLATE + QUADRILATERALS, "-order", "2", "-format", "mesh"))
    assert mesh.shape.corners == 4 and not mesh.legend.doubts
    assert measure(
        mesh.points, np.r_[mesh.corners[:, :3], mesh.corners[:, [2, 3, 0]]]
    ) == pytest.approx(1)


def test_exodus_sides_are_those_that_vtk_finds(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    body = random_body(0, 3, 170, "mixed")
    path = written(
        tmp_path,
        ".exo",
        replace(body, written=[(k, rows) for k, (_, rows) in enumerate(body.written, 1)]),
    )
    reader = vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for index in range(3):
        reader.SetObjectStatus(reader.SIDE_SET, index, 1)
    reader.Update()
    mesh = read_cells(path)
    for index in range(3):
        block = reader.GetOutput().GetBlock(4).GetBlock(index)
        own = mesh.points[mesh.facet_groups[reader.GetObjectId(reader.SIDE_SET, index)]]
        found = vtk_to_numpy(block.GetPoints().GetData())
        own = np.unique(own.reshape(-1, 3), axis=0)
        assert np.unique(found, axis=0) == pytest.approx(own, abs=1e-6)


def letters(*names):
    return np.array([name.encode("gbk") for name in names], "S33").view("S1").reshape(-1, 33)


def exodus(path, blocks, **variables):
    """Two squares side by side: the nodes 1 to 3 are at the bottom, and 4 to 6 at the top."""
    with h5py.File(path, "w") as file:
        file.update({"coordx": [0.0, 1, 2] * 2, "coordy": [0.0] * 3 + [1.0] * 3} | variables)
        for place, (kind, nodes) in enumerate(blocks, 1):
            file[f"connect{place}"] = nodes
            file[f"connect{place}"].attrs["elem_type"] = np.bytes_(kind)
    return path


def test_exodus_numbers_of_blocks_side_sets_and_node_sets_do_not_mix(tmp_path):
    blocks = [("QUAD4", [[1, 2, 5, 4]]), ("QUAD4", [[2, 3, 6, 5]])]
    blocks += [("BAR2", [[4, 5]]), ("BAR2", [[5, 6]])]
    path = exodus(
        tmp_path / "a.e",
        blocks,
        eb_prop1=[0, 2**40, 1, 2],
        eb_names=letters("钢", "铝", "", ""),
        ss_prop1=[0, 1],
        ss_names=letters("bottom", ""),
        elem_ss1=[1],
        side_ss1=[1],
        elem_ss2=[2],
        side_ss2=[2],
        ns_prop1=[2, 7],
        node_ns1=[1, 4],
        node_ns2=[3],
    )
    mesh = read_cells(path)
    middles = {k: mesh.points[v].mean(axis=1).tolist() for k, v in groups(mesh)[1].items()}
    assert middles == {
        "bottom": [[0.5, 0]],
        "1": [[2, 0.5]],
        "block_1": [[0.5, 1]],
        "2": [[1.5, 1]],
        "nodeset_2": [[0, 0.5]],
    }
    assert [mesh.legend.describe(2, tag) for tag in (0, *mesh.cell_groups)] == [
        *('"钢" (0)', f'"铝" ({2**40})')
    ]
    assert [(each.label, each.kind) for each in mesh.legend.others] == [("7", "a group of points")]


def test_a_one_dimensional_exodus_file_is_refused_as_that(tmp_path):
    sets = {"ss_prop1": [0], "elem_ss1": [1], "side_ss1": [1], "ns_prop1": [0], "node_ns1": [1]}
    with h5py.File(exodus(tmp_path / "a.e", [("EDGE2", [[1, 2], [2, 3]])], **sets), "a") as file:
        del file["coordy"]
    with pytest.raises(InputError, match="only lines") as caught:
        read_cells(tmp_path / "a.e")
    assert "damaged" not in str(caught.value) and "Gmsh" not in str(caught.value)


def test_exodus_in_hdf5_with_shells_names_and_node_sets(tmp_path):
    with h5py.File(path := tmp_path / "part.e", "w") as file:
        file.update(coordx=[0.0, 2, 2, 0], coordy=[0.0, 0, 1, 1], coordz=[0.0] * 4)
        file.update(connect1=[[1, 2, 3, 4]], eb_prop1=[7], eb_names=letters("sheet"))
        file["connect1"].attrs["elem_type"] = np.bytes_("SHELL4")
        file.update(ss_prop1=[1], elem_ss1=[1], side_ss1=[3])
        file.update(ns_prop1=[1, 2], ns_names=letters("", "end"), node_ns1=[3, 4], node_ns2=[2, 3])
    mesh = read_cells(path)
    cells, facets = groups(mesh)
    assert list(cells) == ["sheet"] and list(mesh.cell_groups) == [7]
    middles = {name: mesh.points[rows[0]].mean(axis=0).tolist() for name, rows in facets.items()}
    assert middles == {"1": [1, 0], "nodeset_1": [1, 1], "end": [2, 0.5]}


@pytest.mark.parametrize(
    ("corners", "sides"),
    [([1, 2, 3], [3, 3]), ([1, 3, 2], [3, 3]), ([1, 2, 3], [1, 3]), ([3, 1, 2], [4, 5])],
)
def test_exodus_triangles_in_space_by_either_numbering_of_their_sides(tmp_path, corners, sides):
    """Two blocks of one triangle each. In every case the sides are the bottom and the top."""
    other = {(3, 3): [(n + 1) % 4 + 1 for n in corners], (1, 3): [4, 1, 3], (4, 5): [4, 1, 3]}
    with h5py.File(path := tmp_path / "part.e", "w") as file:
        file.update(coordx=[0.0, 2, 2, 0], coordy=[0.0, 0, 1, 1], coordz=[5.0] * 4)
        file.update(connect1=[corners], connect2=[other[tuple(sides)]], eb_prop1=[1, 2])
        for block in "connect1", "connect2":
            file[block].attrs["elem_type"] = np.bytes_("TRI3")
        file.update(ss_prop1=[9], elem_ss1=[1, 2], side_ss1=sides)
    mesh = read_cells(path)
    assert sorted(mesh.points[mesh.facet_groups[9]].mean(axis=1).tolist()) == [[1, 0], [1, 1]]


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


def test_of_several_arrays_a_key_picks_one(tmp_path):
    mesh = drawn(square(4)).for_meshio("material")
    mesh.cell_data["zone"] = [5 + 0 * each for each in mesh.cell_data["material"]]
    mesh.cell_data["weight"] = [0.5 + each for each in mesh.cell_data["material"]]
    mesh.write(path := tmp_path / "part.vtu")
    reason = read_cells(path).legend.undecided[2]
    assert '"material" (with 1, 2), "zone" (with 5); choose one, as in problem.cell_tags' in reason
    found = sizes(read_cells(path, cell_tags="material"))
    assert found == pytest.approx({"1": 0.5, "2": 0.5, "11": 1, "12": 1, "13": 2})
    with pytest.raises(InputError, match=r'problem.cell_tags: it has no array "weight".*"zone"'):
        read_cells(path, cell_tags="weight")
    with pytest.raises(InputError, match=r"problem\.cell_tags is for .* this is Gmsh"):
        read_cells(written(tmp_path, ".msh"), cell_tags="material")


def test_a_conversion_by_meshio_keeps_gmsh_s_groups(tmp_path):
    mesh = meshio.read(gmsh_file(PLATE + PLATE_GROUPS, "-format", "msh22"))
    for suffix in ".vtu", ".xdmf":
        mesh.write(path := tmp_path / f"part{suffix}")
        found = read_cells(path)
        assert measure(found.points, found.corners[found.cell_groups[3]]) == pytest.approx(1)
        assert measure(found.points, found.facet_groups[15]) == pytest.approx(2)


def test_dolfin_s_other_numbering_of_facets_and_its_packed_files(tmp_path):
    body = random_body(0, 2, 60, "jittered")
    path = written(tmp_path, ".xml", body)
    cells = np.sort(np.concatenate([rows for _, rows in drawn(body).cells]))
    facets = dict.fromkeys(tuple(np.delete(row, k)) for row in cells for k in range(3))
    left = {tuple(row) for row in body.boundary()[11]}
    marks = "".join(
        f'<entity index="{n}" value="{4 * (f in left)}"/>' for n, f in enumerate(facets)
    )
    head = f'<dolfin><mesh_function type="uint" dim="1" size="{len(facets)}">'
    (tmp_path / "part_facet_region.xml").write_text(f"{head}{marks}</mesh_function></dolfin>")
    (packed := tmp_path / "part.xml.gz").write_bytes(gzip.compress(path.read_bytes()))
    mesh = read_cells(packed)
    assert places(mesh.points, mesh.facet_groups[4]) == places(body.points, body.boundary()[11])
    write_mesh(tmp_path / "other.xml", drawn(square(3)))
    with pytest.raises(InputError, match="does not fit"):
        read_cells(path, facet_file=tmp_path / "other_facet_region.xml")


def test_only_curved_cells_are_doubted_and_twisted_ones_refused(tmp_path):
    disc = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5;'
    assert "are curved" in read_cells(gmsh_file(disc, "-order", "2")).legend.doubts[0]
    write_mesh(path := tmp_path / "part.vtu", drawn(random_body(0, 3, 170, "jittered")), True)
    assert not read_cells(path).legend.doubts
    meshio.Mesh([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], {"quad": [[0, 1, 2, 3]]}).write(
        path
    )
    with pytest.raises(InputError, match="twisted"):
        read_cells(path)


def test_info_lists_a_mesh_without_firedrake(tmp_path, capsys):
    path = written(tmp_path, ".exo", normal=1, level=3.0)
    script = "import sys; from wrom_hpc.cli.main import main; main(sys.argv[1:]); "
    said = launch("-c", script + "assert 'petsc4py' not in sys.modules", "info", path).stdout
    rows = [line.split() for line in said.splitlines()]
    assert "x from 0 to 1, y = 3, z from 0 to 1" in said and "32 triangles" in said
    assert ["2", "16", "0.5"] in rows and ["13", "8", "2"] in rows
    assert main(["info", "tests/samples/run-1-pod/basis.h5"]) == 0
    assert "72 triangles" in capsys.readouterr().out
    path.write_text("a letter")
    assert main(["info", str(path)]) == 2 and "neither" in capsys.readouterr().err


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


def test_medit_s_other_word_for_prisms_and_keywords_within_a_name(tmp_path):
    (path := tmp_path / "a.mesh").write_text(
        'MeshVersionFormatted 1\nDimension 3\nGeometry\n"no Triangles here"\nVertices 7\n'
        "0 0 0 0\n2 0 0 0\n0 3 0 0\n0 0 1 0\n2 0 1 0\n0 3 1 0\n0 0 2 0\n"
        "Pentahedra 1\n1 2 3 4 5 6 8\nTetrahedra 1\n4 5 6 7 9\nEnd\n"
    )
    assert sizes(read_cells(path)) == pytest.approx({"8": 3, "9": 1})


def test_an_exodus_node_set_keeps_its_number_if_that_is_0_or_a_block_has_its_name(tmp_path):
    path = exodus(
        tmp_path / "a.e",
        [("QUAD4", [[1, 2, 5, 4], [2, 3, 6, 5]])],
        eb_names=letters("wall"),
        ns_prop1=[0, 5],
        ns_names=letters("", "wall"),
        node_ns1=[1, 4],
        node_ns2=[3, 6],
    )
    mesh = read_cells(path)
    at = {
        key: mesh.points[rows].mean(axis=1).tolist()
        for tag, rows in mesh.facet_groups.items()
        for key in mesh.legend.keys(1, tag)
    }
    assert at["0"] == at["nodeset_0"] == [[0, 0.5]] and at["5"] == at["wall"] == [[2, 0.5]]


def test_an_array_of_an_xdmf_time_series_makes_groups_if_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where meshio puts the data
    with meshio.xdmf.TimeSeriesWriter(path := tmp_path / "a.xdmf") as writer:
        corners = np.array([[0, 1, 2], [0, 2, 3]])
        writer.write_points_cells([[0.0, 0], [2, 0], [2, 1], [0, 3]], [("triangle", corners)])
        for time, values in enumerate([[5, 6], [6, 6]]):
            writer.write_data(time, cell_data={"soil": [np.array(values)]})
    assert sizes(read_cells(path)) == {}
    assert sizes(read_cells(path, cell_tags="soil")) == pytest.approx({"5": 1, "6": 3})
