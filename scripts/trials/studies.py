"""From a seed to a realistic study, and to its twin in other units and another place."""

import json
import re
from dataclasses import dataclass

import numpy as np

from scripts.trials.bodies import LEFT, RIGHT, SKIN, Body, Frame, draw_body, rotation, unjoined
from scripts.trials.writers import write_mesh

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
FIELDS, POINTWISE = ("field", "lognormal"), ("steep", "lognormal", "nonlinear")


@dataclass(frozen=True)
class Case:
    """A study's tables with what its mesh file holds. Solutions are about level +- swing.

    The tables speak of x and y, wherever a flat mesh lies. `body` is the mesh to be solved on,
    which `stored` gives when it is refined. Fluxes are about `conductance` times the swing.
    """

    tables: dict
    body: Body
    frame: Frame
    level: float
    swing: float
    ranks: int
    groups: int
    traits: dict
    stored: Body
    conductance: float

    def write_mesh(self, folder):
        problem, normal = self.tables["problem"], "zyx".index(self.traits["normal"])
        without = problem.get("boundaries", ())
        drawing = self.stored.drawing(self.frame, 2 - normal, normal * self.frame.sides[0], without)
        write_mesh(folder / problem["mesh"], drawing, self.traits["order"] == 2)

    def toml(self):
        def text(value):
            if not isinstance(value, dict):
                return json.dumps(value)
            return "{ " + ", ".join(f"{key} = {text(item)}" for key, item in value.items()) + " }"

        names = dict(zip("xy", "xyz".replace(self.traits["normal"], ""), strict=True))
        whole = "".join(
            f"[{name}]\n"
            + "".join(f"{key} = {text(value)}\n" for key, value in table.items())
            + "\n"
            for name, table in self.tables.items()
        )
        return re.sub(r"\b[xy]\b", lambda match: names[match[0]], whole)


def _pick(random, **shares):
    return str(random.choice(list(shares), p=np.array([*shares.values()]) / sum(shares.values())))


def _positive(random, size, decades):
    """A distribution about `size`, over so many decades."""
    low, high = size * 10 ** (-decades / 2), size * 10 ** (decades / 2)
    kind = _pick(random, uniform=2, log=2, beta=2, normal=1, lognormal=2, gamma=1)
    shapes = random.choice([0.6, 2.0, 10.0, 75.0], 2).tolist()
    if kind == "log" or (decades > 1.5 and kind != "lognormal"):
        return {"distribution": "log-uniform", "bounds": [low, high]}
    keys = {
        "uniform": {},
        "beta": {"alpha": shapes[0], "beta": shapes[1]},
        "normal": {"mean": (low + high) / 2, "std": (high - low) / 6},
        "lognormal": {"log_mean": float(np.log(size)), "log_std": float(np.log(high / low) / 7)},
        "gamma": {"shape": 9.0, "scale": size / 9},
    }[kind]
    return {"distribution": kind, **keys, "bounds": [low, high]}


