"""Files that `wrom run` wrote in each released format. Add to them; never regenerate them.

Beside each is a JSON file with what the release that wrote it computed from it.
"""

import json

import numpy as np
import pytest

from tests.support import ROOT
from wrom_hpc.online.model import load
from wrom_hpc.online.storage import FORMAT_VERSION
from wrom_hpc.report.convergence import convergence

SAMPLES = ROOT / "tests/samples"


@pytest.mark.parametrize("name", [path.stem for path in sorted(SAMPLES.glob("rom-*.h5"))])
def test_released_files_give_the_same_answers(name):
    model = load(SAMPLES / f"{name}.h5")
    expected = json.loads((SAMPLES / f"{name}.json").read_text())
    points = expected["points"]
    assert list(model.parameter_names) == expected["parameter_names"]
    assert model.bound_kind == expected["bound_kind"]
    np.testing.assert_allclose(model.solve(points, 2), expected["solve_at_size_2"], 1e-10)
    np.testing.assert_allclose(model.error_bound(points), expected["error_bound"], 1e-7)
    for key, values, tolerance in (
        ("outputs", model.outputs(points), 1e-11),
        ("output_bounds", model.output_bounds(points), 1e-7),
        ("errors", convergence(model).columns, 1e-7),
    ):
        assert values.keys() == expected[key].keys()
        for column in values:
            np.testing.assert_allclose(values[column], expected[key][column], tolerance)


def test_the_current_format_has_a_sample():
    assert list(SAMPLES.glob(f"rom-{FORMAT_VERSION}-*.h5"))


@pytest.mark.parametrize("method", ["sobol", "monte-carlo"])
def test_thermal_block_statistics_match_an_independent_model(method):
    """2 x 2 blocks, 36 cells a side, Beta(10, 10) on [1, 3]; the index is known to 4 digits."""
    output = load(SAMPLES / "rom-1-thermal-block.h5").statistics(method=method)
    integral = output["outputs"]["integral"]
    sampling, bound = integral["sampling_error"], integral["model_error"]["bound"]
    assert abs(integral["mean"] - 1.7638117845e-02) < 3 * sampling["mean"] + bound["mean"]
    assert abs(integral["std"] - 9.54970779e-07**0.5) < 3 * sampling["std"] + bound["rms"]
    for name, index in integral["sobol_first"].items():
        assert abs(index - 0.2495) < 3 * sampling["sobol_first"][name] + 5e-5 < 0.02


def test_a_stored_runaway_keeps_its_full_solves():
    numbers = load(SAMPLES / "rom-3-runaway.h5").statistics()
    assert numbers["failed_share"] == pytest.approx(0.035, abs=0.01)
    assert any("full solves confirm it" in sentence for sentence in numbers["warnings"])
    assert None not in numbers["outputs"]["mid"]["mesh_error"]["quantiles"].values()
