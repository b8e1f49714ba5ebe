"""The coefficients, conditions and outputs of a typical study, with their distributions."""

import json
import re

import numpy as np

from scripts.trials.bodies import LEFT, RIGHT, SKIN
from scripts.trials.cases import FIELDS


def pick(random, **shares):
    return str(random.choice(list(shares), p=np.array([*shares.values()]) / sum(shares.values())))


def positive(random, size, decades):
    """A distribution about `size`, over so many decades."""
    low, high = size * 10 ** (-decades / 2), size * 10 ** (decades / 2)
    kind = pick(random, uniform=2, log=2, beta=2, normal=1, lognormal=2, gamma=1)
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


def used(parameters, *formulas):
    words = set(re.findall(r"\w+", json.dumps(formulas)))
    return {name: table for name, table in parameters.items() if name in words}


def draw_physics(random, body, frame, scales, traits):
    """The problem's table, and its parameters. `scales`: a conductivity, level and swing."""
    conductivity, level, swing = scales
    length, extra, parameters = float(frame.sides[0]), traits["extra"], {}
    along = frame.coordinate(0)

    def amount(name, size, decades=0.5, chance=0.5):
        if random.random() > chance:
            return repr(float(size))
        parameters[name] = positive(random, float(size), decades)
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

    ends = pick(random, fixed=3, driven=2, cooled=3, mixed=3)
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
            "covariance": pick(random, gaussian=2, exponential=1),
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
        "total": {"kind": "integral"},
        "probe": {"kind": "point", "at": frame.place(inside).tolist()},
        "part": {"kind": "mean", "region": int(random.choice(tags))},
        "skin": {"kind": "mean", "boundary": SKIN},
        "flux_left": {"kind": "flux", "boundary": LEFT},
        "flux_right": {"kind": "flux", "boundary": RIGHT},
        "flux_skin": {"kind": "flux", "boundary": SKIN},
    }
    return problem, used(parameters, problem)
