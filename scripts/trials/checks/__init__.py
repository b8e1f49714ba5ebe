"""Judging a finished run. Each check takes the `Evidence`, and yields a sentence for each fault."""

from itertools import islice

from scripts.trials.checks import aims, meshes, model, sampling, sobol, solves, truth, wording

_SHOWN = 4  # faults of each check
CHECKS = (
    solves.full_solves,
    solves.boxes,
    solves.fields,
    model.values,
    model.bounds,
    model.far_points,
    model.derivatives,
    model.balance,
    sampling.of_the_model,
    sampling.of_the_reference,
    sampling.stated_errors,
    truth.statistics,
    aims.accuracy,
    aims.rare_threshold,
    aims.likeliest_points,
    sobol.indices,
    meshes.typical,
    meshes.finer_solves,
    meshes.tails,
    wording.agreement,
    wording.missing,
    wording.needless,
)


def faults_of(evidence):
    """Sentences on the ways in which the run is wrong, or warns without need."""
    return [fault for check in CHECKS for fault in islice(check(evidence), _SHOWN)]
