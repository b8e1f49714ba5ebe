"""Sharp output bounds for a symmetric problem."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import wrom_hpc
from tests.studies import new_path
from tests.support import parallel
from wrom_hpc.online.model import data_of
from wrom_hpc.online.uncertainty.statistics import validation_differences
from wrom_hpc.study import load_study

HEAT_SINK = Path(wrom_hpc.__file__).with_name("examples") / "heat-sink" / "study.toml"


@parallel(2)
def test_duals_make_the_heat_sinks_bounds_a_hundred_times_smaller():
    study = load_study(HEAT_SINK).to_data()
    names = list(study["problem"]["outputs"])
    study["reduction"] = {"method": "greedy", "duals": names, "size": 10}
    study |= {"validation": {"samples": 16, "mesh_samples": 0}, "statistics": {"samples": 0}}
    data = data_of(wrom_hpc.run(study, new_path()))
    outputs = {name: getattr(each, "output", each) for name, each in data.outputs.items()}
    plain, points = replace(data, outputs=outputs), data.validation.points
    sharp, blunt = (data.estimator.output_errors(each, points, 10)[:, 1:] for each in (data, plain))
    errors, uncorrected = (np.abs(validation_differences(each))[:, 1:] for each in (data, plain))
    assert (errors <= sharp).all() and (100 * sharp <= blunt).all()
    assert errors.sum() < 0.01 * uncorrected.sum()
