"""From a seed to a realistic study, and to its twin in other units and another place."""

from dataclasses import replace

import numpy as np

from scripts.trials.bodies import LEFT, RIGHT, Frame, draw_body, rotation, unjoined
from scripts.trials.cases import FIELDS, NONLINEAR, POINTWISE, SHAPED, Case
from scripts.trials.edges import EDGES, IN_TAILS, USUAL, with_edge
from scripts.trials.physics import draw_physics, pick
from scripts.trials.questions import draw_questions

# Length, conductivity, the solution's level and its swing, in SI units.
SETTINGS = {
    "unit": (1.0, 1.0, 0.0, 1.0),
    "chip": (2e-4, 130.0, 293.15, 3.0),
    "part": (0.3, 40.0, 20.0, 60.0),
    "aquifer": (2000.0, 1e-5, 350.0, 4.0),
    "reservoir": (500.0, 1e-14, 2e7, 1e5),
}
# What a study may have beside constant conductivities, and how often.
EXTRAS = {"none": 8, "graded": 3, "position": 2, "field": 2, "interpolated": 1, "unjoined": 0.6}
EXTRAS |= {"axes": 2, "steep": 1.5, "lognormal": 1.5, "nonlinear": 3, "advection": 4}
# The share of the seeds that have one of EDGES instead, and of those that have one of IN_TAILS.
_AT_AN_EDGE, _IN_A_TAIL = 0.55, 0.15


def draw_case(seed, twin=False):
    """The twin takes the same draws, and then changes units, level, origin and orientation."""
    random, other = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    dimension, degree = int(random.choice([2, 2, 3])), int(random.choice([1, 1, 1, 2]))
    kinds = {"regular": 2, "jittered": 2, "boxes": 2, "mixed": 2, "delaunay": 3 * (dimension == 2)}
    traits = {
        "setting": pick(random, **dict.fromkeys(SETTINGS, 1)),
        "cells": pick(random, **kinds),
        "extra": pick(random, **EXTRAS),
        "contrast": float(random.choice([0, 0, 1, 3, 6, 9])),
        "spread": float(random.choice([0.1, 0.3, 0.5, 0.5, 1, 1, 2, 5])),
    }
    edges = np.random.default_rng([seed, 3])
    if edges.random() < _AT_AN_EDGE:
        kinds = IN_TAILS if np.random.default_rng([seed, 11]).random() < _IN_A_TAIL else USUAL
        traits["extra"] = pick(edges, **{name: share for name, (share, _) in kinds.items()})
        traits |= {"contrast": min(traits["contrast"], 3.0), "spread": min(traits["spread"], 0.5)}
    if traits["extra"] in SHAPED and dimension == 3:  # it would need thousands of terms
        traits["extra"] = "narrow"
    most = (5000 if traits["extra"] == "nonlinear" else 20_000) / (6 if degree == 2 else 1)
    most = 1500 if traits["extra"] in FIELDS else most
    if traits["extra"] in EDGES:  # small, so that the reference can be sampled
        most = (600 if traits["extra"] in NONLINEAR else 3000) / (4 if degree == 2 else 1)
    if traits["extra"] == "unjoined" and traits["cells"] == "mixed":
        traits["cells"] = "regular"
    halves = dimension == 2 or traits["cells"] == "boxes"
    refine = int(halves and random.random() < 0.2)
    most /= 2 ** (dimension * refine) * (6 if (dimension, traits["cells"]) == (3, "boxes") else 1)
    body = draw_body(
        random, dimension, 50 * max(most / 50, 1) ** random.random() ** 2, traits["cells"]
    )
    body = unjoined(body) if traits["extra"] == "unjoined" else body
    stored, body = body, body.refined() if refine else body

    length, conductivity, level, swing = SETTINGS[traits["setting"]]
    sides = np.r_[1.0, np.full(dimension - 1, random.choice([1, 1, 0.3, 0.05, 0.003]))]
    turn = rotation(random, dimension) if random.random() < 0.5 else np.eye(dimension)
    turn = np.eye(dimension) if traits["extra"] == "box" else turn
    on_map = length > 100 and random.random() < 0.6
    is_upright = (turn == np.eye(dimension)).all()
    origin = np.array([512_000.0, 5_403_000.0, 300.0][:dimension]) * on_map
    if twin:
        length, conductivity = (
            length * 10 ** other.uniform(-3, 3),
            conductivity * 10 ** other.uniform(-6, 6),
        )
        swing *= 10 ** other.uniform(-2, 2)
        level = swing * float(other.choice([0.0, 273.15, -1000.0]))
        origin = length * other.uniform(-100, 100, dimension)
        turn = (
            turn if traits["extra"] in ("position", "axes", "box") else rotation(other, dimension)
        )
    frame = Frame(length * sides, turn, origin)
    problem, parameters = draw_physics(random, body, frame, (conductivity, level, swing), traits)
    problem |= {"degree": degree, "refine": refine, "mesh": _file(random, stored, traits)}
    if random.random() < 0.4 and is_upright and not twin:
        ends = np.repeat(np.eye(dimension)[:1, None], 2, axis=1) * [[[0]], [[1]]]
        ends[:, 1, 1:] = 1
        boxes = zip((LEFT, RIGHT), frame.place(ends).tolist(), strict=True)
        problem["boundaries"] = {tag: {"box": box} for tag, box in boxes}
    if np.random.default_rng([seed, 9]).random() < 0.25:
        problem["mesh"] = "converted.h5"
    tables = {"problem": {"kind": "diffusion", **problem}}
    tables["parameters"] = parameters
    traits |= {"dimension": dimension, "count": len(body.cells), "thickness": float(sides[-1])}
    conductance = conductivity * frame.sides.prod() / length**2
    case = Case(tables, body, frame, level, swing, 1, 1, traits, stored, conductance)
    if traits["extra"] in EDGES:
        case = with_edge(edges, case)
    later, names = np.random.default_rng([seed, 2]), list(tables["parameters"])
    tables |= _methods(random, len(names), traits)
    if later.random() < 0.25 and len(names) > 1:
        first, second = later.choice(names, 2, replace=False).tolist()
        tables["correlation"] = {first: {second: later.uniform(-0.9, 0.9)}}
    if later.random() < 0.2 and traits["extra"] not in POINTWISE:
        tables["reduction"]["duals"] = [str(later.choice(["probe", "skin", "flux_left"]))]
    ranks = int(random.choice([1, 2, 2, 3]))
    groups = ranks if random.random() < 0.25 else 1
    # Newton's method on a few cells is all messages, and a large mesh is slow to refine twice.
    if traits["extra"] in NONLINEAR and later.random() < 0.6:
        ranks = groups = 1
    if random.random() < (0.75 if len(body.cells) * degree**dimension > 2000 else 0.5):
        tables["validation"]["mesh_samples"] = 0
    if twin:
        tables["statistics"]["samples"] = tables["validation"]["samples"] = 0
        return case
    tables["statistics"] |= draw_questions(np.random.default_rng([seed, 4]), case)
    return replace(case, ranks=ranks, groups=groups)


