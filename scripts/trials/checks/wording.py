"""The warnings themselves: each has a cause, each cause has one, and every file has them all."""

import re
from collections import Counter

import numpy as np
from scipy import stats

from scripts.trials import precision
from scripts.trials.cases import FIELDS, SHAPED
from scripts.trials.checks.limits import listed
from scripts.trials.evidence import above, rms, spread_at
from scripts.trials.excuses import cause_of, named_in
from scripts.trials.loads import Box, Spot
from scripts.trials.reference import Reference
from wrom_hpc.online.model import data_of

# A run warns at 5% of a deviation, or 10% for the mesh. Below this share there is nothing to say.
_NEEDLESS = 0.02
# Warnings that have the cause of another, and its mend.
_SAME = {"heavy tail": "failures", "interpolation": "model", "mesh of failures": "mesh"}


def agreement(evidence):
    run = evidence.run
    if not run.summary["warnings"] == run.statistics["warnings"] == [*run.model.warnings]:
        yield "summary.json, statistics.json and rom.h5 have different warnings"
    unasked, total = (run.statistics["outputs"][name] for name in ("integral", "total"))
    unit, noise = run.units[0], 1e-9 * evidence.size + evidence.round_off[0]
    for key in "mean", "std":
        if abs(unasked[key] - total[key]) > unit * noise + 1e-9 * abs(total[key]):
            yield f'"integral" has another {key} than the same output under its own name'


def _missed_branch(evidence):
    """Beyond its onset the outputs are multiples of those below, so their deviations are known."""
    run, onset = evidence.run, evidence.case.traits["onset"]
    points = evidence.points[:1024].copy()
    points[:, run.names.index("w")] = onset + 0.02
    # With a correlation, the other parameters lie elsewhere on the branch.
    correlated = evidence.case.tables.get("correlation", {})
    if any("w" in (first, *others) for first, others in correlated.items()):
        return
    added = stats.norm.sf(onset + 0.02) ** 0.5 * rms(run.outputs(points))
    stated = np.array([run.stated(s)["std"] for s in range(len(added))]) / run.units
    wrong = (added > 2 * stated + 1e3 * evidence.noise) & ~evidence.excuses["std"]
    if wrong.any() and "heavy tail" not in evidence.excuses.causes:
        figures = listed(run, wrong, stated=stated, at_least=added)
        yield f"nothing says that a branch beyond the samples carries a deviation: {figures}"


def missing(evidence):
    causes, run = evidence.excuses.causes, evidence.run
    if evidence.extra == "unjoined" and "unjoined" not in causes:
        yield "nothing says that the parts are not joined"
    is_lost = evidence.extra in FIELDS and evidence.reference.share < 0.77
    if is_lost and "lost variance" not in causes:
        yield "nothing says that the field has lost its variance"
    if evidence.extra == "far-branch":
        yield from _missed_branch(evidence)
    is_said = "failures" in causes or evidence.excuses["failed_share"].any()
    if run.statistics["failed_share"] and not is_said:
        yield "nothing says that some samples have no solution"


def _outputs_in(evidence, pattern, sentence):
    clause, labels = re.search(pattern, sentence), evidence.run.labels
    return [labels.index(name) for name in named_in(clause[0] if clause else "") if name in labels]


def _deviation(evidence, s):
    return min(evidence.deviations[s], evidence.run.stated(s)["std"] / evidence.run.units[s])


def _moves_tails(evidence, s, error):
    """Whether an error of this size could matter to any quantile or probability."""
    run, law = evidence.run, evidence.laws[s]
    shares = [above(law, t + np.array([-error, 0, error])) for t in run.thresholds(s).values()]
    stated = run.stated(s)["exceedance"].values()
    if error > 1e-11 and any(0 < min(each, 1 - each) * len(law) < 100 for each in stated):
        return True  # the cloud cannot tell
    # Even round-off decides a threshold at a value that many samples share.
    if any(more - less > _NEEDLESS * min(own, 1 - own) for more, own, less in shares):
        return True
    return error > max(1e-11, _NEEDLESS * min(spread_at(law, level) for level in run.levels))


def _is_named_rightly(evidence, sentence, typical, worst):
    """For every output in it, by the root mean square of its errors or by the `worst`."""
    bulk = _outputs_in(evidence, r"the output \S+ has a [^;]*", sentence)
    tails = _outputs_in(evidence, r"may move[^;]*", sentence)
    least = min(_NEEDLESS, 0.4 * evidence.case.traits.get("accuracy", 1))
    return all(typical[s] > max(least * _deviation(evidence, s), 1e-11) for s in bulk) and all(
        _moves_tails(evidence, s, worst[s]) for s in tails
    )


def _model(evidence, sentence):
    run = evidence.run
    errors = [run.errors(each) for each in (run.typical, run.extreme)]
    typical = np.maximum(
        rms(errors[0]), np.sqrt(run.extreme.shares @ np.nan_to_num(errors[1]) ** 2)
    )
    if "times reduction.tolerance" in sentence:
        # Across a far better conductor the solution is nearly level, and so smaller errors count.
        relief = rms(np.ptp(run.typical.outputs[:, ~run.is_flux], axis=1))
        least = min(1e-11, 1e-3 * relief) if relief > 1e-10 else 1e-11
        tolerance = run.case.tables["reduction"].get("tolerance", np.inf)
        if run.summary["relative_error"] <= 10 * tolerance or typical.max() <= least:
            return False
    if re.search("the model (fails|has a solution)", sentence) and not run.case.grows:
        return False
    return _is_named_rightly(evidence, sentence, typical, np.nanmax(abs(np.vstack(errors)), axis=0))


