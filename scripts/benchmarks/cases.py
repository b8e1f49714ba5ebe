"""The benchmark's cases. Each yields rows of the table, and its docstring is its help."""

from dataclasses import replace

import numpy as np
from harness import BenchmarkError
from rows import MEGABYTE, Row, faster, longer, profile, relative_cost, solves_of
from scaling import affine_storage, counts, five_million, flat_memory, many_ranks, memory
from workloads import Workload

import wrom_hpc
from wrom_hpc.online.model import data_of
from wrom_hpc.online.uncertainty.statistics import validation_differences

PEER_NODES, SINK_NODES = 40, 20


def _against_plain(bench, what, workload, target, default_target=None):
    """Rows for the bare run, and for that with all defaults, against one run of the script."""
    bare, whole = (bench.scaled(replace(workload, defaults=each)) for each in (False, True))
    result = bench.baseline("plain", bare)
    for name, each, goal in (
        (what, bare, target),
        (f"{what}, with all defaults", whole, default_target),
    ):
        if goal is not None:
            run = bench.ours(each)
            details = f"{solves_of(run)}; {result['agreement']}; "
            details += f"{run.peak_bytes / MEGABYTE:,.0f} MB; {profile(run)}"
            yield faster(name, run.seconds, result["seconds"], goal, details)


def _against_peer(bench, tool, names):
    whole, part = bench.scaled(Workload()), bench.scaled(Workload(samples=PEER_NODES))
    run = bench.ours(whole)
    for solver, (name, target) in names.items():
        result = bench.baseline(tool, part, solver)
        # The peer's POD would grow too, with the square of the nodes; it is spared that.
        further = result["per_node_seconds"] * (whole.samples / part.samples - 1)
        details = (
            f"version {result['version']}, scaled: it took {result['seconds']:.1f} s for "
            f"{part.samples} nodes, and only its solves are scaled to {whole.samples}; "
            f"on those nodes {result['agreement']}"
        )
        yield faster(f"W against {name}", run.seconds, result["seconds"] + further, target, details)


def plain(bench):
    """W against the plain Firedrake script"""
    yield from _against_plain(bench, plain.__doc__, Workload(), 12, 8)


def pymor(bench):
    """W against pyMOR, with its own solver and with multigrid added"""
    names = {"own": ("pyMOR", 33), "multigrid": ("pyMOR with a PyAMG solver written for it", 7)}
    yield from _against_peer(bench, "pymor", names)


def rbnics(bench):
    """W against RBniCS, with its own solver and with multigrid added"""
    names = {
        "own": ("RBniCS", 25),
        "multigrid": ("RBniCS with a BoomerAMG solver written for it", 7),
    }
    yield from _against_peer(bench, "rbnics", names)


def gauss_jacobi(bench):
    """W with the 19,683-node Gauss-Jacobi rule"""
    run, reference = (bench.ours(bench.scaled(Workload(gauss_points=n))) for n in (3, 0))
    yield from relative_cost(gauss_jacobi.__doc__, run, reference, 1.5)


def ranks(bench):
    """W on 2 ranks against 1, after mesh creation"""
    workload = bench.scaled(Workload())
    runs = bench.ours(workload), bench.ours(workload, 1)
    phases = [run.summary["seconds"] for run in runs]
    two, one = (seconds["total"] - seconds["start"] - seconds["mesh"] for seconds in phases)
    details = f"whole process {runs[0].seconds:.1f} s against {runs[1].seconds:.1f} s"
    yield faster(ranks.__doc__, two, one, 1.6, details)


def large(bench):
    """W at ten times the dofs"""
    run, reference = (bench.ours(bench.scaled(Workload(cells=n))) for n in (1614, 510))
    yield from relative_cost(large.__doc__, run, reference, 12)


def cube(bench):
    """Cube, 2 x 2 x 2 blocks, 48 cells, against the plain script"""
    yield from _against_plain(bench, cube.__doc__, Workload(blocks=(2, 2, 2), cells=48), 3, 5)


def incompressible(bench):
    """Nothing to compress: 8 x 8 blocks, 256 cells, against the plain script"""
    yield from _against_plain(bench, incompressible.__doc__, Workload(blocks=(8, 8), cells=256), 3)


