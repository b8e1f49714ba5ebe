"""How wrong a run may be without a word, and how a fault is put."""

import numpy as np

# A run warns of a model error at 5% of a deviation or of a quantile's spread, and at 10% of a
# probability. It measures those with few solves, so a statistic may be three times as wrong.
VALUE, PROBABILITY = 0.15, 0.3
# Likewise for the root mean square of the model's error, which a few draws may carry.
SILENT = 0.25
# A Sobol index changes by up to twice the relative error of the output.
INDEX = 0.1
# Standard errors. Two hundred seeds compare some 50,000 numbers, whose errors are estimates.
SIGMAS = 6


def listed(run, chosen, **columns):
    """The `chosen` outputs by name, each with its value in some columns (S,)."""
    return "; ".join(
        f"{run.labels[s]}: "
        + ", ".join(f"{name} {column[s]:.3g}" for name, column in columns.items())
        for s in np.flatnonzero(chosen)
    )


def place(run, point):
    return ", ".join(f"{name} = {value:.9g}" for name, value in zip(run.names, point, strict=True))
