"""Warnings of round-off. The full solves have it too, so no validation can see it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from wrom_hpc.online.data import ModelData
from wrom_hpc.online.uncertainty.advice import is_ill_conditioned
from wrom_hpc.online.uncertainty.model_error import WITNESSES
from wrom_hpc.reading.text import listing

_MOST_FLUX_NOISE = 0.01  # of a flux, at worst
_VISIBLE = 1e-5  # of an output's scale: one that varies by less may pass as constant
_LOOSE = 1e-4  # a solver.tolerance whose noise comes near that
_MOST_NAMED = 5
_LESSEN = (
    "lessen the contrast within the problem's coefficients (parameters.NAME.bounds), or coarsen "
    "its mesh"
)

# Gives the mean and the deviation of each output, (S, 2), which takes some reduced solves.
Moments = Callable[[], np.ndarray]


def noise_doubts(
    model: ModelData,
    may_cancel: Sequence[bool],
    moments: Moments,
    tolerance: float,
) -> Iterator[str]:
    """Of the solution, of fluxes, and of outputs that vary within their noise."""
    if is_ill_conditioned(model):
        yield (
            "the problem is so ill-conditioned that round-off may change the solution by up to "
            f"{model.metadata['round_off']:.0%}, which no validation can see; {_LESSEN}"
        )
    assert model.resolution is not None and model.scales is not None
    resolution, scales, names = model.resolution, model.scales.copy(), np.array(model.output_names)
    blurred, asked = np.zeros(len(names), dtype=bool), np.isin(range(len(names)), model.asked)
    # Where u is held on a far better conductor than the rest, a flux's terms nearly cancel.
    if len(own := np.flatnonzero(may_cancel)):
        means, deviations = np.abs(moments()[own]).T
        may_be_zero = means <= resolution[own]  # and so has no size of its own
        scales[own] = np.maximum(means + deviations, scales[own] * may_be_zero)
        blurred[own] = resolution[own] > _MOST_FLUX_NOISE * scales[own]
    if blurred.any():
        yield (
            f"round-off may change the flux {listing(names[blurred].tolist())} by "
            f"{resolution[blurred].max():.1e}, which no validation can see; lessen the contrast "
            "within problem.conductivity, or take the flux at a poorer conductor"
        )
    hidden = asked & ~blurred & (resolution > _VISIBLE * scales)
    if hidden.any():
        deviations = _deviations(model, moments)
        hidden &= (deviations > _VISIBLE * scales) & (deviations <= resolution)
    if hidden.any():
        mend = f"lower solver.tolerance, {_LESSEN}" if tolerance >= _LOOSE else _LESSEN
        yield (
            f"round-off and the solvers may change {listing(names[hidden].tolist(), _MOST_NAMED)} "
            "by more than the parameters do, so the deviation may be noise, and there are no "
            f"Sobol indices; {mend}"
        )


def _deviations(model: ModelData, moments: Moments) -> np.ndarray:
    """From the full solves where there are enough, since a poor model varies where they do not."""
    if model.validation is None or len(model.validation.points) < WITNESSES:
        return moments()[:, 1]
    return model.validation.outputs.std(axis=0)