def heat_sink(bench):
    """The heat sink at about 300,000 dofs, 200 nodes, against a plain script"""
    whole = bench.scaled(
        Workload(
            problem="heat-sink", cells=940, samples=200, method="greedy", size=15, defaults=True
        )
    )
    part = replace(whole, samples=SINK_NODES)
    run = bench.ours(whole)
    for solver, what, goal in (
        ("own", heat_sink.__doc__, 6),
        ("ours", "The same, given our GAMG threshold", 1),
    ):
        result = bench.baseline("plain-sink", part, solver, against=whole)
        further = result["per_node_seconds"] * (whole.samples - part.samples) / (part.samples - 1)
        details = f"scaled from {part.samples} nodes; {result['agreement']}; {solves_of(run)}; "
        yield faster(what, run.seconds, result["seconds"] + further, goal, details + profile(run))


def _against_snapshots(bench, what, whole, tool, target):
    """Yields the rows of a run against a script's snapshots alone; returns a node's seconds."""
    part = replace(whole, samples=SINK_NODES)
    run, result = bench.ours(whole), bench.baseline(tool, part, against=whole)
    each = result["per_node_seconds"] / (part.samples - 1)
    seconds, theirs = run.summary["seconds"], each * whole.samples
    details = f"{run.peak_bytes / MEGABYTE:,.0f} MB; {profile(run)}"
    yield faster(f"{what}, with all defaults", run.seconds, theirs, target, details)
    ours = run.seconds - seconds["validation"] - seconds["statistics"]
    details = f"scaled from {part.samples} nodes; {result['agreement']}"
    yield faster(f"{what}, less validation and statistics", ours, theirs, target, details)
    return each


def _field(bench, problem):
    whole = bench.scaled(Workload(problem=problem, size=80, defaults=True))
    return replace(whole, size=40) if bench.small else whole


def formula(bench):
    """The lognormal square with the exponential of 16 cosine modes as a formula"""
    yield from _against_snapshots(bench, "Formula", _field(bench, "formula"), "plain-lognormal", 2)


def nonlinear(bench):
    """k(T) with radiation on W's mesh, against the snapshots of a plain SNES script"""
    whole = bench.scaled(Workload(problem="nonlinear", size=12, defaults=True))
    yield from _against_snapshots(bench, "Nonlinear", whole, "plain-nonlinear", 3)


def many_parameters(bench):
    """500 parameters with a bound, against the same run without one"""
    law = 'distribution = "uniform"\nbounds = [1, 3]'
    whole = Workload(blocks=(25, 20), cells=100, size=20, defaults=True, law=law, meshes=False)
    whole = replace(whole, blocks=(5, 4), cells=20) if bench.small else whole
    run, bare = bench.ours(whole), bench.ours(replace(whole, certify=False))
    details = f"the bound is {run.summary['bound']}; {profile(run)}"
    yield longer(many_parameters.__doc__, run.seconds, bare.seconds, 3, details)


def many_modes(bench):
    """25 parameters of high contrast with 200 modes, against 20"""
    law = 'distribution = "log-uniform"\nbounds = [0.1, 10]'
    whole = Workload(blocks=(5, 5), cells=50, size=200, defaults=True, law=law, meshes=False)
    run, few = (bench.ours(bench.scaled(replace(whole, size=size))) for size in (200, 20))
    yield longer(many_modes.__doc__, run.seconds, few.seconds, 5, profile(run))


def lognormal(bench):
    """Flow through a lognormal square: 30 terms, 80 modes, against a plain script's snapshots"""
    run = bench.ours(whole := _field(bench, "lognormal"))
    each = yield from _against_snapshots(bench, "Lognormal", whole, "plain-lognormal", 2)
    data = data_of(wrom_hpc.load(run.model_path))
    error = np.sqrt(np.mean((validation_differences(data) / data.validation.outputs)[:, 1] ** 2))
    details = f"{data.system.quadrature.count} points"
    yield Row(
        "Lognormal, the flow's error", f"{error:.1e}", "at most 1e-3", bool(error <= 1e-3), details
    )
    times = bench.online("outputs", run, 4096)
    yield _derivatives("Lognormal, two outputs", times)
    ours = times["outputs"]
    yield faster("Lognormal, online against a full solve", 1e6 * ours, 1e6 * each, 1000, "", "µs")