def draw_case(seed, twin=False):
    """The twin takes the same draws, and then changes units, level, origin and orientation."""
    random, other = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    dimension, degree = int(random.choice([2, 2, 3])), int(random.choice([1, 1, 1, 2]))
    kinds = {"regular": 2, "jittered": 2, "boxes": 2, "mixed": 2, "delaunay": 3 * (dimension == 2)}
    traits = {
        "setting": _pick(random, **dict.fromkeys(SETTINGS, 1)),
        "cells": _pick(random, **kinds),
        "extra": _pick(random, **EXTRAS),
        "contrast": float(random.choice([0, 0, 1, 3, 6, 9])),
        "spread": float(random.choice([0.1, 0.3, 0.5, 0.5, 1, 1, 2, 5])),
    }
    most = (5000 if traits["extra"] == "nonlinear" else 20_000) / (6 if degree == 2 else 1)
    most = 1500 if traits["extra"] in FIELDS else most
    if traits["extra"] == "unjoined" and traits["cells"] == "mixed":
        traits["cells"] = "regular"
    halves = dimension == 2 or traits["cells"] == "boxes"
    refine = int(halves and random.random() < 0.2)
    most /= 2 ** (dimension * refine) * (6 if (dimension, traits["cells"]) == (3, "boxes") else 1)
    body = draw_body(random, dimension, 50 * (most / 50) ** random.random() ** 2, traits["cells"])
    body = unjoined(body) if traits["extra"] == "unjoined" else body
    stored, body = body, body.refined() if refine else body

    length, conductivity, level, swing = SETTINGS[traits["setting"]]
    sides = np.r_[1.0, np.full(dimension - 1, random.choice([1, 1, 0.3, 0.05, 0.003]))]
    turn = rotation(random, dimension) if random.random() < 0.5 else np.eye(dimension)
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
        turn = turn if traits["extra"] in ("position", "axes") else rotation(other, dimension)
    frame = Frame(length * sides, turn, origin)
    problem, parameters = _physics(random, body, frame, (conductivity, level, swing), traits)
    problem |= {"degree": degree, "refine": refine, "mesh": _file(random, stored, traits)}
    if random.random() < 0.4 and is_upright and not twin:
        ends = np.repeat(np.eye(dimension)[:1, None], 2, axis=1) * [[[0]], [[1]]]
        ends[:, 1, 1:] = 1
        boxes = zip((LEFT, RIGHT), frame.place(ends).tolist(), strict=True)
        problem["boundaries"] = {tag: {"box": box} for tag, box in boxes}
    tables = {"problem": {"kind": "diffusion", **problem}}
    tables |= {"parameters": parameters, **_methods(random, len(parameters), traits)}
    later, names = np.random.default_rng([seed, 2]), list(parameters)
    if later.random() < 0.25 and len(names) > 1:
        first, second = later.choice(names, 2, replace=False).tolist()
        tables["correlation"] = {first: {second: later.uniform(-0.9, 0.9)}}
    if later.random() < 0.2 and traits["extra"] not in POINTWISE:
        tables["reduction"]["duals"] = [str(later.choice(["probe", "skin", "flux_left"]))]
    ranks = int(random.choice([1, 2, 2, 3]))
    groups = ranks if random.random() < 0.25 else 1
    if random.random() < 0.5:
        tables["validation"]["mesh_samples"] = 0
    if twin:
        tables["statistics"]["samples"] = tables["validation"]["samples"] = 0
        ranks = groups = 1
    traits |= {"dimension": dimension, "count": len(body.cells), "thickness": float(sides[-1])}
    conductance = conductivity * frame.sides.prod() / length**2
    return Case(tables, body, frame, level, swing, ranks, groups, traits, stored, conductance)


def _file(random, body, traits):
    """The mesh file's name. Its plane and its order go into the traits."""
    simplices = traits["cells"] not in ("boxes", "mixed")
    suffixes = ["msh", "xdmf", "exo", "inp", "med", "vtu", "vtk", "mesh", "meshb"]
    suffix = str(random.choice(suffixes + ["xml"] * simplices))
    if traits["extra"] == "unjoined" and suffix == "xdmf":
        suffix = "vtu"  # a facet file of the second order is matched by position
    curvable = simplices and suffix in ("xdmf", "vtu", "vtk")
    traits["order"] = 2 if random.random() < 0.4 and curvable else 1
    traits["normal"] = _pick(random, z=4, y=body.dimension == 2, x=body.dimension == 2)
    traits["format"] = suffix
    return f"body.{suffix}"


