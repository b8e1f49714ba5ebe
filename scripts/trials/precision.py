"""What two right programs may differ by, in the units of a `Run`."""

import numpy as np

from scripts.trials.cases import INTERPOLATED, POINTWISE


def decades(case):
    """Those that the stiffness spans, by contrast and by thin cells."""
    traits = case.traits
    return traits["contrast"] + traits["spread"] - 2 * np.log10(traits["thickness"])


def is_past_precision(case):
    """By the stiffness alone; or, without Dirichlet data, by its sum against the convection."""
    traits = case.traits
    weak = np.log10(traits["count"] / traits["biot"]) - 1 if "biot" in traits else 0.0
    return decades(case) + max(weak, 0.0) > 13


def quadrature(case):
    """As a share of the outputs' size: by their rules, or by coordinates rounded to a map's."""
    traits = case.traits
    inexact = ("graded", "position", "narrow", "rare-load", *INTERPOLATED, *POINTWISE)
    if traits["cells"] == "boxes" or traits["extra"] in inexact:
        return 3e-3 * 200 / max(traits["count"], 200) + 1e-4
    return 1e-8


def rounding(run):
    """What a matrix in double precision holds at this contrast; a flux magnifies that."""
    traits = run.case.traits
    held = 1e-15 * 10 ** min(traits["contrast"] + traits["spread"], 9)
    magnified = np.sqrt(traits["count"]) / min(run.strength, 1) / traits["thickness"] ** 2
    if traits["extra"] == "unjoined":  # whose fluxes are what is left of flows that cancel
        magnified *= 10 * run.case.tables["problem"]["degree"] ** 2
    return held * np.where(run.is_flux, magnified, 1)


def admitted(run):
    """From ten decades of stiffness, the round-off that the run itself allows for, up to 0.5%."""
    return np.minimum(run.resolution, 0.005) * (decades(run.case) >= 10)
