"""Folders of every format version open whole in this release."""

import json
import shutil

import numpy as np
import pytest

import wrom_hpc
from tests.support import ROOT, parallel
from tests.truths import shared_folder, world

SAMPLES = ROOT / "tests" / "samples"


@parallel(1, 3)
def test_a_stored_basis_gives_its_models_field():
    import firedrake as fd

    basis, point = wrom_hpc.load_basis(SAMPLES / "run-1-pod"), [1.2, 2.7, 2.0, 1.6]
    integral = fd.assemble(basis.field(point) * fd.dx)
    assert integral == pytest.approx(basis.model.outputs(point)["integral"], rel=1e-12)
    gram = [
        [fd.assemble(fd.inner(fd.grad(a), fd.grad(b)) * fd.dx) for a in basis.modes]
        for b in basis.modes
    ]
    np.testing.assert_allclose(gram, np.eye(3), atol=1e-12)


@parallel(1, 3)
def test_stored_checkpoints_resume_without_a_solve():
    stored = wrom_hpc.load(SAMPLES / "run-1-pod")
    for method in "pod", "greedy":
        with shared_folder() as folder:
            if world().rank == 0:
                shutil.copytree(SAMPLES / f"run-1-{method}" / "checkpoint", folder / "checkpoint")
            world().Barrier()
            before = sorted(path.name for path in folder.glob("checkpoint/*"))
            model = wrom_hpc.run(SAMPLES / f"run-1-{method}" / "study.toml", folder)
            summary = json.loads((folder / "summary.json").read_text())
            assert (summary["truth_solves"], summary["validation_solves"], model.size) == (0, 0, 3)
            finer = ["refinement-000001"] * bool(summary["mesh_samples"])
            assert sorted(path.name for path in folder.glob("checkpoint/*")) == sorted(
                before + finer
            )
        if method == "pod":
            point = [1.2, 2.7, 2.0, 1.6]
            assert model.error_bound(point) == pytest.approx(stored.error_bound(point), rel=1e-9)


@parallel(1, 3)
def test_unfinished_runs_in_kelvin_resume_to_the_right_model():
    """Version 1 kept the level in its snapshots, and version 2 interpolated every formula."""
    names = ["1-unfinished", "2-unfinished", "2-interpolated", "3-unfinished"]
    if world().size == 1:  # this element resumes only on the ranks that it began with
        names += ["3-hexahedra", "4-hexahedra"]
    for name in names:
        sample = SAMPLES / f"run-{name}"
        expected = json.loads((sample / "expected.json").read_text())
        with shared_folder() as folder:
            if world().rank == 0:
                shutil.copytree(sample / "checkpoint", folder / "checkpoint")
            world().Barrier()
            model = wrom_hpc.run(sample / "study.toml", folder)
            summary = json.loads((folder / "summary.json").read_text())
        assert summary["truth_solves"] == expected["remaining_solves"]
        np.testing.assert_allclose(summary["eigenvalues"], expected["eigenvalues"], rtol=1e-4)
        assert model.outputs(expected["point"]) == pytest.approx(expected["outputs"], rel=1e-9)
