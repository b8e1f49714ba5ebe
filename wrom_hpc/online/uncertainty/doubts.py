"""The warnings about a model's statistics: one sentence for each cause, ending in its mend."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wrom_hpc.online.coefficients import describe_point
from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty import advice
from wrom_hpc.online.uncertainty.assessment import MESH, Assessment, Excess, Limits, model_limits
from wrom_hpc.online.uncertainty.cut_tails import cut_tails
from wrom_hpc.online.uncertainty.mesh_error import ORDERS
from wrom_hpc.online.uncertainty.model_error import Comparison, relative_error
from wrom_hpc.online.uncertainty.rare_events import RAREST
from wrom_hpc.reading.text import listing, show

_MOST_MISS = 10.0  # times reduction.tolerance
# The model and the full problem may differ on this part of the failed share, where both are near
# the edge of stability.
_MOST_DISPUTED, _LEAST_DISPUTED = 0.1, 1e-8
_MOST_NAMED = 8


@dataclass(frozen=True)
class Findings:
    """What a sample shows of a model. `outputs` are those that the study asked for."""

    data: ModelData
    comparison: Comparison
    outputs: Sequence[Assessment]
    failed_share: float

    @property
    def is_nonlinear(self) -> bool:
        return self.data.system.may_run_away

    def name(self, output: Assessment) -> str:
        return self.data.output_names[output.index]


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _why_none(findings: Findings) -> tuple[str, str]:
    """Why some samples have no solution, and what mends that."""
    key, narrow = findings.data.metadata.get("undefined_term"), "narrow the parameters' bounds"
    if not findings.is_nonlinear:
        return "as the operator is not positive", narrow
    if not key:
        return "as in a thermal runaway", narrow
    reached = f"as the solves reach values at which problem.{key}"
    if key.startswith("conductivity"):  # one that fades may well be a runaway
        return (
            f"{reached} fades to nothing, is negative, or is undefined",
            f"keep problem.{key} above a positive floor at every u, as by max; or {narrow}",
        )
    return (
        f"not by a runaway, but {reached} is undefined, overflows, or is past a pole",
        f"continue problem.{key} beyond those values, as by max(u, 0) in place of u, since a "
        f"solution on a mesh may overshoot; or {narrow}",
    )


def _failures(findings: Findings) -> str:
    """Where the full problem agrees. Those that are the model's own are in `_model_error`."""
    full, reduced = findings.comparison.failures
    share, confirmed = findings.failed_share, np.count_nonzero(full & reduced)
    if not share or (reduced.any() and not confirmed):
        return ""
    cause, mend = _why_none(findings)
    checked = f"; full solves confirm it at {confirmed} of {reduced.sum()} points" * bool(confirmed)
    heavy = listing(
        (findings.name(each) for each in findings.outputs if each.tail_count), _MOST_NAMED
    )
    moments = f"Beside them the tail of {heavy} is so heavy that only quantiles hold. " * bool(
        heavy
    )
    return (
        f"{_percent(share)} of the samples have no stable solution (failed_share), "
        f"{cause}{checked}. The statistics and fields are those of the other samples, and the "
        "Sobol indices are rough. If a failure exceeds every threshold, a probability p becomes "
        f"failed_share + (1 - failed_share) p. {moments}To rule failures out, {mend}"
    )


def _rare_failures(findings: Findings) -> str:
    """Those that no sample shows, if they are as likely as a tenth of a tail that was asked for."""
    found = [
        each.answer.failing
        for output in findings.outputs
        for each, tail in (
            *((each, each.scale) for each in output.probabilities),
            *((each, min(each.answer.key, 1 - each.answer.key)) for each in output.quantiles),
        )
        if each.answer.failing > max(0.1 * tail, RAREST)
    ]
    cause, mend = _why_none(findings)
    return (
        f"no sample fails, but with a probability of about {max(found, default=0):.0e} the model "
        f"has no stable solution, {cause}. The small probabilities and far quantiles leave that "
        f"out, so add it if a failure exceeds every threshold. To rule failures out, {mend}"
    ) * bool(found)


