"""VTK's files, as VTK itself writes them."""

import itertools

import numpy as np
import pytest
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

from scripts.trials.bodies import Body
from tests.meshfiles.measuring import drawn, groups, outline, places, read_cells, sizes
from tests.studies import random_body, square
from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.contents import MeshSource
from wrom_hpc.meshfiles.formats import companions
from wrom_hpc.meshfiles.geometry import measures

TYPES = {(1, 2): 3, (2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 5): 14, (3, 6): 13, (3, 8): 12}


def array(name, values, kind=None):
    result = numpy_to_vtk(np.ascontiguousarray(values), deep=True, array_type=kind)
    result.SetName(name)
    return result


def with_points(data, points):
    data.SetPoints(own := core.vtkPoints())
    own.SetData(array("Points", np.asarray(points, dtype=float)))
    return data


def grid(points, cells, tags=None):
    """`cells` are pairs of a type and nodes."""
    result = with_points(model.vtkUnstructuredGrid(), points)
    for kind, nodes in cells:
        result.InsertNextCell(kind, len(nodes), list(nodes))
    if tags is not None:
        result.GetCellData().AddArray(array("material id", np.array(tags, dtype=np.int32)))
    return result


def grid_of(body, random=None):
    """With its cells and facets in a random order."""
    drawing = drawn(body)
    cells = [
        (TYPES[dimension, len(row)], row, tag)
        for dimension, tag, rows in drawing.blocks()
        for row in rows.tolist()
    ]
    if random:
        random.shuffle(cells)
    return grid(drawing.points, [each[:2] for each in cells], [each[2] for each in cells])


def true_outline(body):
    regions = {tag: body.cells[body.regions == tag] for tag in set(body.regions.tolist())}
    return places(body.points, body.cells), *(
        {str(tag): places(body.points, rows) for tag, rows in kind.items()}
        for kind in (regions, body.boundary())
    )


def cluttered(data):
    """With every other kind of array that VTK can attach, none of which makes groups."""
    for owner, count in (
        (data.GetFieldData(), 3),
        (data.GetPointData(), data.GetNumberOfPoints()),
        (data.GetCellData(), data.GetNumberOfCells()),
    ):
        words, bits = core.vtkStringArray(), core.vtkBitArray()
        words.SetName("words")
        bits.SetName("bits")
        for index in range(count):
            words.InsertNextValue(["", "CELL_DATA 3", "long " * 30][index % 3])
            bits.InsertNextValue(0)
        vectors = array("velocity", np.full((count, 3), 0.5))
        vectors.SetComponentName(1, "north")
        vectors.GetRange(-1)  # which leaves metadata
        for each in words, bits, vectors, array("zeros", np.zeros(count, dtype=np.int16)):
            owner.AddArray(each)
        if owner is not data.GetFieldData():
            owner.SetActiveVectors("velocity")
            owner.SetTensors(array("stress", np.full((count, 9), 0.5, dtype=np.float32)))
            owner.SetTCoords(array("texture", np.full((count, 2), 0.5)))
            owner.SetGlobalIds(array("GlobalIds", np.arange(count), core.VTK_ID_TYPE))
    colours = np.full((data.GetNumberOfPoints(), 3), 10, dtype=np.uint8)
    data.GetPointData().SetScalars(array("colours", colours))
    return data


def written(path, data, *settings):
    """A setting is the name of a method of the writer, with its arguments after blanks."""
    writer = {
        ".vtk": vtkIOLegacy.vtkDataSetWriter,
        ".vtu": vtkIOXML.vtkXMLUnstructuredGridWriter,
        ".vtp": vtkIOXML.vtkXMLPolyDataWriter,
        ".vti": vtkIOXML.vtkXMLImageDataWriter,
    }[path.suffix]()
    for name, *arguments in map(str.split, settings):
        getattr(writer, name)(*map(int, arguments))
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


LAYOUTS = ["SetDataModeToAscii", "SetDataModeToBinary", "SetEncodeAppendedData 0", "Modified"]
XML = list(
    itertools.product(
        LAYOUTS,
        [f"SetCompressorTypeTo{each}" for each in ("None", "ZLib", "LZ4", "LZMA")],
        ["SetHeaderTypeToUInt32", "SetHeaderTypeToUInt64"],
        ["SetByteOrderToLittleEndian", "SetByteOrderToBigEndian"],
    )
)
LEGACY = list(
    itertools.product(
        ["SetFileTypeToASCII", "SetFileTypeToBinary"], ["SetFileVersion 42", "SetFileVersion 51"]
    )
)


