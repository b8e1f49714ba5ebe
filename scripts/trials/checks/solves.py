"""The run's own full solves, and the data that they rest on, against the reference."""

import numpy as np

from scripts.trials.cases import FIELDS
from scripts.trials.checks.limits import listed, place
from scripts.trials.evidence import rms
from scripts.trials.laws import draws
from scripts.trials.loads import Box, Spot
from scripts.trials.reference import Reference

_NUDGE = 3e-3  # of a rate of growth: what two quadratures may move a fold by
# A run lets a box's sides be 0.1% of a cell off the mesh lines. This share of its effect is more.
_OF_BOX = 0.005


def disputed(evidence, reference, point, found, allowed):
    """Which outputs that were `found` at a point are not the reference's; and the reference's."""
    run = evidence.run
    (truth,) = run.truths(reference, [point])
    allowed = allowed + evidence.noise_at(found, truth)

    def differing():
        return (abs(found - truth) > allowed) | (np.isnan(found) != np.isnan(truth))

    if differing().any() and "kink" in evidence.extra and reference is evidence.reference:
        # No rule is exact for a kink inside a cell, the reference's neither.
        (other,) = run.truths(Reference(run.case, order=7), [point])
        allowed = allowed + 2 * np.nan_to_num(abs(other - truth))
    if differing().any() and run.case.grows:
        nudges = np.outer([-_NUDGE, _NUDGE], np.equal(run.names, "r"))
        beside = np.vstack([truth, run.truths(reference, point * (1 + nudges))])
        if 0 < np.isnan(beside).mean() < 1:
            return np.zeros(len(truth), dtype=bool), truth
        allowed = allowed + np.nan_to_num(np.ptp(beside, axis=0))
    return differing() & ~evidence.excuses["solves"], truth


def of_data(evidence):
    """The part of each deviation that a run may lose in taking its data.

    For a narrow load, that is what it allows the mesh.
    """
    load, spreads = evidence.case.load, np.minimum(evidence.deviations, evidence.size)
    return spreads * (0.1 if load and isinstance(load.shape, Spot) else 0.01)


def full_solves(evidence):
    """Those of validation, and those of the extreme samples, where there may be no solution."""
    run = evidence.run
    for solves in (run.typical, run.extreme) if evidence.is_comparable else ():
        count = min(evidence.budget // 6, 4 if solves is run.typical else 24)
        for point, found in zip(solves.points[:count], solves.outputs, strict=False):
            wrong, truth = disputed(evidence, evidence.reference, point, found, of_data(evidence))
            if wrong.any():
                figures = listed(run, wrong, found=found, true=truth, deviation=evidence.deviations)
                yield f"the full solves are off at {place(run, point)}: {figures}"
                return


def boxes(evidence):
    """Unless a warning names it, a box must act as the box that the study gives."""
    run, load = evidence.run, evidence.case.load
    if not load or not isinstance(load.shape, Box) or "box" in evidence.excuses.causes:
        return
    exact, point = Reference(run.case, exact_boxes=True), run.typical.points[0]
    truth, without = run.truths(exact, [point, point * np.not_equal(run.names, "p")])
    found, effect = run.typical.outputs[0], abs(truth - without)
    scales = np.where(run.is_flux, effect[run.is_flux].max(), effect[~run.is_flux].max())
    if (wrong := abs(found - truth) > _OF_BOX * scales + evidence.noise).any():
        figures = listed(run, wrong, found=found, true=truth)
        yield f"the box is not what the study gives, and nothing says so: {figures}"


def fields(evidence):
    """The two expansions differ in signs and in ties, so only their moments are compared."""
    run, reference = evidence.run, evidence.reference
    if evidence.extra not in FIELDS:
        return
    share = run.summary["random_fields"]["g"]["variance_share"]
    if "coarse field" in evidence.excuses.causes:
        return
    if abs(share - reference.share) > 0.03:
        yield f"the field keeps {reference.share:.3f} of its variance, not {share:.3f}"
    base, own = draws(run.case, run.names, 1, seed=3), np.char.startswith(run.names, "g_")
    steps = np.eye(len(own))[own] / 2
    points = base * ~own + np.vstack([steps, -steps])
    found, true = (
        rms(each[: len(steps)] - each[len(steps) :])
        for each in (run.outputs(points), run.truths(reference, points))
    )
    wrong = abs(found - true) > 0.15 * np.maximum(true, evidence.deviations) + 1e-8
    if (wrong := wrong & ~evidence.excuses["values"]).any():
        yield f"the field gives wrong deviations: {listed(run, wrong, found=found, true=true)}"