def accuracy(bench):
    """The lognormal square at reduction.accuracy = 0.01, against a plain script's 500 snapshots"""
    run = bench.ours(whole := replace(_field(bench, "lognormal"), accuracy=0.01))
    yield from _against_snapshots(bench, "At an accuracy of 0.01", whole, "plain-lognormal", 5)
    data = data_of(wrom_hpc.load(run.model_path))
    error = np.sqrt(np.mean(validation_differences(data)[:, 1] ** 2))
    error /= data.validation.outputs[:, 1].std()
    details = f"{data.size} modes; {solves_of(run)}"
    yield Row(
        "The flow's error over its deviation",
        f"{error:.1e}",
        "at most 0.01",
        bool(error <= 0.01),
        details,
    )


def advection(bench):
    """Advection at Peclet numbers from 10 to 1,000, against the better of two plain scripts"""
    whole = bench.scaled(Workload(problem="advection"))
    part, totals = replace(whole, samples=SINK_NODES // 2), {}
    run = bench.ours(whole)
    for solver in "gamg", "lu", "ours":
        result = bench.baseline("plain-advection", part, solver, against=whole)
        further = result["per_node_seconds"] * (whole.samples - part.samples) / (part.samples - 1)
        totals[solver] = result["seconds"] + further
    tuned = totals.pop("ours")
    details = ", ".join(f"{name} {seconds:.0f} s" for name, seconds in totals.items())
    details += f", scaled from {part.samples} nodes; {result['agreement']}; {solves_of(run)}; "
    details += f"{run.peak_bytes / MEGABYTE:,.0f} MB; {profile(run)}"
    yield faster(advection.__doc__, run.seconds, min(totals.values()), 4, details)
    yield faster("The same, given our GAMG threshold", run.seconds, tuned, 1)
    yield _derivatives("Advection", bench.online("outputs", run, 20_000))


def _derivatives(what, times):
    ratio = times["jacobian"] / times["outputs"]
    details = f"{1e6 * times['jacobian']:.2f} µs against {1e6 * times['outputs']:.2f} µs"
    what = f"{what}: `jacobian` against `outputs`"
    return Row(what, f"{ratio:.2f} times as long", "at most 4", ratio <= 4, details)


def contrast(bench):
    """Snapshots at a contrast of 1e6, against the better of GAMG and Cholesky at each node"""
    for shape, blocks, cells in ("square", (3, 3), 255), ("cube", (2, 2, 2), 48):
        workload = bench.scaled(
            Workload(blocks=blocks, cells=cells, samples=32, size=32, contrast=True)
        )
        run = bench.ours(workload)
        times = {
            s: bench.baseline("each-node", workload, s)["per_node_seconds"]
            for s in ("gamg", "cholesky")
        }
        details = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in times.items())
        details += f"; {solves_of(run)}; routes {run.summary['solver']['routes']}"
        what = f"Snapshots of the {shape}, log-uniform on 1e-3 to 1e3"
        yield faster(what, run.summary["seconds"]["snapshots"], min(times.values()), 1, details)


def gmsh(bench):
    """W's mesh from a Gmsh file, against the built-in one"""
    runs = [bench.ours(bench.scaled(Workload(problem=each))) for each in ("gmsh", "thermal-block")]
    file, built_in = (run.summary["seconds"]["mesh"] for run in runs)
    measured, details = (
        f"{file / built_in:.2f} times as long",
        f"{file:.2f} s against {built_in:.2f} s",
    )
    yield Row(gmsh.__doc__, measured, "at most 1.5", file <= 1.5 * built_in, details)