def _mesh(evidence, sentence):
    run = evidence.run
    if run.meshes is None:
        return False
    values = np.hstack([each for each in (run.meshes, run.far_meshes) if each is not None])
    # At the lowest order that a run believes, the error is some six times the last change.
    changes = abs(values[1] - values[0]) + 6 * abs(values[-1] - values[-2])
    typical = rms(changes[: run.meshes.shape[1]]) / 3 + 0.1 * changes.max(axis=0)
    return _is_named_rightly(evidence, sentence, typical, changes.max(axis=0))


def _heavy_tail(evidence, sentence):
    """The judge's own sample must show it; or else a far wider one, for a tail beyond both."""
    run, named = evidence.run, _outputs_in(evidence, ".*", sentence)
    if all(stats.kurtosis(evidence.laws[s], fisher=False) > 7 for s in named):
        return True
    space = data_of(run.model).parameters
    scores = 2 * np.random.default_rng(0).normal(size=(4000, space.dimension))
    far = run.outputs(space.quantile(stats.norm.cdf(scores)))
    laws = ((evidence.laws[s], far[:, s]) for s in named)
    return all(np.nanmax(abs(wide - law.mean())) > 15 * law.std() for law, wide in laws)


def _failures(evidence, sentence):
    """Only growth can run away, and the reference must do so too."""
    run = evidence.run
    points = run.extreme.points[np.isnan(run.extreme.outputs[:, 0])][:4]
    nudged = points * (1 + 0.01 * np.equal(run.names, "r"))
    return run.case.grows and np.isnan(run.truths(evidence.reference, nudged)).any()


def _box(evidence, sentence):
    load = evidence.case.load
    if not load or not isinstance(load.shape, Box):
        return False
    references = evidence.reference, Reference(evidence.case, exact_boxes=True)
    got, whole = (each.integrated(load.shape) for each in references)
    return abs(got - whole).sum() > 5e-5 * abs(whole).sum()


def _narrow_feature(evidence, sentence):
    """A rule of degree 5 integrates a Gaussian that is as wide as a cell.

    An interpolated flux is known only at the nodes, which need twice that width.
    """
    if not (load := evidence.case.load) or not isinstance(load.shape, Spot):
        return False
    return evidence.case.traits["width"] < (1.4 if load.side and evidence.extra in SHAPED else 0.7)


def _interpolation(evidence, sentence):
    """Only a spot that changes is hard to interpolate, and only in a region that it reaches."""
    case, region = evidence.case, re.search(r"problem\.source\.(\d+)", sentence)
    if evidence.extra not in SHAPED or not region:
        return evidence.extra in SHAPED
    dofs = evidence.reference.basis.element_dofs[:, case.body.regions == int(region[1])]
    places = np.linspace(*case.tables["parameters"]["b"]["bounds"], 5)
    loads = [evidence.reference.integrated(case.load.shape.at({"b": b})) for b in places]
    return any(abs(each[dofs]).max() > 1e-4 * abs(each).max() for each in loads)


def _unchecked(evidence, sentence):
    """Some quantile or threshold of each output must lie beyond all of the run's full solves."""
    run = evidence.run
    seen = run.outputs(np.vstack([run.typical.points, run.extreme.points]))

    def is_beyond(s):
        law = evidence.laws[s]
        asked = [1 - level for level in run.levels]
        asked += [above(law, t) for t in run.thresholds(s).values() if law[0] < t < law[-1]]
        top, bottom = above(law, np.nanmax(seen[:, s])), above(law, np.nanmin(seen[:, s]))
        return min(asked) < top or max(asked) > bottom

    return all(map(is_beyond, _outputs_in(evidence, "[^;]*", sentence)))


def _is_needed(evidence, sentence):
    case, run = evidence.case, evidence.run
    traits, is_stiff = case.traits, precision.decades(case) > 8
    measured = {
        "model": _model,
        "mesh": _mesh,
        "heavy tail": _heavy_tail,
        "failures": _failures,
        "box": _box,
        "narrow feature": _narrow_feature,
        "interpolation": _interpolation,
        "unchecked": _unchecked,
    }
    if (cause := cause_of(sentence)) in measured:
        return measured[cause](evidence, sentence)
    rarest = min(min(level, 1 - level) for level in run.levels)
    return {
        "mesh of failures": case.grows,
        "rare failures": case.grows,
        "beyond the samples": rarest * len(evidence.laws[0]) / len(evidence.cloud)
        < 1 / run.statistics["samples"],
        "cut tails": evidence.extra in FIELDS,  # every other parameter has bounds of its own
        "lost variance": evidence.extra in FIELDS and evidence.reference.share < 0.83,
        "coarse field": traits["count"] ** (1 / traits["dimension"]) < 25,
        "unjoined": evidence.extra == "unjoined",
        "rule": case.tables["training"]["rule"] in ("gauss-legendre", "clenshaw-curtis"),
        "finer precision": precision.is_past_precision(case),
        "round-off": is_stiff,
        "round-off of a flux": is_stiff,
        "hidden variation": is_stiff,
    }.get(cause, False)


def needless(evidence):
    for sentence in evidence.run.summary["warnings"]:
        if "integral" in named_in(sentence):
            yield f"a warning names an output that nobody asked for: {sentence}"
        elif not _is_needed(evidence, sentence):
            yield f"a needless warning: {sentence}"
    counts = Counter(_SAME.get(cause, cause) for cause in evidence.excuses.causes)
    for cause, count in counts.items():
        if cause and count > 1:
            yield f"{count} warnings have one cause: {cause}"
