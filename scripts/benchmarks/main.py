"""Measure wrom-hpc side by side with its baselines. Run nothing else meanwhile.

W is the thermal block with 3 x 3 blocks, 510 cells a side, 500 Monte-Carlo nodes, 30 modes and
tolerance 1e-8, without validation, statistics or bound: the whole process on 2 ranks. Cases
chosen together share one run of W. Each case replaces its own rows in results.md and
results.json as soon as it ends. A missed target is a result; exit status 1 means that a run
failed or that two tools disagreed.
"""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from cases import CASES
from harness import HERE, Bench, BenchmarkError

from wrom_hpc.files import write_text


def hardware():
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    cores = len(os.sched_getaffinity(0))
    return f"{name[1] if name else platform.machine()}, {cores} cores, {memory:.0f} GiB"


def commit():
    command = ["git", "-C", HERE, "describe", "--always", "--dirty"]
    described = shutil.which("git") and subprocess.run(command, capture_output=True).stdout
    return described.decode().strip() if described else "unknown"


def table(results, small):
    lines = ["A smoke run on tiny meshes: its figures mean nothing.", ""] if small else []
    lines += ["| case | what | measured | target | met | details |", "| --- " * 6 + "|"]
    for name in filter(results.__contains__, CASES):
        for row in results[name]["rows"]:
            met = {True: "yes", False: "**no**", None: ""}[row["met"]]
            cells = (f"`{name}`", row["what"], row["measured"], row["target"], met, row["details"])
            lines.append(f"| {' | '.join(cells)} |")
        if results[name]["failure"]:
            lines.append(f"| `{name}` | | **failed** | | | {results[name]['failure']} |")
    settings = sorted({f"{case['hardware']}; commit {case['commit']}" for case in results.values()})
    return "\n".join([*lines, "", *(f"Measured on {setting}." for setting in settings), ""])


def run_case(bench, name):
    start, known = time.perf_counter(), len(bench.records)
    result = {"hardware": hardware(), "commit": commit(), "date": time.strftime("%F %T")}
    result |= {"load_average": os.getloadavg()[0], "rows": [], "failure": None}
    try:
        for row in CASES[name](bench):
            result["rows"].append(vars(row))
            print(f"benchmark: {row.what}: {row.measured} ({row.details})", file=sys.stderr)
    except (BenchmarkError, subprocess.CalledProcessError) as error:
        result["failure"] = str(error)
        print(f"benchmark: {name} failed: {error}", file=sys.stderr)
    return result | {"seconds": time.perf_counter() - start, "runs": bench.records[known:]}


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description=__doc__,
        epilog="cases:\n" + "\n".join(f"  {name:16}{case.__doc__}" for name, case in CASES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default: all")
    parser.add_argument("--small", action="store_true", help="a smoke run on tiny meshes")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("benchmark-output"), metavar="DIR"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}; there are {', '.join(CASES)}")

    folder = arguments.output.resolve() / ("small" if arguments.small else "")
    folder.mkdir(parents=True, exist_ok=True)
    record = folder / "results.json"
    results = json.loads(record.read_text()) if record.exists() else {}
    bench = Bench(folder / time.strftime(f"runs-%Y%m%d-%H%M%S-{os.getpid()}"), arguments.small)
    chosen = arguments.cases or list(CASES)
    for name in chosen:
        results[name] = run_case(bench, name)
        write_text(record, json.dumps(results, indent=1))
        write_text(folder / "results.md", table(results, arguments.small))
    print(table({name: results[name] for name in chosen}, arguments.small))
    return any(results[name]["failure"] for name in chosen)


if __name__ == "__main__":
    sys.exit(main())