def disputes(comparison: Comparison, share: float) -> Iterator[str]:
    """Where only one of the model and the full problem has a solution, beside a failed share."""
    missed, false = comparison.lone
    if share and comparison.shares @ missed > _MOST_DISPUTED * share:
        yield (
            f"the model fails at {_percent(share)} of the samples (failed_share), which the "
            "statistics leave out, but the full problem has a solution at "
            f"{missed.sum()} of the {comparison.failures[1].sum()} that were tried"
        )
    if comparison.shares @ false > max(_MOST_DISPUTED * share, _LEAST_DISPUTED):
        yield (
            f"the model has a solution at {false.sum()} points where the full solves "
            "find no stable one, so failed_share may be too low"
        )


def _excesses(
    findings: Findings, kind: str, limits: Limits, of: Callable[[Assessment, Limits], list[Excess]]
) -> Iterator[str]:
    """A clause on the deviations, and one on the quantiles and probabilities."""
    found = [
        (each, findings.name(output)) for output in findings.outputs for each in of(output, limits)
    ]
    found.sort(key=lambda pair: -pair[0].ratio)
    if bulk := [pair for pair in found if pair[0].what == "deviation"]:
        (worst, name), share = bulk[0], bulk[0][0].ratio * limits.deviation
        others, most = listing([n for _, n in bulk[1:]], _MOST_NAMED), _percent(limits.deviation)
        varies = any(findings.name(o) == name and not o.is_constant for o in findings.outputs)
        size = (
            f", {_percent(share)} of its deviation" if share < 100 else ", far above its deviation"
        )
        yield (
            f"the output {show(name)} has a {kind} {worst.error:.2g}{size * varies}"
            + f", and that error is also over {most} of the deviation for {others}" * bool(others)
        )
    if tails := [pair for pair in found if pair[0].what != "deviation"]:
        worst_of_kind = {each.what.startswith("prob"): (each, name) for each, name in tails[::-1]}
        moves = " and ".join(
            f"the {each.what} of {show(name)}, {each.value:.4g}, by {abs(each.error):.2g}"
            for each, name in worst_of_kind.values()
        )
        named = {name for _, name in [*bulk, *worst_of_kind.values()]}
        others = listing(dict.fromkeys(n for _, n in tails if n not in named), _MOST_NAMED)
        subject = "it" if bulk else f"the {kind.partition(' of')[0]}"
        yield (
            f"{subject} may move {moves}"
            + f", and also quantiles or probabilities of {others}" * bool(others)
        )


def _model_error(findings: Findings) -> str:
    data, kind = findings.data, "measured model error of"
    excesses = _excesses(findings, kind, model_limits(data), Assessment.model_excesses)
    clauses = [*excesses, *disputes(findings.comparison, findings.failed_share)]
    error = relative_error(data)
    tolerance = data.metadata.get("study", {}).get("reduction", {}).get("tolerance")
    misses = error is not None and tolerance is not None and error > _MOST_MISS * tolerance
    mend = advice.after_round_off(data, advice.better_model(data, misses))
    if misses:
        clauses.append(
            f"at fresh draws the relative error is {error:.1e}, {error / tolerance:,.0f} times "
            "reduction.tolerance"
        )
    return "; ".join([*clauses, mend]) if clauses else ""


def _mesh_error(findings: Findings) -> str:
    clauses = [*_excesses(findings, "mesh error of about", MESH, Assessment.mesh_excesses)]
    known, rarer = findings.data.metadata, min(findings.failed_share, 1 - findings.failed_share)
    moved = max(
        known.get("failed_share_mesh_error", 0.0), known.get("failed_share_mesh_ratio", 0.0) * rarer
    )
    if moved >= MESH.probability * rarer and moved:
        clauses.append(
            f"the mesh decides whether {_percent(moved)} or more of the samples have a stable "
            "solution, so failed_share has a mesh error of that size"
        )
    if not clauses:
        return ""
    orders = [each.mesh.order for each in findings.outputs if each.mesh and each.mesh_excesses()]
    if ORDERS[0] in orders:
        clauses.append("the finer meshes show hardly any convergence, so it may be far larger")
    elif orders and np.isnan(orders).all():
        clauses.append("that assumes order 2, and singular corners can make it 3 times as large")
    mend = advice.after_round_off(findings.data, advice.finer_mesh(findings.data))
    return "; ".join([*clauses, mend])