def _physics(random, body, frame, scales, traits):
    conductivity, level, swing = scales
    length, extra, parameters = float(frame.sides[0]), traits["extra"], {}
    along = frame.coordinate(0)

    def amount(name, size, decades=0.5, chance=0.5):
        if random.random() > chance:
            return repr(float(size))
        parameters[name] = _positive(random, float(size), decades)
        return name

    def temperature(name, offset):
        centre = level + offset * swing
        if random.random() < 0.6:
            return repr(centre)
        parameters[name] = {
            "distribution": "uniform",
            "bounds": [centre - swing / 4, centre + swing / 4],
        }
        return name

    def sink(size, shape):
        sources, tag = problem.setdefault("source", {}), int(random.choice(tags))
        sources[tag] = f"{sources.get(tag, 0)} - {amount('c', size)} * {shape}"
        problem["solution"] = "T"

    tags, rise = sorted(set(body.regions.tolist())), f"((T - {level!r}) / {swing!r})"
    # Fixed sizes and random spreads together keep to a contrast of 1e9.
    steps = 10 ** (
        min(traits["contrast"], 9 - traits["spread"])
        * random.permutation(np.linspace(0, 1, len(tags)))
    )
    spread = min(traits["spread"], 0.5) if extra in (*FIELDS, "interpolated") else traits["spread"]
    problem = {
        "conductivity": {
            tag: amount(f"k{tag}", conductivity * step, spread, 1.0 if tag == 1 else 0.7)
            for tag, step in zip(tags, steps, strict=True)
        }
    }
    power = conductivity * swing / length**2
    if random.random() < 0.7:
        problem["source"] = {int(random.choice(tags)): amount("q", 4 * power)}

    ends = _pick(random, fixed=3, driven=2, cooled=3, mixed=3)
    biot = 10 ** random.uniform(-6 if ends == "cooled" and random.random() < 0.3 else -1, 2)
    cooling = {
        "coefficient": amount("h", biot * conductivity / length),
        "ambient": temperature("air", 0),
    }
    hot, inflow = temperature("hot", 1), amount("flow", power * length * min(biot, 1))
    if extra == "unjoined" or ends == "fixed":
        tilt = f" + {swing!r} * {frame.coordinate(1)}" * (random.random() < 0.3)
        problem["dirichlet"] = {LEFT: hot + tilt, RIGHT: temperature("cold", 0)}
    elif ends == "driven":
        problem |= {"dirichlet": {LEFT: hot}, "flux": {RIGHT: inflow}}
    elif ends == "cooled":
        problem |= {
            "flux": {LEFT: inflow},
            "convection": {int(random.choice([RIGHT, SKIN])): cooling},
        }
    else:
        problem |= {
            "dirichlet": {LEFT: hot},
            "convection": {int(random.choice([RIGHT, SKIN])): cooling},
        }

    if extra == "graded":
        parameters["a"] = {"distribution": "uniform", "bounds": [-0.8, 0.8]}
        problem["conductivity"][1] += f" * (1 + a * cos(3 * {along}))"
        if random.random() < 0.5:
            sink(10 ** random.uniform(-2, 2) * power, f"(1 + {along}^2) * {rise}")
    elif extra == "position":
        heights = frame.place(body.points)[:, 1]
        low, span = float(heights.min()), float(np.ptp(heights))
        parameters["y0"] = {"distribution": "uniform", "bounds": [low, low + span]}
        problem["source"] = f"{power!r} * ((y - y0) / {span!r})^{random.integers(2, 5)}"
        if random.random() < 0.5:
            problem["conductivity"][1] += f" * exp(-(y - y0) / {span!r})"
    elif extra == "interpolated":
        parameters["a"] = {"distribution": "uniform", "bounds": [0.2, 0.8]}
        problem["source"] = f"{4 * power!r} * exp(-9 * ({along} - a)^2)"
    elif extra == "axes":
        first, across = (
            problem["conductivity"][1],
            amount("k_across", 0.2 * conductivity * steps[0]),
        )
        problem["conductivity"][1] = [first, across, f"3 * {first}"][: body.dimension]
    elif extra == "steep":
        parameters["a"] = {"distribution": "uniform", "bounds": [1.0, random.uniform(2, 8)]}
        problem["conductivity"][1] += f" * exp(-a * {along})"
        if random.random() < 0.3 and "convection" in problem:
            cooling["coefficient"] += f" / (1 + a * {along})"
    elif extra == "advection":
        peclet = 10 ** random.uniform(-1, 5)
        speed = amount("v", peclet * conductivity / length, 1.0, 0.8)
        shear = f" * (1 + {frame.coordinate(1)})" * (random.random() < 0.5)
        problem["velocity"] = [f"{a!r} * {speed}{shear}" for a in frame.rotation[:, 0].tolist()]
        if ends == "cooled":  # or nothing would say what comes in
            problem |= {"dirichlet": {LEFT: hot}, "flux": {}}
        if random.random() < 0.4:
            sink(10 ** random.uniform(-2, 2) * peclet * power, rise)
    elif extra == "nonlinear":
        kinds = random.permutation(4)[: random.integers(1, 4)]
        problem["solution"] = "T"
        if 0 in kinds or (len(kinds) == 1 and kinds[0] == 3 and "convection" not in problem):
            for tag in tags[: random.integers(1, 3)]:
                problem["conductivity"][tag] += f" * (1 + {amount('b', 0.4)} * tanh({rise}))"
        if 1 in kinds:
            sink(5 * power, f"({rise} + {rise}^3)")
        if 2 in kinds:
            radiation = f"-{amount('e', power * length)} * ((1 + {rise} / 3)^4 - 1)"
            problem.setdefault("flux", {})[SKIN] = radiation
        if 3 in kinds:
            cooling["coefficient"] += f" * (1 + {rise}^2)^0.125"
    elif extra in FIELDS:
        field = {
            "covariance": _pick(random, gaussian=2, exponential=1),
            "terms": int(random.integers(3, 9)),
        }
        problem["fields"] = {
            "g": field | {"length": length * random.choice([0.15, 0.5, 1.0]).item()}
        }
        if extra == "field":
            problem["source"] = f"{4 * power!r} * (1 + g)"
        else:
            problem["fields"]["g"]["std"] = float(random.choice([0.3, 1.0, 1.5]))
            for tag in tags[: random.integers(1, 3)]:
                problem["conductivity"][tag] += " * exp(g)"

    if "dirichlet" not in problem:
        traits["biot"] = float(f"{biot:.1e}")
    inside = body.points[body.cells[random.integers(len(body.cells))]].mean(axis=0)
    problem["outputs"] = {
        "probe": {"kind": "point", "at": frame.place(inside).tolist()},
        "part": {"kind": "mean", "region": int(random.choice(tags))},
        "skin": {"kind": "mean", "boundary": SKIN},
        "flux_left": {"kind": "flux", "boundary": LEFT},
        "flux_right": {"kind": "flux", "boundary": RIGHT},
        "flux_skin": {"kind": "flux", "boundary": SKIN},
    }
    words = set(re.findall(r"\w+", json.dumps(problem)))
    return problem, {name: table for name, table in parameters.items() if name in words}


def _methods(random, count, traits):
    rule = _pick(random, monte=5, sobol=2, gauss=3, uniform=1, legendre=1, curtis=0.5)
    if rule in ("gauss", "legendre", "curtis"):
        name = {"gauss": "gauss", "legendre": "gauss-legendre", "curtis": "clenshaw-curtis"}[rule]
        sparse = count > 3 or traits["extra"] in FIELDS or random.random() < 0.4
        training = {"rule": name} | ({"level": 2} if sparse else {"points": 5})
    else:
        training = {
            "rule": "monte-carlo" if rule == "monte" else rule,
            "samples": int(random.choice([40, 64, 100])),
        }
    reduction = {"method": _pick(random, pod=2, greedy=1)}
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
        "statistics": {
            "samples": 2048,
            "method": _pick(random, sobol=3, monte=1).replace("monte", "monte-carlo"),
        },
    }
