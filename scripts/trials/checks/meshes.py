"""The mesh error: that it is measured by right solves, and named where it matters."""

from functools import lru_cache

import numpy as np

from scripts.trials import precision
from scripts.trials.checks.limits import listed
from scripts.trials.checks.solves import disputed, of_data
from scripts.trials.evidence import at_level, rms, spread_at
from scripts.trials.reference import Reference

# A run warns at a tenth of a deviation or a quantile's spread, which it measures at few points.
_OF_DEVIATION, _OF_SPREAD = 0.2, 0.3
_NEIGHBOURS = 3


@lru_cache(1)
def _finer(evidence):
    """The reference with every edge halved, if it is cheap and the run's finer mesh is the same."""
    body = evidence.case.body
    is_tetrahedral = (body.dimension, body.cells.shape[1]) == (3, 4)
    is_cheap = evidence.reference.cost * 4**body.dimension < 1000
    if evidence.run.meshes is None or not evidence.is_comparable or is_tetrahedral or not is_cheap:
        return None
    return Reference(evidence.case, body.refined())


def typical(evidence):
    run, values = evidence.run, evidence.run.meshes
    if values is None:
        # Near a runaway, the finer meshes may leave no draw a solution to compare. Or they
        # are past double precision.
        is_lost = {"mesh of failures", "finer precision"} & set(evidence.excuses.causes)
        if "mesh_samples" not in run.case.tables["validation"] and not is_lost:
            yield "the mesh error was not measured"
        return
    least = np.minimum(rms(values[1] - values[0]), rms(values[-1] - values[0]))
    deviations = np.maximum(
        evidence.deviations, [run.stated(s)["std"] for s in range(len(least))] / run.units
    )
    wrong = least > _OF_DEVIATION * deviations + 1e-6 + evidence.round_off
    if (wrong := wrong & ~evidence.excuses["mesh"]).any():
        figures = listed(run, wrong, change=least, deviation=deviations)
        yield f"the mesh changes outputs, and nothing says so: {figures}"


def finer_solves(evidence):
    run = evidence.run
    if not (finer := _finer(evidence)):
        return
    allowed = 3 * precision.rounding(run) + 6 * precision.admitted(run) + of_data(evidence)
    for coarse, found in zip(run.meshes[0, :2], run.meshes[1], strict=False):
        point = run.typical.points[abs(run.typical.outputs - coarse).sum(axis=1).argmin()]
        wrong, truth = disputed(evidence, finer, point, found, allowed)
        if (wrong := wrong & np.not_equal(run.labels, "probe")).any():
            figures = listed(run, wrong, found=found, true=truth)
            yield f"the solves on the finer mesh are off: {figures}"
            return


def tails(evidence):
    """At the highest quantile that the samples resolve, for outputs with thresholds."""
    run, count = evidence.run, evidence.run.statistics["samples"]
    if not (finer := _finer(evidence)):
        return
    level = max(each for each in run.levels if (1 - each) * count > 8)
    for s, (name, law) in enumerate(zip(run.labels, evidence.laws, strict=True)):
        if name == "probe" or not run.thresholds(s) or evidence.excuses["mesh tails"][s]:
            continue
        nearest = np.argsort(abs(evidence.cloud[:, s] - at_level(law, level)))[:_NEIGHBOURS]
        fine, coarse = (
            run.truths(each, evidence.points[nearest])[:, s] for each in (finer, evidence.reference)
        )
        covered = 3 * run.stated(s)["sampling_error"]["quantiles"][repr(level)] / run.units[s]
        allowed = max(_OF_SPREAD * spread_at(law, level), covered) + evidence.noise[s]
        if (change := max((fine - coarse).min(), (coarse - fine).min())) > allowed:
            yield f"the mesh moves {name}'s {level} quantile by {change:.3g}, and nothing says so"
