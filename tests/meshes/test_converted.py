"""`wrom convert` keeps all of a mesh, and ranks that read slices of it solve the same problem."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import wrom_hpc
from tests.geometries import PLATE, PLATE_GROUPS, gmsh_file, shared_mesh
from tests.meshes.test_files import check_linear
from tests.meshfiles.decks import TIE, two_plates
from tests.meshfiles.measuring import outline, read_cells, sizes, written
from tests.studies import mesh_file, new_path, random_body, run, square, uniform
from tests.support import launch, parallel, wrom
from tests.truths import world
from wrom_hpc.cli.main import main
from wrom_hpc.meshfiles.contents import MeshSource
from wrom_hpc.meshfiles.geometry import measures
from wrom_hpc.meshfiles.legend import Legend

SAMPLE = Path(__file__).parents[1] / "samples" / "mesh-1.h5"


def convert(mesh):
    from wrom_hpc.runtime.collective import on_root

    path = new_path().with_suffix(".h5")
    alone = {"OMPI_COMM_WORLD_SIZE": "1", "PMI_SIZE": "1"}
    on_root(world(), lambda: wrom("convert", mesh, path, env=alone))
    return str(path)


@pytest.mark.parametrize("suffix", [".msh", ".xdmf", ".exo", ".inp", ".med", ".vtu", ".mesh"])
def test_cells_groups_and_names_are_kept(tmp_path, suffix):
    for dimension, kind in (2, "boxes"), (3, "mixed"):
        (folder := tmp_path / kind).mkdir()
        original = written(folder, suffix, random_body(1, dimension, 100, kind))
        assert main(["convert", str(original), str(folder / "out.h5")]) == 0
        before, after = read_cells(original), read_cells(folder / "out.h5")
        assert outline(after) == outline(before) and after.legend == before.legend


def test_what_a_file_says_beyond_its_groups_is_kept(tmp_path, capsys):
    (deck := tmp_path / "part.inp").write_text(two_plates(TIE, (2, 4)))
    turned = PLATE + "Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Surface{1, 2}; }"
    plate = gmsh_file(turned + PLATE_GROUPS + 'Physical Point("Öl", 21) = {5};')
    for original in deck, plate:
        assert main(["convert", str(original), str(out := tmp_path / f"{original.suffix}.h5")]) == 0
        assert read_cells(out).legend == read_cells(original).legend
    assert '*Tie "weld"' in capsys.readouterr().err
    assert read_cells(out).legend.plane.normal == 1 and read_cells(out).legend.others


def test_the_sample_of_version_1_opens():
    lengths = {"left": 1, "right": 1, "bottom": 1, "seam": 1, "both": 2}
    areas = {"steel": 0.5, "air gap": 0.5, "all": 1}
    assert sizes(read_cells(SAMPLE)) == pytest.approx(lengths | areas)
    assert '"air gap" (2)' in wrom("info", SAMPLE).stdout


@parallel(1, 2, 3)
def test_slices_give_the_exact_solution_and_even_parts():
    from wrom_hpc.meshes.files import load_domain

    for body in (2, 1500, "delaunay"), (2, 200, "boxes"), (3, 216, "boxes"), (3, 400, "jittered"):
        check_linear(mesh := convert(mesh_file(random_body(0, *body), angle=0.7)), 1.0)
        counts = world().allgather(
            load_domain(MeshSource(Path(mesh)), world(), "").mesh.cell_set.size
        )
        assert np.ptp(counts) <= 2
    check_linear(mesh, 1.0, refine=1)
    check_linear(convert(mesh_file(square(2))), 1.0, refine=2)  # too few cells to slice


@parallel(1, 2, 3)
def test_groups_that_overlap_or_lie_inside_act_as_in_the_original():
    """A flux q on the seam leaves through the left half alone: u = q min(x, 1/2) / k."""
    problem = {
        "mesh": convert(shared_mesh(PLATE + PLATE_GROUPS)),
        "conductivity": {"steel": "k", "air gap": 5},
        "dirichlet": {"left": 0},
        "flux": {"seam": 3},
        "outputs": {"all": {"kind": "mean", "region": "all"}},
    }
    assert run(problem, {"k": uniform(1, 3)}).at("all", k=2) == pytest.approx(1.5 * 0.375)


def test_a_checkpoint_is_converted(tmp_path):
    save = """
import sys, pathlib, firedrake as fd
from wrom_hpc.meshes.files import MeshSource, load_domain
for path in map(pathlib.Path, sys.argv[1:]):
    with fd.CheckpointFile(str(path.with_suffix(".h5")), "w") as file:
        file.save_mesh(load_domain(MeshSource(path), fd.COMM_WORLD, "").mesh)
"""
    originals = []
    for body in (2, 200, "boxes"), (3, 216, "boxes"), (3, 400, "jittered"):
        (folder := tmp_path / str(body[1])).mkdir()
        originals.append(written(folder, ".msh", random_body(0, *body)))
    launch("-c", save, *originals)
    for original in originals:
        wrom("convert", original.with_suffix(".h5"), out := original.with_name("out.h5"))
        before, after = read_cells(original), read_cells(out)
        assert outline(after) == outline(replace(before, legend=Legend()))
        assert measures(after.points, after.corners, after.shape).sum() == pytest.approx(1)


@parallel(1, 3)
def test_damage_in_one_slice_and_a_newer_version_stop_all_ranks():
    mesh = Path(convert(mesh_file(square(100))))
    newer = mesh.with_stem(f"{mesh.stem}-newer")
    if world().rank == 0:
        with h5py.File(shutil.copy(mesh, newer), "r+") as file:
            file.attrs["format_version"] = 2
        with h5py.File(mesh) as file:
            offset = file["corners"].id.get_chunk_info(2).byte_offset
        content = bytearray(mesh.read_bytes())
        content[offset + 40] ^= 1
        mesh.write_bytes(content)
    world().Barrier()
    for path, cause in (mesh, "damaged"), (newer, "newer release"):
        with pytest.raises(wrom_hpc.InputError, match=cause):
            check_linear(str(path), 1.0)


def test_refusals_name_the_cause_and_leave_no_file(tmp_path, capsys):
    import meshio

    mesh = meshio.read(written(tmp_path, ".vtu"))
    mesh.cell_data["parts"] = [each + 1 for each in mesh.cell_data["material"]]
    mesh.write(original := tmp_path / "part.vtu")
    (taken := tmp_path / "taken.h5").write_text("mine")
    out = tmp_path / "out.h5"
    for arguments, cause in (
        ([original, out], 'as in --cell-tags "'),
        ([original, taken], "exists"),
        ([original, tmp_path / "out.msh"], "must end in .h5"),
        ([original, tmp_path / "no" / "out.h5"], "no folder"),
        ([tmp_path / "none.msh", out], "none.msh: cannot read it"),
        ([SAMPLE, out, "--cell-tags", "parts"], "--cell-tags is for"),
    ):
        assert main(["convert", *map(str, arguments)]) == 2
        assert cause in capsys.readouterr().err
    assert "one process" in wrom("convert", SAMPLE, out, ranks=2, status=2).stderr
    assert sorted(tmp_path.iterdir()) == [original, taken] and taken.read_text() == "mine"
    assert (
        main(["convert", str(original), str(out), "--cell-tags=parts", "--facet-tags=parts"]) == 0
    )
    assert set(read_cells(out).cell_groups) == {2, 3}
