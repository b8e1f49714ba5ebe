"""The rows of the benchmark's table."""

from dataclasses import dataclass

MEGABYTE = 1e6


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    target: str = ""
    met: bool | None = None
    details: str = ""


def faster(what, ours, theirs, target, details="", unit="s"):
    ratio = theirs / ours
    details = f"{ours:.1f} {unit} against {theirs:.1f} {unit}{details and '; '}{details}"
    return Row(what, f"{ratio:.2f} times faster", f"at least {target}", ratio >= target, details)


def relative_cost(what, run, reference, limit):
    for name, unit, cost, base in (
        ("time", "s", run.seconds, reference.seconds),
        ("peak memory", "MB", run.peak_bytes / MEGABYTE, reference.peak_bytes / MEGABYTE),
    ):
        details = f"{cost:,.1f} {unit} against {base:,.1f} {unit}; {solves_of(run)}"
        measured = f"{cost / base:.2f} times W's"
        yield Row(f"{what}: {name}", measured, f"at most {limit}", cost <= limit * base, details)


def solves_of(run):
    return "{truth_solves:,} solves for {training_size:,} nodes, {dofs:,} dofs".format(
        **run.summary
    )


def profile(run):
    seconds = run.summary["seconds"]
    return ", ".join(f"{phase} {value:.1f}" for phase, value in seconds.items() if value >= 0.05)


def longer(what, ours, theirs, limit, details=""):
    details = f"{ours:.1f} s against {theirs:.1f} s{details and '; '}{details}"
    measured = f"{ours / theirs:.2f} times as long"
    return Row(what, measured, f"at most {limit}", ours <= limit * theirs, details)