@pytest.mark.parametrize(("dimension", "kind"), [(2, "mixed"), (3, "mixed"), (3, "boxes")])
def test_every_encoding_gives_the_same_mesh(tmp_path, dimension, kind):
    random, body = np.random.default_rng(dimension), random_body(1, dimension, 30, kind)
    body = Body(body.points.round(3), body.cells, body.regions, body.written)
    data, truth = cluttered(grid_of(body, random)), true_outline(body)
    for settings in LEGACY:
        assert outline(read_cells(written(tmp_path / "a.vtk", data, *settings))) == truth, settings
    for settings in XML if dimension == 2 else random.choice(XML, 6).tolist():
        block = f"SetBlockSize {random.choice([64, 200, 32768])}"
        path = written(tmp_path / "a.vtu", data, *settings, block)
        assert outline(read_cells(path)) == truth, settings


def test_each_raw_array_keeps_its_own_values(tmp_path):
    random = np.random.default_rng(0)
    for count in range(1, 13):
        points = [[x, y, 0] for x in range(count + 1) for y in (0, 1)]
        data = grid(points, [(8, range(2 * k, 2 * k + 4)) for k in range(count)])
        arrays = {name: random.integers(1, 9, count, dtype=np.int32) for name in "abcde"}
        for name, values in arrays.items():
            data.GetCellData().AddArray(array(name, values))
        path = written(
            tmp_path / "a.vtu", data, "SetEncodeAppendedData 0", "SetCompressorTypeToNone"
        )
        for name, values in arrays.items():
            mesh, found = read_cells(path, cell_tags=name), np.zeros(count)
            for tag, rows in mesh.cell_groups.items():
                found[mesh.points[mesh.corners[rows], 0].min(axis=1).astype(int)] = tag
            assert found.tolist() == values.tolist()


@pytest.mark.parametrize(
    ("suffix", "settings"),
    [(".vtk", each) for each in LEGACY] + [(".vtu", (each,)) for each in LAYOUTS[::2]],
)
def test_a_file_that_is_cut_anywhere_is_refused_or_has_lost_no_cell(tmp_path, suffix, settings):
    data = grid_of(square(1, lambda x, y: 21 + (x > y)))
    path = written(tmp_path / f"a{suffix}", data, *settings)
    content, truth = path.read_bytes(), outline(read_cells(path))
    for cut in range(30, len(content), 1 if suffix == ".vtk" else 7):
        path.write_bytes(content[:cut])
        try:
            found = outline(read_cells(path))
        except InputError as error:
            assert "truncated" in str(error) or "only in part" in str(error) or cut < 50, cut
        else:  # between the cells and their data, a legacy file may end
            assert found == truth or (found == (truth[0], {}, {}) and b"_DATA" not in content[:cut])


def halves(body):
    """Two grids, each with its own copy of the points that they share."""
    for tag in 1, 2:
        used, cells = np.unique(body.cells[body.regions == tag], return_inverse=True)
        cells = [(5, row) for row in cells.reshape(-1, 3).tolist()]
        yield grid(np.pad(body.points[used], [(0, 0), (0, 1)]), cells, [tag] * len(cells))


