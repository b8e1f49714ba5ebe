"""What a study may ask beside its case: an accuracy, a rare threshold, and a run to grow from."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from scripts.trials.cases import FIELDS
from scripts.trials.pilot import Pilot
from scripts.trials.reference import Reference

_WITH_ACCURACY, _WITH_RARE, _GROWN = 0.4, 0.4, 0.3


def with_accuracy(seed, case, always=False):
    random = np.random.default_rng([seed, 12])
    if random.random() >= _WITH_ACCURACY and not always:
        return case
    kept = {k: v for k, v in case.tables["reduction"].items() if k not in ("size", "tolerance")}
    reduction = kept | {"accuracy": (accuracy := float(random.choice([0.03, 0.01, 0.01, 0.003])))}
    traits = case.traits | {"accuracy": accuracy}
    return replace(case, tables=case.tables | {"reduction": reduction}, traits=traits)


def with_rare_threshold(seed, case):
    """For an output that has others: its value far out along its slope in the normal scores."""
    random, thresholds = (
        np.random.default_rng([seed, 13]),
        case.tables["statistics"].get("thresholds"),
    )
    if not thresholds or random.random() >= _WITH_RARE or case.traits["extra"] in FIELDS:
        return case
    name, reference = next(iter(thresholds)), Reference(case)
    pilot = Pilot(reference, lambda _, outputs: [outputs[name]])
    if (value := pilot.far_out(0, random.uniform(3.5, 5.5) * random.choice([1, 1, -1]))) is None:
        return case
    origin = case.level * {"total": reference.volume}.get(name, not name.startswith("flux"))
    more = {name: sorted([*thresholds[name], threshold := float(origin + value)])}
    statistics = case.tables["statistics"] | {"thresholds": thresholds | more}
    tables, traits = case.tables | {"statistics": statistics}, {"rare": (name, threshold)}
    return replace(case, tables=tables, traits=case.traits | traits)


def _fewer_outputs(tables, random):
    outputs, duals = tables["problem"]["outputs"], tables["reduction"].get("duals", ())
    del outputs[str(random.choice([name for name in outputs if name not in duals]))]


def _other_nodes(tables, random):
    tables["training"] = {"rule": str(random.choice(["monte-carlo", "sobol"])), "samples": 20}


def _other_law(tables, random):
    """Narrower on one side, so that the mean moves."""
    laws = tables["parameters"]
    for name in random.permutation([*laws])[:2]:
        low, high = laws[name]["bounds"]
        laws[name] = laws[name] | {"bounds": [low, float(low + 0.8 * (high - low))]}


def _other_method(tables, random):
    is_pod = tables["reduction"]["method"] == "pod"
    tables["reduction"] = {"method": "greedy" if is_pod else "pod", "size": 6}
    _other_nodes(tables, random)


def earlier_case(seed, case):
    """The study whose folder this case takes over, with its changes among the traits; or None."""
    random, tables = np.random.default_rng([seed, 14]), deepcopy(case.tables)
    if random.random() >= _GROWN:
        return None
    changes = [_fewer_outputs, _other_nodes, _other_law, _other_law, _other_method]
    chosen = dict.fromkeys(random.choice(changes, random.integers(1, 3)))
    for change in chosen:
        change(tables, random)
    if tables == case.tables:
        return None
    tables |= {"validation": {"samples": 0}, "statistics": {"samples": 0}}
    traits = {"grown": "+".join(each.__name__[1:] for each in chosen)}
    return replace(case, tables=tables, traits=case.traits | traits)