def _file(random, body, traits):
    """The mesh file's name. Its plane and its order go into the traits."""
    simplices = traits["cells"] not in ("boxes", "mixed")
    suffixes = ["msh", "xdmf", "exo", "inp", "med", "vtu", "vtk", "mesh", "meshb"]
    suffix = str(random.choice(suffixes + ["xml"] * simplices))
    if traits["extra"] == "unjoined" and suffix == "xdmf":
        suffix = "vtu"  # a facet file of the second order is matched by position
    curvable = simplices and suffix in ("xdmf", "vtu", "vtk")
    traits["order"] = 2 if random.random() < 0.4 and curvable else 1
    traits["normal"] = pick(random, z=4, y=body.dimension == 2, x=body.dimension == 2)
    traits["format"] = suffix
    return f"body.{suffix}"


def _methods(random, count, traits):
    rule = pick(random, monte=5, sobol=2, gauss=3, uniform=1, legendre=1, curtis=0.5)
    if rule in ("gauss", "legendre", "curtis"):
        name = {"gauss": "gauss", "legendre": "gauss-legendre", "curtis": "clenshaw-curtis"}[rule]
        sparse = count > 3 or traits["extra"] in FIELDS or random.random() < 0.4
        training = {"rule": name} | ({"level": 2} if sparse else {"points": 5})
    else:
        training = {
            "rule": "monte-carlo" if rule == "monte" else rule,
            "samples": int(random.choice([40, 64, 100])),
        }
    reduction = {"method": pick(random, pod=2, greedy=1)}
    size, tolerance = int(random.choice([4, 12, 20, 30])), float(random.choice([1e-3, 1e-5, 1e-6]))
    reduction |= {"size": size} if random.random() < 0.5 else {"tolerance": tolerance, "size": 60}
    if reduction["method"] == "greedy" and rule == "curtis":
        reduction["weight"] = "none"
    if rule == "curtis" and reduction["method"] == "pod":  # a density may be infinite at its nodes
        training["rule"] = "gauss"
    return {
        "training": training,
        "reduction": reduction,
        "validation": {"samples": 24},
        "statistics": {"method": pick(random, sobol=3, monte=1).replace("monte", "monte-carlo")},
    }
