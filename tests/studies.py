"""Whole runs of small diffusion studies from inside a parallel test."""

import itertools
import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import wrom_hpc
from scripts.trials.bodies import Body, Frame, draw_body
from scripts.trials.writers import write_mesh
from tests.geometries import scratch
from tests.truths import world

_NAMES = itertools.count()


def uniform(low, high):
    return {"distribution": "uniform", "bounds": [low, high]}


def log_uniform(low, high):
    return {"distribution": "log-uniform", "bounds": [low, high]}


def new_path():
    """A name that is not taken, the same on all ranks."""
    return world().bcast(scratch() / f"item-{next(_NAMES)}")


def square(side=12, regions=lambda x, y: 1 + (x > 0.5)):
    """Regular triangles on the unit square, with a region for each cell's centre."""
    index = np.indices((side + 1, side + 1)).reshape(2, -1).T
    firsts = index[(index < side).all(axis=1)] @ [side + 1, 1]
    cells = (firsts[:, None, None] + [[0, side + 1, side + 2], [0, side + 2, 1]]).reshape(-1, 3)
    points = index / side
    return Body(points, cells, regions(*points[cells].mean(axis=1).T).astype(int))


def random_body(seed, dimension, count, kind):
    return draw_body(np.random.default_rng(seed), dimension, count, kind)


def mesh_file(body, sides=1.0, angle=0.0, origin=0.0, suffix=".msh", **options):
    """The body as a file. Its groups are 11 (left), 12 (right) and 13 (the rest)."""
    path, turn = new_path().with_suffix(suffix), np.eye(body.dimension)
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    if world().rank == 0:
        ones = np.ones(body.dimension)
        write_mesh(path, body.drawing(Frame(ones * sides, turn, ones * origin), **options))
    world().Barrier()
    return str(path)


@dataclass
class Result:
    model: wrom_hpc.ReducedModel
    folder: Path
    summary: dict

    def at(self, output, **values):
        return self.model.outputs([values[name] for name in self.model.parameter_names])[output]

    def warned(self, *words):
        return any(all(each in sentence for each in words) for sentence in self.model.warnings)


def run(problem, parameters, folder=None, groups=1, forms=None, **tables):
    """Run a study. Unless asked, it has no validation and no statistics, and so no plots."""
    study = {
        "parameters": parameters,
        "training": {"samples": 30},
        "validation": {"samples": 0},
        "statistics": {"samples": 0},
        **({} if forms else {"problem": {"kind": "diffusion", **problem}}),
        **tables,
    }
    folder = folder or new_path()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wrom_hpc.WromWarning)
        model = wrom_hpc.run(study, folder, groups=groups, problem=forms)
    summary = json.loads((folder / "summary.json").read_text())
    world().Barrier()
    assert tuple(summary["warnings"]) == model.warnings
    return Result(model, folder, summary)
