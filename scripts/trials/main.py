"""Draw a realistic study from each seed, run `wrom run` on it, and judge the result.

Values, statistics, bounds and indicators are compared with scikit-fem, and for odd seeds with a
twin in other units and another place. A study ends as right, warned, refused, or a fault. A warning
excuses only the numbers that it names, and a needless warning or refusal is a fault too. Exit
status 1 means that there was one; its folder is kept.
"""

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from scripts.trials.aims import earlier_case, with_accuracy, with_rare_threshold
from scripts.trials.cases import FIELDS
from scripts.trials.checks import faults_of, twin
from scripts.trials.evidence import Evidence
from scripts.trials.launching import launch
from scripts.trials.pilot import nearly_always_runs_away
from scripts.trials.precision import is_past_precision
from scripts.trials.reference import Reference
from scripts.trials.runs import Run
from scripts.trials.studies import draw_case
from wrom_hpc import WromWarning


def _ending(case, name, status, message):
    """The outcome of a run that did not finish."""
    if status == 2 and "misses the" not in message and "training.rule" in message:
        return "refused", [message]  # a rule that cannot weigh this density
    if status == 2 and "round-off" in message and is_past_precision(case):
        return "refused", [message]  # more than double precision holds
    if "no stable solution" in message and nearly_always_runs_away(Reference(case)):
        return "refused", [message]
    return "fault", [f"the {name} ended with status {status}: {message}"]


def judge(case, other, folder, warm=False, earlier=None):
    """The outcome of a case and its twin, if it has one, and the reasons for it.

    The case grows out of the run of an `earlier` one.
    """
    if earlier and (ending := launch(earlier, folder / "study", warm))[0]:
        return _ending(earlier, "earlier study", *ending)
    for each, name in [(case, "study"), (other, "twin")][: 2 if other else 1]:
        status, message = launch(each, folder / name, warm)
        if status:
            return _ending(case, name, status, message)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WromWarning)  # of far points, which have their own check
        reference = Reference(case)
        run = Run(folder / "study" / "out", case, reference.volume)
        faults = faults_of(evidence := Evidence(run, reference))
        if earlier and not (folder / "study" / "out" / "earlier" / "1" / "rom.h5").exists():
            faults.append("the earlier run's results are lost")
        if other:
            volume = reference.volume * (other.frame.sides / case.frame.sides).prod()
            second = Run(folder / "twin" / "out", other, volume, run.strength)
            faults += twin.differences(evidence, second)
    if faults:
        return "fault", faults
    return ("warned" if run.model.warnings else "right"), list(run.model.warnings)


def try_seed(work, warm, aimed, seed):
    started, folder, described = time.monotonic(), work / str(seed), "not drawn"
    try:
        case = with_rare_threshold(seed, with_accuracy(seed, draw_case(seed), aimed))
        earlier = earlier_case(seed, case)
        traits = " ".join(f"{name}={value}" for name, value in (earlier or case).traits.items())
        described = f"{case.ranks} rank(s), {traits}"
        # A field's modes turn with the mesh. A twin may take as long as its study.
        has_twin = case.traits["extra"] not in FIELDS and seed % 2
        other = with_accuracy(seed, draw_case(seed, twin=True), aimed) if has_twin else None
        outcome, reasons = judge(case, other, folder, warm, earlier)
    except Exception:
        outcome, reasons = "fault", traceback.format_exc().splitlines()[-4:]
    line = f"{seed}: {outcome} in {time.monotonic() - started:.0f} s; {described}"
    if outcome == "fault":
        return outcome, "\n    ".join([line, *reasons, f"see {folder}"])
    shutil.rmtree(folder)
    return outcome, line + "".join(f"\n    {reason.partition(';')[0]}" for reason in reasons)


def _keep_to_own_cores(turns, jobs):
    """A waiting rank then yields to its own job's ranks, not to another job's long task."""
    if hasattr(os, "sched_getaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[turns.get() :: jobs] or cores)


def seeds(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main():
    parser = argparse.ArgumentParser(prog="scripts/trial", description=__doc__)
    parser.add_argument(
        "seeds", nargs="+", type=seeds, metavar="SEED", help="a seed, or FIRST-LAST"
    )
    parser.add_argument("--jobs", type=int, default=1, help="seeds to try at once (default: 1)")
    parser.add_argument("--warm", action="store_true", help="reuse processes, to spare their start")
    parser.add_argument("--accuracy", action="store_true", help="give every study an accuracy")
    arguments = parser.parse_args()
    work, counts = Path(tempfile.mkdtemp(prefix="wrom-trial-")), Counter()
    jobs, turns = arguments.jobs, multiprocessing.SimpleQueue()
    for turn in range(jobs):
        turns.put(turn)
    with ProcessPoolExecutor(jobs, None, _keep_to_own_cores, (turns, jobs)) as pool:
        for outcome, text in pool.map(
            partial(try_seed, work, arguments.warm, arguments.accuracy),
            dict.fromkeys(s for r in arguments.seeds for s in r),
        ):
            counts[outcome] += 1
            print(text, flush=True)
    print(", ".join(f"{counts[each]} {each}" for each in ("right", "warned", "refused", "fault")))
    if not counts["fault"]:
        shutil.rmtree(work)
    return bool(counts["fault"])


if __name__ == "__main__":
    sys.exit(main())
