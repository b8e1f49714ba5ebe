"""A bound from a random sketch holds, and is little larger than that from the whole table."""

import numpy as np
import pytest

from tests.studies import log_uniform, mesh_file, random_body, run, uniform
from tests.support import parallel
from wrom_hpc.online.model import data_of


@parallel(1, 2, 3)
def test_it_lies_between_the_whole_tables_bound_and_a_small_multiple():
    from wrom_hpc.galerkin import bounds

    problem = {
        "mesh": mesh_file(random_body(0, 2, 600, "delaunay")),
        "conductivity": "k + a * x",
        "source": "1 + a * y",
        "dirichlet": {11: "300 + a", 12: 300},
        "outputs": {"heat": {"kind": "flux", "boundary": 11}},
    }
    laws = {"k": log_uniform(0.1, 2), "a": uniform(0, 1)}
    tables = {"reduction": {"size": 4}, "validation": {"samples": 8, "mesh_samples": 0}}
    for keys, limit, most in (
        ({}, "MANY_TERMS", 2.5),
        ({"degree": 2}, "_MOST_BYTES", 3.5),
        ({"velocity": [3, 0]}, "MANY_TERMS", 2.5),
    ):
        whole = run(problem | keys, laws, **tables).model
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(bounds, limit, 1)
            sketched = run(problem | keys, laws, **tables).model
        data, points = data_of(sketched), whole.sample(300)
        assert len(data.estimator.certificate.table) == 256
        assert sketched.bound_kind == whole.bound_kind
        for size in 1, 4:
            ratios = sketched.error_bound(points, size) / whole.error_bound(points, size)
            assert ratios.min() > 1.2 and ratios.max() < most
        true = data.validation
        assert (sketched.error_bound(true.points) > true.errors[:, -1]).all()
        errors = np.abs(true.outputs[:, -1] - sketched.outputs(true.points)["heat"])
        assert (sketched.output_bounds(true.points)["heat"] > errors).all()
