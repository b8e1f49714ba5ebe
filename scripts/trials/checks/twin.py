"""The run against its twin, the same study in other units and another place."""

import numpy as np

from scripts.trials import precision
from scripts.trials.cases import INTERPOLATED
from scripts.trials.checks.limits import listed
from scripts.trials.evidence import rms
from scripts.trials.laws import draws


def differences(evidence, twin):
    """Both have the same nodes, so only ties and round-off may part their models."""
    run, size = evidence.run, evidence.size
    found, other = (each.outputs(draws(each.case, each.names, 12, seed=2)) for each in (run, twin))
    if np.count_nonzero(np.isnan(found[:, 0]) != np.isnan(other[:, 0])) > 1:
        yield "the twin has its stable solutions at other points"
    # Two right models may put a fold on either side of one point.
    gaps = np.sort(np.nan_to_num(abs(found - other)), axis=0)[: len(found) - run.case.grows]
    allowed = 0.002 * evidence.deviations + 3 * rms(run.errors(run.typical)) + 1e-6 * size
    allowed += 1000 * precision.rounding(run) * run.is_flux  # the twin's level may be 1000 swings
    allowed += 1e-3 * size * (evidence.extra in (*INTERPOLATED, "narrow"))  # at other points
    allowed += 2 * (precision.admitted(run) + precision.admitted(twin))
    allowed += 3 * run.case.traits.get("accuracy", 0.0) * evidence.deviations  # other nodes
    excused = evidence.excuses["values"] | evidence.excuses_of(twin)["solves"]
    if (wrong := (rms(gaps) > allowed) & ~excused).any():
        figures = listed(run, wrong, difference=rms(gaps), deviation=evidence.deviations)
        yield f"the twin differs: {figures}"