def test_pieces_are_joined_in_one_file_and_across_files(tmp_path):
    body, texts = square(4), []
    for index, half in enumerate(halves(body)):
        texts.append(written(tmp_path / f"{index}.vtu", half, "SetDataModeToBinary").read_text())
    second = texts[1][texts[1].index("<Piece") :]
    (both := tmp_path / "both.vtu").write_text(texts[0].partition("</Unstruct")[0] + second)
    (parallel := tmp_path / "all.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0">'
        '<Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    repeated = written(tmp_path / "thrice.vtu", grid_of(body), "SetNumberOfPieces 3")
    for path in both, parallel, repeated:
        mesh = read_cells(path)
        assert len(mesh.points) == 25 and len(mesh.corners) == 32
        assert outline(mesh)[:2] == true_outline(body)[:2]
    assert companions(MeshSource(parallel)) == [tmp_path / "0.vtu", tmp_path / "1.vtu"]
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(InputError, match=r'piece "1.vtu" is missing'):
        read_cells(parallel)


def reference_cell(name, nodes=None):
    """A grid of one cell, with its nodes where VTK has them on its reference element."""
    cell = getattr(model, f"vtk{name}")()
    if nodes:
        cell.GetPointIds().SetNumberOfIds(nodes)
        cell.GetPoints().SetNumberOfPoints(nodes)
        if hasattr(cell, "SetUniformOrderFromNumPoints"):
            cell.SetUniformOrderFromNumPoints(nodes)
        cell.Initialize()
    count = cell.GetNumberOfPoints()
    points = np.reshape(cell.GetParametricCoords()[: 3 * count], (-1, 3))
    return grid(points, [(cell.GetCellType(), range(count))])


@pytest.mark.parametrize(
    ("name", "nodes", "size"),
    [
        ("Pixel", None, 1),
        ("Voxel", None, 1),
        ("QuadraticTriangle", None, 1 / 2),
        ("BiQuadraticTriangle", None, 1 / 2),
        ("QuadraticQuad", None, 1),
        ("BiQuadraticQuad", None, 1),
        ("QuadraticTetra", None, 1 / 6),
        ("QuadraticHexahedron", None, 1),
        ("BiQuadraticQuadraticHexahedron", None, 1),
        ("TriQuadraticHexahedron", None, 1),
        ("QuadraticWedge", None, 1 / 2),
        ("BiQuadraticQuadraticWedge", None, 1 / 2),
        ("LagrangeTriangle", 3, 1 / 2),
        ("LagrangeTriangle", 6, 1 / 2),
        ("LagrangeQuadrilateral", 9, 1),
        ("LagrangeTetra", 10, 1 / 6),
        ("LagrangeHexahedron", 8, 1),
        ("LagrangeHexahedron", 27, 1),
        ("LagrangeWedge", 18, 1 / 2),
        ("BezierQuadrilateral", 9, 1),
    ],
)
def test_cells_of_each_type_have_their_size(tmp_path, name, nodes, size):
    for suffix in ".vtu", ".vtk":
        mesh = read_cells(written(tmp_path / f"a{suffix}", reference_cell(name, nodes)))
        assert measures(mesh.points, mesh.corners, mesh.shape).sum() == pytest.approx(size)
        assert not mesh.legend.doubts


def test_sound_files_that_are_not_supported_are_not_called_damaged(tmp_path):
    image = model.vtkImageData()
    image.SetDimensions(2, 2, 2)
    for name, data, words in (
        ("a.vtu", reference_cell("LagrangeTriangle", 10), "triangles of 10 nodes"),
        ("a.vtk", reference_cell("HexagonalPrism"), "hexagonal prisms"),
        ("a.vtu", grid(np.eye(5, 3), [(7, range(5))]), "polygons of 5 corners"),
        ("a.vtk", grid(np.eye(3), [(4, range(3))]), "only lines"),
        ("a.vtu", grid(np.eye(3), []), "no elements"),
        ("a.vti", image, '"ImageData".*Clean to Grid'),
    ):
        with pytest.raises(InputError, match=words) as caught:
            read_cells(written(tmp_path / name, data))
        assert "damaged" not in str(caught.value) and "truncated" not in str(caught.value)


def test_polygonal_data_with_strips_polylines_and_vertices(tmp_path):
    data = with_points(model.vtkPolyData(), [[x, y, 0] for x in range(4) for y in (0, 2)])
    data.AllocateEstimate(4, 6)
    for kind, nodes in (1, [7]), (4, [0, 2, 4]), (9, [4, 6, 7, 5]), (6, range(6)):
        data.InsertNextCell(kind, len(nodes), list(nodes))
    data.GetCellData().SetScalars(array("tags", np.array([5, 6, 7, 8])))
    for name, settings in ("a.vtp", ()), *(("a.vtk", each) for each in LEGACY):
        mesh = read_cells(written(tmp_path / name, data, *settings))
        assert sizes(mesh) == pytest.approx({"6": 2, "7": 2, "8": 4})
        assert [(each.label, each.size) for each in mesh.legend.others] == [
            ("5", "1 point at (3, 2, 0)")
        ]


@pytest.mark.parametrize("counts", [(4, 3, 2), (3, 1, 4)])
def test_structured_grids_have_each_tag_where_vtk_has_it(tmp_path, counts):
    image, rectilinear = model.vtkImageData(), model.vtkRectilinearGrid()
    image.SetDimensions(counts)
    image.SetSpacing(0.5, 2, 3)
    image.SetOrigin(1, 0, -1)
    rectilinear.SetDimensions(counts)
    for axis, count in zip("XYZ", counts, strict=True):
        getattr(rectilinear, f"Set{axis}Coordinates")(array(axis, np.arange(count) ** 2.0))
    points = [rectilinear.GetPoint(k) for k in range(rectilinear.GetNumberOfPoints())]
    curvilinear = with_points(model.vtkStructuredGrid(), points)
    curvilinear.SetDimensions(counts)
    for data in image, rectilinear, curvilinear:
        data.GetCellData().SetScalars(array("tags", 1 + np.arange(data.GetNumberOfCells())))
        for settings in LEGACY[::3]:
            mesh = read_cells(written(tmp_path / "a.vtk", data, *settings))
            assert len(groups(mesh)[0]) == data.GetNumberOfCells()
            for tag, corners in groups(mesh)[0].items():
                bounds = np.reshape(data.GetCell(int(tag) - 1).GetBounds(), (3, 2))
                middle = bounds.mean(axis=1)[np.array(counts) > 1]
                assert mesh.points[corners[0]].mean(axis=0) == pytest.approx(middle)


def test_an_array_goes_by_its_name_with_blanks_and_as_the_file_spells_it(tmp_path):
    path = written(tmp_path / "a.vtk", grid_of(square(2)))
    for name in "material id", "material%20id":
        assert sizes(read_cells(path, cell_tags=name))["2"] == pytest.approx(0.5)


def test_ghost_cells_are_left_out_though_their_owner_splits_them_otherwise(tmp_path):
    from vtkmodules import vtkFiltersGeneral, vtkImagingCore, vtkIOParallelXML

    (source := vtkImagingCore.vtkRTAnalyticSource()).SetWholeExtent(0, 5, 0, 4, 0, 3)
    (split := vtkFiltersGeneral.vtkDataSetTriangleFilter()).SetInputConnection(source.output_port)
    writer = vtkIOParallelXML.vtkXMLPUnstructuredGridWriter(
        file_name=str(tmp_path / "a.pvtu"), number_of_pieces=3, end_piece=2, ghost_level=1
    )
    writer.SetInputConnection(split.output_port)
    writer.Write()
    mesh = read_cells(tmp_path / "a.pvtu")
    assert len(mesh.points) == 120
    assert measures(mesh.points, mesh.corners, mesh.shape).sum() == pytest.approx(60)


def test_a_blanked_point_takes_its_cells_along(tmp_path):
    data = with_points(model.vtkStructuredGrid(), [(x, y, 0) for y in (0, 1, 3) for x in (0, 1, 3)])
    data.SetDimensions(3, 3, 1)
    data.BlankPoint(0)
    writer = vtkIOLegacy.vtkDataSetWriter(file_name=str(tmp_path / "a.vtk"))
    writer.SetInputData(data)
    writer.Write()
    mesh = read_cells(tmp_path / "a.vtk")
    assert measures(mesh.points, mesh.corners, mesh.shape).sum() == pytest.approx(8)


LEGACY_TRIANGLE = (
    "# vtk DataFile Version 2.0\nby a script\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    "POINTS 3 float\n{}\nCELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\n"
    "CELL_DATA 1\nSCALARS soil unsigned_char\nLOOKUP_TABLE default\n300\n"
)
XML_TRIANGLE = (
    '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>'
    '<Piece NumberOfPoints="3" NumberOfCells="1">'
    '<Points><DataArray type="Float32" NumberOfComponents="3">{}</DataArray></Points><Cells>'
    '<DataArray type="Int32" Name="connectivity">0 1 2</DataArray>'
    '<DataArray type="Int32" Name="offsets">3</DataArray>'
    '<DataArray type="UInt8" Name="types">5</DataArray></Cells>'
    '<CellData><DataArray type="UInt8" Name="soil">300</DataArray></CellData>'
    "</Piece></UnstructuredGrid></VTKFile>"
)


@pytest.mark.parametrize("text", [LEGACY_TRIANGLE, XML_TRIANGLE], ids=["legacy", "xml"])
def test_a_text_keeps_the_digits_that_matter_whatever_type_it_declares(text, tmp_path):
    def read(first, second):
        (path := tmp_path / "a").write_text(text.format(f"0 {first} 0 2 {first} 0 0 {second} 0"))
        return read_cells(path)

    assert sizes(read(5400000.1, 5400000.9)) == pytest.approx({"300": 0.8})
    # Stored runs know these meshes by the bits that VTK gives them.
    for pair in (0.1, 0.9), (512345.66, 512346.66):
        assert read(*pair).points[1:, 1].tolist() == np.float32(pair).tolist()
    with pytest.raises(InputError, match='it has "0,9" where a number belongs'):
        read(0.1, "0,9")


def test_a_collection_names_a_file_of_its_own(tmp_path):
    (path := tmp_path / "u.pvd").write_text(
        '<VTKFile type="Collection"><Collection><DataSet file="u_0.vtu"/></Collection></VTKFile>'
    )
    with pytest.raises(InputError, match=r'only lists other files; .* "u_0.vtu"'):
        read_cells(path)
