"""The benchmark's cases on memory, and on what grows with the mesh and with the ranks."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
from rows import MEGABYTE, Row, profile, solves_of
from workloads import Workload

# In a process of its own, since one that has started MPI cannot start mpiexec.
_ESTIMATE = """
from wrom_hpc.offline.memory import RANK_BYTES, group_bytes
from wrom_hpc.study import load_study
print(2 * RANK_BYTES + group_bytes(load_study("study.toml"), 2)[1])
"""


def _memory_growth(what, runs, describe):
    few, many = (run.peak_bytes / MEGABYTE for run in runs)
    details = f"{few:.0f} MB with {describe(runs[0])}; {many:.0f} MB with {describe(runs[1])}"
    return Row(what, f"{many / few - 1:+.1%}", "flat (10%)", many <= 1.1 * few, details)


def flat_memory(bench):
    """Peak memory after 1,000 further solves"""
    base = Workload(blocks=(2, 2), cells=128, size=10, recycle=False)
    runs = [bench.ours(bench.scaled(replace(base, samples=n))) for n in (200, 1200)]
    yield _memory_growth(flat_memory.__doc__, runs, solves_of)


def affine_storage(bench):
    """Peak memory with 64 affine terms against 4"""
    base = Workload(cells=512, samples=2, size=1)
    runs = [bench.ours(bench.scaled(replace(base, blocks=(n, n)))) for n in (2, 8)]
    yield _memory_growth(affine_storage.__doc__, runs, solves_of)


def counts(bench):
    """Iterations, reductions and memory as the mesh grows"""
    for cells in (126, 510) if bench.small else (63, 126, 255, 510):
        run = bench.ours(bench.scaled(Workload(cells=cells)), options=("-log_view", ":petsc.log"))
        log = (run.folder / "petsc.log").read_text()
        stage = re.search(r"^ *\d+: +wrom snapshots: .* (\S+) +\S+%\s*$", log, re.I | re.M)
        solves, dofs = run.summary["truth_solves"], run.summary["dofs"]
        measured = (
            f"{run.summary['iterations'] / solves:.1f} iterations and "
            f"{float(stage[1]) / solves:.0f} PETSc reductions per solve"
        )
        details = (
            f"{solves} solves, rank {run.summary['snapshot_rank']}, {run.seconds:.1f} s, "
            f"{run.peak_bytes / MEGABYTE:.0f} MB"
        )
        yield Row(f"W at {dofs:,} dofs", measured, details=details)


def _estimate(what, run):
    estimate = float(subprocess.check_output([sys.executable, "-c", _ESTIMATE], cwd=run.folder))
    details = f"{estimate / MEGABYTE:,.0f} MB against {run.peak_bytes / MEGABYTE:,.0f} MB"
    miss = estimate / run.peak_bytes - 1
    return Row(
        f"{what}: the memory estimate", f"{miss:+.0%}", "within 25%", abs(miss) <= 0.25, details
    )


def memory(bench):
    """Peak memory of bare W at 2.6 million dofs"""
    run = bench.ours(bench.scaled(Workload(cells=1614)))
    each = run.peak_bytes / run.summary["dofs"] / 1e3
    yield Row(memory.__doc__, f"{each:.2f} kB a dof", "at most 3", each <= 3, profile(run))
    yield _estimate("The same", run)


def five_million(bench):
    """W at 5 million dofs, with all defaults"""
    run = bench.ours(bench.scaled(Workload(cells=2238, defaults=True)))
    measured = f"{run.seconds:.0f} s, {run.peak_bytes / MEGABYTE:,.0f} MB"
    yield Row(five_million.__doc__, measured, details=f"{solves_of(run)}; {profile(run)}")
    yield _estimate("The same", run)


def many_ranks(bench):
    """Memory, messages, reductions and iterations on 4 and on 32 ranks, with equal dofs a rank"""
    base = Workload(blocks=(2, 2, 2), samples=64, size=15, defaults=True, meshes=False)
    for name, problem in ("Affine", "thermal-block"), ("Lognormal", "solid"):
        sizes = ((4, 8), (6, 10)) if bench.small else ((4, 32), (32, 64))
        runs = [bench.counted(replace(base, problem=problem, cells=n), r) for r, n in sizes]
        for (ranks, _), (phases, summary) in zip(sizes, runs, strict=True):
            peaks = np.max([rows[:, 4] for rows in phases.values()], axis=0) / MEGABYTE
            excess = peaks[0] / np.median(peaks) - 1
            details = f"{summary['dofs']:,} dofs; MB by rank: {' '.join(f'{p:.0f}' for p in peaks)}"
            what = f"{name}, {ranks} ranks: rank 0's peak memory against the median"
            yield Row(what, f"{excess:+.0%}", "within 30%", bool(excess <= 0.3), details)
        for phase in runs[0][0]:
            few, many = (phases[phase][:, :4].mean(axis=0) for phases, _ in runs)
            words = "messages", "reductions", "other collectives", "iterations"
            counts = zip(few, many, words, strict=True)
            if measured := ", ".join(f"{a:,.0f} to {b:,.0f} {w}" for a, b, w in counts if a or b):
                yield Row(f"{name}, {phase}: for a rank, on few and on many", measured)
