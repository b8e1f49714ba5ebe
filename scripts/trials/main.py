"""Draw a realistic study from each seed, run `wrom run` on it, and judge the result.

Outputs, deviations and bounds are compared with scikit-fem, and with a twin in other units and
another place. A study ends as right, warned, refused, or a fault. A needless warning or refusal
is a fault too. Exit status 1 means that there was one; its folder is kept.
"""

import argparse
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from scripts.trials.checks import Run, faults_of, is_past_precision
from scripts.trials.launching import launch
from scripts.trials.reference import Reference
from scripts.trials.studies import draw_case


def judge(seed, folder, warm=False):
    """The outcome of one seed, and the reasons for it."""
    case, twin = draw_case(seed), draw_case(seed, twin=True)
    for each, name in (case, "study"), (twin, "twin"):
        status, message = launch(each, folder / name, warm)
        if status == 2 and "misses the" not in message and "training.rule" in message:
            return "refused", [message]  # a rule that cannot weigh this density
        if status == 2 and "round-off" in message and is_past_precision(case):
            return "refused", [message]  # more than double precision holds
        if status:
            return "fault", [f"the {name} ended with status {status}: {message}"]
    reference = Reference(case)
    run = Run(folder / "study" / "out", case, reference.volume)
    volume = reference.volume * (twin.frame.sides / case.frame.sides).prod()
    if faults := list(
        faults_of(run, Run(folder / "twin" / "out", twin, volume, run.strength), reference)
    ):
        return "fault", faults
    return ("warned" if run.model.warnings else "right"), list(run.model.warnings)


def try_seed(work, warm, seed):
    started, folder = time.monotonic(), work / str(seed)
    try:
        outcome, reasons = judge(seed, folder, warm)
    except Exception:
        outcome, reasons = "fault", traceback.format_exc().splitlines()[-4:]
    case = draw_case(seed)
    traits = " ".join(f"{name}={value}" for name, value in case.traits.items())
    line = (
        f"{seed}: {outcome} in {time.monotonic() - started:.0f} s; {case.ranks} rank(s), {traits}"
    )
    if outcome == "fault":
        return outcome, "\n    ".join([line, *reasons, f"see {folder}"])
    shutil.rmtree(folder)
    return outcome, line + "".join(f"\n    {reason.partition(';')[0]}" for reason in reasons)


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
    arguments = parser.parse_args()
    work, counts = Path(tempfile.mkdtemp(prefix="wrom-trial-")), Counter()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for outcome, text in pool.map(
            partial(try_seed, work, arguments.warm),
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
