"""The model at single points: its values, bounds, indicators, derivatives and balance."""

import warnings

import numpy as np

import wrom_hpc
from scripts.trials import precision
from scripts.trials.cases import INTERPOLATED, POINTWISE
from scripts.trials.checks.limits import SILENT, listed, place
from scripts.trials.checks.solves import disputed, of_data
from scripts.trials.evidence import spread_at
from scripts.trials.laws import draws, marginals

# An indicator is no proof. It is wrong if an error that matters is so many times as large.
_UNDERSTATED = 30
_VISIBLE = 1e-5  # of the swing: a run may take an output that varies by less for a constant


def _compared(evidence):
    """Points, their probabilities and the truths there: the reference's, or else the run's own."""
    if evidence.is_comparable:
        own = evidence.witnesses
        return evidence.points[own.rows], own.shares, own.truths
    own = evidence.run.typical
    return own.points, own.shares, own.outputs


def _scales(evidence):
    """The deviations, or a small share of the swing if an output is rightly said to be constant."""
    run, truths = evidence.run, _compared(evidence)[2]
    unvaried = [None in run.stated(s)["sobol_total"].values() for s in range(len(run.labels))]
    is_fixed = (np.nanstd(truths, axis=0) < _VISIBLE) & unvaried
    return np.maximum(evidence.deviations, _VISIBLE * is_fixed)


def measured_errors(evidence):
    """Root mean squares, less the part of the one witness that adds most; and their scales."""
    run, (points, shares, truths) = evidence.run, _compared(evidence)
    reduced = run.outputs(points)
    errors = np.nan_to_num(abs(reduced - truths)) - evidence.noise_at(reduced, truths)
    squares = shares[:, None] * (errors - of_data(evidence)).clip(min=0) ** 2
    return np.sqrt(np.sort(squares, axis=0)[:-1].sum(axis=0)), _scales(evidence)


def values(evidence):
    run, (found, scales) = evidence.run, measured_errors(evidence)
    if (wrong := (found > SILENT * scales) & ~evidence.excuses["values"]).any():
        yield f"silently wrong: {listed(run, wrong, error=found, deviation=scales)}"


def _lacks_proof(run):
    """A flow enters a notched body through a free side, and that problem is not coercive."""
    is_notched = run.volume < 0.999 * run.case.frame.sides.prod()
    return run.model.bound_kind != "rigorous" and not (
        is_notched and "stabilised_share" in run.summary
    )


def _allowed(evidence, points, found):
    """The error that the model's own bound or indicator leaves room for, (M, S)."""
    run = evidence.run
    bounds = run.bounds(points)
    if run.model.bound_kind == "rigorous":
        return bounds + of_data(evidence) * (evidence.extra == "narrow")
    # In a long tail, an error matters by the value's distance from the rest.
    middles = [law[len(law) // 2] for law in evidence.laws]
    spreads = [spread_at(law, 0.5) for law in evidence.laws]
    spreads = np.maximum(spreads, np.minimum(_scales(evidence), evidence.size))
    matters = SILENT * np.maximum(spreads, abs(found - middles) / 4) + of_data(evidence)
    return np.where(evidence.excuses["values"], np.inf, np.maximum(_UNDERSTATED * bounds, matters))


def _beyond_bounds(evidence, points, truths):
    """A sentence on the worst point at which the error is more than the model admits."""
    run, found = evidence.run, evidence.run.outputs(points)
    known = ~np.isnan(found + truths).any(axis=1)
    points, truths, found = points[known], truths[known], found[known]
    if not len(points):
        return
    allowed = _allowed(evidence, points, found)
    ratios = abs(found - truths) / (allowed + evidence.noise_at(found, truths))
    ratios = (ratios * ~evidence.excuses["solves"]).max(axis=1)
    for k in np.argsort(-ratios)[: min(4, np.count_nonzero(ratios > 1))]:
        wrong = abs(found[k] - truths[k]) > allowed[k] + evidence.noise_at(found[k], truths[k])
        if evidence.is_comparable:
            wrong = disputed(evidence, evidence.reference, points[k], found[k], allowed[k])[0]
        if wrong.any():
            bound = run.bounds(points[k : k + 1])[0]
            kind = "rigorous bound" if run.model.bound_kind == "rigorous" else "indicator"
            figures = listed(run, wrong, found=found[k], true=truths[k], bound=bound)
            yield f"an error exceeds its {kind} at {place(run, points[k])}: {figures}"
            return


def bounds(evidence):
    run, (points, _, truths) = evidence.run, _compared(evidence)
    if _lacks_proof(run) and evidence.extra not in (*INTERPOLATED, *POINTWISE):
        yield "an affine problem has no rigorous bound"
    if run.model.bound_kind:
        yield from _beyond_bounds(evidence, points, truths)


def _is_doubted(run, points):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        run.outputs(points)
    return any(issubclass(each.category, wrom_hpc.WromWarning) for each in said)


def far_points(evidence):
    """Towards the corners of the bounds, the model warns, or its bound or indicator holds."""
    run = evidence.run
    if _is_doubted(run, evidence.points[:64]):
        yield "a needless warning: typical draws are said to be far from their distribution"
    if not evidence.is_comparable or not run.model.bound_kind:
        return
    corners = np.random.default_rng(6).choice([0.002, 0.05, 0.95, 0.998], (8, len(run.names)))
    points = marginals(run.case, run.names, corners[: evidence.budget // 8])
    points = points[[not _is_doubted(run, each[None]) for each in points]]
    if len(points):
        yield from _beyond_bounds(evidence, points, run.truths(evidence.reference, points))


def derivatives(evidence):
    """Along the way to another draw, against a central difference."""
    run = evidence.run
    point = evidence.points[np.argmax(~np.isnan(evidence.cloud[:, 0]))]
    step = 1e-3 * (draws(run.case, run.names, 1, seed=5)[0] - point)
    step /= max(1.0, 100 * abs(step / point).max())  # a parameter may span decades
    before, middle, after = run.outputs(point + np.outer([0, 1, 2], step))
    if np.isnan(middle + after).any():
        return
    rows = run.model.jacobian(point + step)
    found = np.array([rows[name] @ step for name in run.labels]) / run.units
    expected = (after - before) / 2
    allowed = abs(after - 2 * middle + before) + 1e-9 * (1 + abs(middle))
    allowed += 1e-6 * np.minimum(evidence.deviations, evidence.size) + 10 * precision.rounding(run)
    if (wrong := abs(found - expected) > allowed).any():
        yield f"the derivatives are off: {listed(run, wrong, found=found, true=expected)}"


def balance(evidence):
    """Without a source, a model's fluxes add up to nothing, however poor it is."""
    run = evidence.run
    if {"source", "velocity"} & {*run.case.study()["problem"]} or evidence.excuses["solves"].any():
        return
    if "flux_left" in run.case.tables["reduction"].get("duals", ()):  # it alone is corrected
        return
    fluxes = np.nan_to_num(evidence.cloud[:12, run.is_flux])
    excess = (abs(fluxes.sum(axis=1)) / abs(fluxes).max(axis=1).clip(min=1)).max()
    rounding = precision.rounding(run).max() * max(evidence.size, 1)  # an ignited state is large
    if excess > min(evidence.noise.min(), 1e-7) + rounding:
        yield f"the fluxes leave {excess:.1e} unbalanced"
