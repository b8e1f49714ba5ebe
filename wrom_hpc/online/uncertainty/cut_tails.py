"""The warning that the bounds which parameters have by default move a probability or a quantile."""

from collections.abc import Iterator, Sequence

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.assessment import MODEL, Assessment
from wrom_hpc.online.uncertainty.questions import Z_95, Answer
from wrom_hpc.online.uncertainty.rare_events import RAREST
from wrom_hpc.online.uncertainty.searches import cut_parameters
from wrom_hpc.reading.text import show

_MOST_NAMED = 6
_LEAST = 0.04  # of a probability: a change that is worth a word, however narrow its interval


def _moved(answer: Answer, allowed: float) -> float | None:
    """A rare answer without the cut, if that is further off than sampling explains."""
    if answer.uncut is None:
        return None
    value, error = answer.uncut
    noise = 1.5 * Z_95 * np.hypot(answer.error, error)
    return value if abs(value - answer.value) > max(allowed, noise) else None


def _clauses(output: Assessment, name: str, lost: float) -> Iterator[str]:
    """Where a search has not measured it, all that is `lost` may be missing from a tail."""
    missing = f"which may be missing from that of {name} beyond"
    for each in output.probabilities:
        answer, width = each.answer, np.ptp(each.answer.ends)
        if (value := _moved(answer, max(width / 2, _LEAST * each.scale, 10 * RAREST))) is not None:
            side, (old, new) = "above", (answer.value, value)
            if old > 0.5:
                side, old, new = "below", 1 - old, 1 - new
            yield (
                f"without which that of {name} {side} {answer.key:.6g} would be about {new:.3g}, "
                f"not {old:.3g}"
            )
        elif not answer.is_rare and lost > max(width, MODEL.probability * each.scale):
            yield f"{missing} {answer.key:.6g}"
    for each in output.quantiles:
        answer, tail = each.answer, min(each.answer.key, 1 - each.answer.key)
        # It is judged by its tail's probability, since the cut also shrinks its own errors.
        sampled = max(min(tail, 2 * np.sqrt(tail / output.count)), MODEL.probability * tail)
        if (value := _moved(answer, MODEL.value * each.scale)) is not None:
            yield (
                f"without which the {answer.key:.12g} quantile of {name} would be about "
                f"{value:.6g}, not {answer.value:.6g}"
            )
        elif not answer.is_rare and lost > sampled > 0:
            yield f"{missing} its {answer.key:.12g} quantile"


def cut_tails(data: ModelData, outputs: Sequence[Assessment]) -> str:
    space, axes = data.parameters, cut_parameters(data)
    found = [
        clause
        for output in outputs
        if not output.is_constant or any(each.answer.uncut for each in output.probabilities)
        for clause in _clauses(output, show(data.output_names[output.index]), space.cut_off)
    ]
    if not found:
        return ""
    found.sort(key=lambda clause: clause.startswith("which"))  # the measured ones come first
    more = f", and {len(found) - _MOST_NAMED} more are moved" * (len(found) > _MOST_NAMED)
    clause = ", and ".join(found[:_MOST_NAMED]) + more
    lost = sum(1 - space.distributions[axis].mass for axis in axes)
    mends = (
        "give wider parameters.NAME.bounds"
        if space.distributions[axis].has_default_bounds
        else f"set problem.fields.{space.names[axis].rpartition('_')[0]}.cutoff = 7"
        for axis in axes
    )
    return (
        f"the parameters' default bounds cut off {lost:.1e} of their probability, {clause}; "
        + ", and ".join(dict.fromkeys(mends))
    )