def cookies(bench):
    """Cookies with all defaults: the time before the first snapshot"""
    run = bench.ours(bench.scaled(Workload(problem="cookies", cells=400, defaults=True)))
    seconds, bound = run.summary["seconds"], run.summary["bound"]
    share = (seconds["start"] + seconds["mesh"] + seconds["assembly"]) / seconds["total"]
    output = wrom_hpc.load(run.model_path).statistics(4096)["outputs"]["integral"]
    mean = output["multi_fidelity"]["mean"]
    if not bench.small and abs(mean / 0.064202367186117 - 1) > 1e-4:
        raise BenchmarkError(f"the mean {mean} is not the published one")
    details = f"the bound is {bound}; mean {mean:.7f}; {solves_of(run)}; {profile(run)}"
    yield Row(
        cookies.__doc__, f"{share:.0%}", "under 20%", share < 0.2 and bound == "rigorous", details
    )


def greedy(bench):
    """Weighted greedy, 2,000 points, 255 cells, against pyMOR's"""
    workload = bench.scaled(Workload(cells=255, samples=2000, method="greedy", certify=True))
    run, result = bench.ours(workload), bench.baseline("pymor", workload, job="greedy")
    yield faster(greedy.__doc__, run.seconds, result["seconds"], 3, result["agreement"])


def _online_workload(bench):
    """The online cost does not depend on the mesh, so a coarse one serves."""
    return bench.scaled(Workload(cells=36, certify=True))


def online(bench):
    """Online solves per sample on one core, against pyMOR and NumPy"""
    workload = _online_workload(bench)
    run, peer = bench.ours(workload), bench.baseline("pymor", workload, job="online")
    bounds = wrom_hpc.load(run.model_path).error_bound(workload.test_points())
    difference = np.abs(bounds / peer["bounds"] - 1).max()
    if difference > 0.02:
        raise BenchmarkError(f"the error bounds differ: {bounds} against {peer['bounds']}")
    ours = bench.online("speed", run, 2_000 if bench.small else 100_000)
    for what, mine, theirs, target, details in (
        ("solve against pyMOR", ours["solve"], peer["solve"], 40, peer["agreement"]),
        ("solve against batched `numpy.linalg.solve`", ours["solve"], ours["numpy"], 1.4, ""),
        ("bound against pyMOR", ours["bound"], peer["bound"], 30, f"within {difference:.0e}"),
    ):
        yield faster(f"Online {what}", 1e6 * mine, 1e6 * theirs, target, details, "µs")
    yield _derivatives("Online", ours)
    ratio, details = (
        ours["bound"] / ours["solve"],
        f"{1e6 * ours['bound']:.2f} µs against {1e6 * ours['solve']:.2f} µs",
    )
    yield Row(
        "Online bound against the online solve",
        f"{ratio:.2f} times as long",
        "at most 2.5",
        ratio <= 2.5,
        details,
    )


def online_memory(bench):
    """Working memory of `outputs` beyond its inputs and results"""
    run = bench.ours(_online_workload(bench))
    counts = (10_000, 100_000) if bench.small else (1_000_000, 10_000_000)
    few, many = (bench.online("memory", run, n)["working_bytes"] / MEGABYTE for n in counts)
    measured = f"{many:.1f} MB for {counts[1]:,} samples"
    details = f"{few:.1f} MB for {counts[0]:,}"
    yield Row(online_memory.__doc__, measured, "no growth (5 MB)", many <= few + 5, details)


def checkpoint(bench):
    """The share of W's time that goes into checkpoints"""
    for interval, words in ((None, "at the default interval"), (2, "every 2 s")):
        run = bench.ours(bench.scaled(Workload(checkpoint_seconds=interval)))
        seconds, total = (run.summary["seconds"][phase] for phase in ("checkpoint", "total"))
        details = f"{run.checkpoints} written, in {seconds:.2f} s of {total:.1f} s"
        target, met = ("", None) if interval else ("under 5%", seconds < 0.05 * total)
        yield Row(f"Checkpoints of W {words}", f"{seconds / total:.1%}", target, met, details)


CASES = {
    case.__name__.replace("_", "-"): case
    for case in (
        *(plain, pymor, rbnics, gauss_jacobi, ranks, large, cube, incompressible, greedy),
        *(heat_sink, lognormal, accuracy, formula, nonlinear, advection, contrast, gmsh, cookies),
        *(many_parameters, many_modes, memory, five_million, many_ranks),
        *(online, online_memory, flat_memory, affine_storage, checkpoint, counts),
    )
}
