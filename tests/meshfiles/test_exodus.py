"""Exodus files: their blocks, side sets and node sets."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from tests.meshfiles.measuring import groups, read_cells, written
from tests.studies import random_body
from wrom_hpc.errors import InputError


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