def _heavy_tails(findings: Findings) -> str:
    heavy = [each for each in findings.outputs if each.tail_count or each.far_tail]
    if not heavy or _failures(findings):
        return ""
    worst = min(heavy, key=lambda each: each.tail_count or np.inf)
    others = listing([findings.name(each) for each in heavy if each is not worst], _MOST_NAMED)
    sign = f"its variance rests on about {worst.tail_count or 0:.0f} of the {worst.count:,} samples"
    if not worst.tail_count and (far := worst.far_tail):
        sign = (
            f"all {worst.count:,} samples miss it: with a probability of about "
            f"{far.probability:.0e} the model reaches {far.value:.6g}, which would raise its "
            f"deviation from {worst.deviation:.2g} to {far.deviation:.2g}"
        )
    return (
        f"the output {show(findings.name(worst))} has so heavy a tail that {sign}, so the "
        "standard errors of its mean, deviation and Sobol indices are unreliable"
        f"{f', as are those of {others}' * bool(others)}; raise statistics.samples, narrow the "
        "parameters' bounds, or go by the quantiles"
    )


def _beyond_samples(findings: Findings) -> str:
    for output in findings.outputs:
        levels = np.array([each.answer.key for each in output.quantiles if not each.answer.is_rare])
        tails = np.minimum(levels, 1 - levels)
        if (beyond := (tails > 0) & (tails * output.count < 0.5)).any() and not output.is_constant:
            return (
                f"the {levels[beyond][np.argmin(tails[beyond])]:.12g} quantile lies beyond "
                f"all {output.count:,} samples, so each output's is only its most extreme value; "
                + (
                    f"raise statistics.samples to {10 / tails[beyond].min():,.0f} or more"
                    if tails[beyond].min() > RAREST / 2
                    else f"ask for a tail of {RAREST:g} or more"
                )
            )
    return ""


def _unchecked(findings: Findings) -> str:
    def is_unchecked(output: Assessment) -> bool:
        asked = [*output.quantiles, *(each for each in output.probabilities if each.scale)]
        return not output.is_constant and any(np.isnan(each.model) for each in asked)

    names = [findings.name(each) for each in findings.outputs if is_unchecked(each)]
    if not names or not findings.comparison.typical:
        return ""
    return (
        "no full solve lies as far out as some quantiles or thresholds of "
        f"{listing(names, _MOST_NAMED)}, so nothing has checked the model there; run the study "
        "with them under [statistics], and with more validation.samples if it had them"
    )


def _unsolved(findings: Findings) -> str:
    """A linear problem has a solution where its model has one, so the solvers have failed."""
    full, reduced = findings.comparison.failures
    if findings.is_nonlinear or not len(rows := np.flatnonzero(full & ~reduced)):
        return ""
    point = describe_point(findings.data.parameters.names, findings.comparison.points[rows[0]])
    return (
        f"the full solve fails at {len(rows)} extreme sample(s), such as {point}, so nothing has "
        "checked the model there; narrow the parameters' bounds, or see solver.petsc"
    )


def _cut_tails(findings: Findings) -> str:
    return cut_tails(findings.data, findings.outputs)


# Each cause: its judge, the words by which its sentence is known again in a stored model, and
# whether that sentence holds for any sample of the model, and not just for the run's own.
_CAUSES = (
    (_failures, "of the samples have no stable solution", True),
    (_rare_failures, "^no sample fails, but", False),
    (_model_error, "measured model error|times reduction.tolerance|^the model (fails|has a)", True),
    (_mesh_error, "has a mesh error|^the mesh error may move", True),
    (_heavy_tails, "has so heavy a tail", False),
    (_beyond_samples, "quantile lies beyond all", False),
    (_unchecked, "^no full solve lies as far out", False),
    (_unsolved, "^the full solve fails at", True),
    (_cut_tails, "^the parameters' default bounds", False),
)


def doubts(findings: Findings) -> list[str]:
    """The model's own warnings, brought up to date by these findings."""
    stored, found = list(findings.data.warnings), []
    for judge, words, lasts in _CAUSES:
        earlier = [sentence for sentence in stored if re.search(words, sentence)]
        stored = [sentence for sentence in stored if sentence not in earlier]
        found += [sentence] if (sentence := judge(findings)) else earlier * lasts
    return stored + found
