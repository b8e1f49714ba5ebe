"""The paper's four conclusions, each split into claims that the computed errors can refute."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wrom_hpc.paper import experiments as paper
from wrom_hpc.paper.experiments import CONCENTRATED, HIGH, LOW, NINE, Case, Curves, Method

# A lead, in decades of the root mean square error, below which we call a difference slight.
_SLIGHT = 0.3


@dataclass(frozen=True)
class Claim:
    text: str
    holds: bool


def _lead(curves: Curves, case: Case, winner: Method, loser: Method) -> float:
    """log10 of the loser's root mean square error over the winner's, averaged over N."""
    errors = [curves[case, method].mean_square_error for method in (winner, loser)]
    first, second = (np.pad(each, (0, paper.SIZE - len(each)), "edge") for each in errors)
    return float(np.mean(np.log10(second / first)) / 2)


def _beats(
    curves: Curves, case: Case, winner: Method, loser: Method, most: float = np.inf
) -> Claim:
    lead = _lead(curves, case, winner, loser)
    first, second = (f"{m.name} ({curves[case, m].training_size:,})" for m in (winner, loser))
    verb = "beats" if most == np.inf else "slightly beats"
    return Claim(f"{case}: {first} {verb} {second}, lead {lead:+.2f}", 0 < lead < most)


def _grows(what: str, before: float, after: float) -> Claim:
    return Claim(f"{what}, {before:+.2f} to {after:+.2f}", after > before)


def _weighting(curves: Curves) -> list[Claim]:
    pods = {LOW: paper.LARGE, HIGH: NINE, CONCENTRATED: NINE}
    greedies = {LOW: paper.GREEDY_LOW, HIGH: paper.GREEDY_NINE, CONCENTRATED: paper.GREEDY_NINE}
    pod = {case: (column.monte_carlo, column.standard) for case, column in pods.items()}
    greedy = {case: (methods[2], methods[0]) for case, methods in greedies.items()}
    claims = [_beats(curves, case, *pairs[case]) for pairs in (pod, greedy) for case in paper.CASES]
    for name, pairs in ("POD", pod), ("greedy", greedy):
        leads = [_lead(curves, case, *pairs[case]) for case in (HIGH, CONCENTRATED)]
        claims.append(_grows(f"the {name} lead grows as the distribution concentrates", *leads))
    leads = [_lead(curves, case, *pod[case]) for case in (LOW, HIGH)]
    return [*claims, _grows("the POD lead grows from K = 4 to K = 9", *leads)]


def _representative(curves: Curves) -> list[Claim]:
    claims = [_beats(curves, LOW, paper.SMALL.jacobi, paper.CLENSHAW_SMALL)]
    for case, column in (LOW, paper.SMALL), (HIGH, NINE), (CONCENTRATED, NINE):
        claims.append(_beats(curves, case, column.monte_carlo, column.uniform_monte_carlo))
        claims.append(_beats(curves, case, column.jacobi, column.legendre))
    leads = [_lead(curves, LOW, c.legendre, c.jacobi) for c in (paper.SMALL, paper.LARGE)]
    return [*claims, _grows(f"{LOW}: with more nodes Gauss-Legendre catches up", *leads)]


def conclusions(curves: Curves) -> dict[str, list[Claim]]:
    """The claims of each conclusion, in the paper's order."""
    return {
        "Weighted methods beat the standard ones": _weighting(curves),
        "The training set must represent the distribution": _representative(curves),
        "Sparse grids lose no accuracy with fewer nodes": [
            _beats(curves, case, paper.SPARSE_JACOBI, NINE.jacobi) for case in (HIGH, CONCENTRATED)
        ],
        "Weighted POD is slightly better than weighted greedy": [
            _beats(curves, LOW, paper.LARGE.jacobi, paper.GREEDY_LOW[2], _SLIGHT),
            _beats(curves, CONCENTRATED, NINE.monte_carlo, paper.GREEDY_NINE[2], _SLIGHT),
        ],
    }


def verdicts(curves: Curves) -> str:
    """Whether each conclusion held, with the numbers behind it."""
    lines = [
        f"A lead is log10 of the ratio of root mean square errors, averaged over N = 1 to "
        f"{paper.SIZE};\nslight means below {_SLIGHT}. Training set sizes are in brackets."
    ]
    for number, (title, claims) in enumerate(conclusions(curves).items(), start=1):
        held = sum(claim.holds for claim in claims)
        verdict = "held" if held == len(claims) else "held in part" if held else "did not hold"
        lines.append(f"\n{number}. {title}: {verdict} ({held} of {len(claims)} claims)")
        lines += [f"   {'yes' if claim.holds else 'NO ':3}  {claim.text}" for claim in claims]
    return "\n".join(lines) + "\n"
