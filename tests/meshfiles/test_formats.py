"""Other programs' files: written by meshio, by Gmsh, by VTK, and after their manuals."""

import bz2
import gzip
import lzma
import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from scripts.trials.writers import write_mesh
from tests.geometries import PLATE, PLATE_GROUPS, QUADRILATERALS, gmsh_file
from tests.meshfiles.measuring import (
    drawn,
    groups,
    measure,
    outline,
    places,
    read_cells,
    sizes,
    written,
)
from tests.studies import random_body, square
from tests.support import launch
from wrom_hpc.cli.main import main
from wrom_hpc.errors import InputError

SUFFIXES = [".msh", ".xdmf", ".exo", ".inp", ".med", ".vtu", ".vtk", ".mesh", ".meshb", ".xml"]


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
    for suffix in ("msh", "med", "vtk", "vtu") + ("inp",) * (order == 1):
        gmsh.write(f"order-{order}.{suffix}")
    gmsh.option.setNumber("Mesh.Binary", 1); gmsh.write(f"binary-{order}.vtk")
    gmsh.option.setNumber("Mesh.Binary", 0)
"""


def check_layers(path):
    mesh = read_cells(path)
    assert len(mesh.counts) == 4 and not mesh.legend.doubts
    found = sizes(mesh)
    keys = ["low", "high", "floor"] if "low" in found else ["1", "2", "3"]
    assert [found[key] for key in keys] == pytest.approx([1, 2, 1]), path.name
    faces = np.sort(mesh.corners[:, mesh.shape.sides].reshape(-1, 3))
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    assert measure(mesh.points, faces[counts == 1]) == pytest.approx(14), path.name


def test_what_gmsh_exports_of_all_four_solids_conforms(tmp_path):
    """Its MED 6 needs HDF5 1.12. `scripts/oldest` has that, and Debian 12's stack has not."""
    launch("-c", _EXPORT, gmsh_file(LAYERS), cwd=tmp_path)
    paths = sorted(tmp_path.iterdir())
    assert len(paths) == 11
    for path in paths:
        if path.suffix == ".med" and h5py.version.hdf5_version_tuple < (1, 12):
            with pytest.raises(InputError, match=r"needs a newer HDF5 .* `wrom convert`"):
                read_cells(path)
        else:
            check_layers(path)


def test_the_med_of_gmsh_4_is_read_and_an_unknown_version_is_refused(tmp_path):
    """The sample is LAYERS in the second order, from Gmsh 4.15.2."""
    check_layers(path := Path(shutil.copy(Path(__file__).with_name("layers.med"), tmp_path)))
    with h5py.File(path, "r+") as file:
        file["INFOS_GENERALES"].attrs["MAJ"] = 7
    with pytest.raises(InputError, match="MED 7 is not supported"):
        read_cells(path)


def test_gmsh_s_second_order_quadrilaterals_in_medit_s_format():
    mesh = read_cells(gmsh_file(PLATE + QUADRILATERALS, "-order", "2", "-format", "mesh"))
    assert mesh.shape.corners == 4 and not mesh.legend.doubts
    assert measure(
        mesh.points, np.r_[mesh.corners[:, :3], mesh.corners[:, [2, 3, 0]]]
    ) == pytest.approx(1)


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


def test_medit_s_other_word_for_prisms_and_keywords_within_a_name(tmp_path):
    (path := tmp_path / "a.mesh").write_text(
        'MeshVersionFormatted 1\nDimension 3\nGeometry\n"no Triangles here"\nVertices 7\n'
        "0 0 0 0\n2 0 0 0\n0 3 0 0\n0 0 1 0\n2 0 1 0\n0 3 1 0\n0 0 2 0\n"
        "Pentahedra 1\n1 2 3 4 5 6 8\nTetrahedra 1\n4 5 6 7 9\nEnd\n"
    )
    assert sizes(read_cells(path)) == pytest.approx({"8": 3, "9": 1})
