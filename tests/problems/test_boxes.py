"""A box off the mesh lines is named, with what it got; a generous one is not."""

import re

import numpy as np
import pytest

from tests.problems.test_features import doubts_of
from tests.studies import mesh_file, random_body, run, square, uniform
from tests.support import parallel


def figures(sentence):
    return [*map(float, re.search(r"of (\S+) for its ([^;,]+)", sentence).groups())]


@parallel(1, 2, 3)
def test_a_heater_off_the_mesh_lines_is_named_once():
    problem = {
        "mesh": mesh_file(square(8)),
        "conductivity": "k",
        "boundaries": {"heater": {"box": [[0, 0.3], [0, 0.7]]}},
        "regions": {"lens": {"box": [[0.25, 0.25], [0.5, 0.52]]}},
        "flux": {"heater": 1},
        "dirichlet": {12: 0},
        "outputs": {"inside": {"kind": "mean", "region": "lens"}},
    }
    result = run(problem, {"k": uniform(1, 3)}, validation={"samples": 2})
    (sentence,) = (each for each in result.model.warnings if "mesh lines" in each)
    assert figures(sentence) == [0.25, 0.4]
    assert "problem.boundaries.heater.box" in sentence and '"lens"' in sentence


@parallel(2)
def test_the_figures_are_those_of_the_box_within_the_body():
    random = np.random.default_rng(0)
    for dimension, kind in (2, "delaunay"), (2, "boxes"), (3, "jittered"), (3, "boxes"):
        mesh = mesh_file(random_body(1, dimension, 4**dimension // 2 + 8, kind), 1e3, origin=5e6)
        low, high = random.uniform(-0.2, 0.2, dimension), random.uniform(0.75, 0.9, dimension)
        sides = 1e3 * (high - low.clip(0))
        box = 5e6 + 1e3 * np.array([low, high])
        (sentence,) = doubts_of(mesh, regions={"a": {"box": box.tolist()}}, source={"a": 1})
        assert figures(sentence)[1] == pytest.approx(sides.prod(), rel=3e-3)
        box[:, 0] = 5e6 + 990, 5e6 + 1010
        (sentence,) = doubts_of(mesh, boundaries={"a": {"box": box.tolist()}}, flux={"a": 1})
        assert figures(sentence)[1] == pytest.approx(sides[1:].prod(), rel=1e-3)


@parallel(1)
def test_a_box_of_the_right_size_in_the_wrong_place_is_named():
    regions = {"a": {"box": [[0.29, 0], [0.54, 1]]}}
    (sentence,) = doubts_of(mesh_file(square(8)), regions=regions, source={"a": 1})
    assert figures(sentence) == [0.25, 0.25] and "misplaced" in sentence


@parallel(1, 2, 3)
def test_boxes_that_are_generous_or_on_mesh_lines_or_unused_raise_nothing():
    assert not doubts_of(
        mesh_file(square(6)),
        boundaries={
            "side": {"box": [[0.95, -1], [2, 2]]},
            "part": {"box": [[0.33333, -0.1], [0.66667, 0.1]]},
            "unused": {"box": [[0.1, 1], [0.9, 1]]},
        },
        regions={"half": {"box": [[0.5, -3], [7, 7]]}},
        flux={"side": 1, "part": 1},
        source={"half": 1},
    )
