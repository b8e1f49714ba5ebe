"""Cases on the unit square whose solutions depend on x alone, and so have closed forms."""

import numpy as np
import skfem

from scripts.trials.bodies import LEFT, RIGHT, SKIN, Body, Frame
from scripts.trials.cases import Case


def strip(extra="none", cells=(32, 2), parameters=None, statistics=None, load=None, **problem):
    """Both ends are held at 0, unless `problem` says otherwise."""
    mesh = skfem.MeshTri.init_tensor(*(np.linspace(0, 1, count + 1) for count in cells))
    body = Body(mesh.p.T, mesh.t.T, np.ones(mesh.nelements, dtype=int))
    fluxes = {"left": LEFT, "right": RIGHT, "skin": SKIN}
    outputs = {
        "total": {"kind": "integral"},
        "probe": {"kind": "point", "at": body.points[body.cells[cells[0]]].mean(axis=0).tolist()},
        "part": {"kind": "mean", "region": 1},
        "skin": {"kind": "mean", "boundary": SKIN},
        **{f"flux_{name}": {"kind": "flux", "boundary": tag} for name, tag in fluxes.items()},
    }
    given = {"conductivity": {1: "1"}, "dirichlet": {LEFT: "0", RIGHT: "0"}, "degree": 2} | problem
    tables = {
        "problem": {"kind": "diffusion", "mesh": "body.msh", "outputs": outputs} | given,
        "parameters": parameters or {},
        "training": {"rule": "sobol", "samples": 64},
        "reduction": {"size": 12},
        "validation": {"samples": 24},
        "statistics": statistics or {},
    }
    traits = {"extra": extra, "cells": "regular", "count": len(body.cells), "dimension": 2}
    traits |= {"contrast": 0, "spread": 1, "thickness": 1, "normal": "z", "order": 1, "rest": 0.0}
    frame = Frame(np.ones(2), np.eye(2), np.zeros(2))
    return Case(tables, body, frame, 0.0, 1.0, 1, 1, traits, body, 1.0, load)
