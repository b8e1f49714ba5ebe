"""Studies at the edges: growth, kinks, rare regimes, and loads that the mesh sees badly.

Each kind changes a plain study. The reference finds the sizes at which the change matters. They are
rounded in the case's own scales, so that a twin gets the same ones.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from scripts.trials.bodies import RIGHT, SKIN
from scripts.trials.laws import marginals
from scripts.trials.loads import Box, Load, Spot
from scripts.trials.physics import pick, positive, used
from scripts.trials.pilot import Pilot
from scripts.trials.reference import Reference


def _rounded(value):
    return float(f"{value:.4g}")


class _Draft:
    """A case whose tables are being changed. `rise` is the solution in swings above the level."""

    def __init__(self, random, case):
        self.random, self.case, self.traits = random, case, case.traits
        self.problem, self.parameters = case.tables["problem"], case.tables["parameters"]
        self.tags, self.length = list(self.problem["conductivity"]), float(case.frame.sides[0])
        self.power = float(case.conductance * case.swing / case.frame.sides.prod())
        self.rise = f"((T - {case.level!r}) / {case.swing!r})"

    def parameter(self, name, size, decades=0.5):
        self.parameters[name] = positive(self.random, float(size), decades)
        return name

    def add(self, key, tags, formula):
        table = self.problem.setdefault(key, {})
        table |= {tag: f"{table[tag]} + {formula}" if tag in table else formula for tag in tags}

    def rest(self, rise=0.0):
        """Take away all that drives it, so that it is plain where time starts."""
        problem, value = self.problem, repr(self.case.level + rise * self.case.swing)
        for key in "source", "flux":
            problem.pop(key, None)
        for tag in problem.get("dirichlet", ()):
            problem["dirichlet"][tag] = value
        for cooling in problem.get("convection", {}).values():
            cooling["ambient"] = value
        self.traits["rest"] = rise

    def free_side(self, chance):
        """RIGHT by that chance, if it is not held."""
        is_free = RIGHT not in self.problem.get("dirichlet", ())
        return RIGHT if self.random.random() < chance and is_free else None

    def place(self):
        """A key with its tags: the body, a region or a side."""
        if self.free_side(0.25):
            return "flux", [RIGHT]
        one = [int(self.random.choice(self.tags))]
        return "source", one if self.random.random() < 0.3 else self.tags

    def _reference(self):
        """Of the tables so far, which are linear."""
        return Reference(replace(self.case, traits=self.traits | {"extra": "none"}))

    def critical(self, key, tags):
        """What must flow in there for each swing of rise, for a typical state to be unstable."""
        reference, names = self._reference(), list(self.parameters)
        middle = marginals(self.case, names, np.full((1, len(names)), 0.5))[0]
        if key == "flux":
            mass, unit = reference.sides[RIGHT].mass(1.0), self.power * self.length
        else:
            mass = reference.cells.mass(np.isin(self.case.body.regions, tags)[:, None])
            unit = self.power
        value = reference.leftmost(dict(zip(names, middle, strict=True)), mass)
        return unit * _rounded(value * self.case.swing / unit)

    def extent(self):
        """A pilot of the solution's least and greatest rise."""
        swing = self.case.swing
        return Pilot(self._reference(), lambda u, _: [u.min() / swing, u.max() / swing])

    def grow(self, size, shape):
        key, tags = self.place()
        rate = self.parameter("r", size * self.critical(key, tags))
        self.add(key, tags, f"{rate} * {shape}")
        self.problem["solution"] = "T"

    @property
    def spacing(self):
        """Of the mesh, in the unit box."""
        body = self.case.body
        return 1 / (len(body.points) ** (1 / body.dimension) - 1)

    def load(self, shape, measure, side):
        """One that brings in about what flows anyway. `measure`: its integral in the unit box."""
        size = self.power * min(self.traits.get("biot", 1.0), 1.0) * (self.length if side else 1)
        amount = self.parameter("p", self.random.choice([1, 4]) * size / measure)
        self.case = replace(self.case, load=Load(amount, shape, side))


def _logistic(draft):
    """Past the critical rate, a root near the state of rest is unstable."""
    draft.rest(0.05)
    draft.grow(draft.random.uniform(1, 3), f"{draft.rise} * (1 - {draft.rise})")


def _joule(draft):
    """Heating that grows linearly runs away at the critical rate."""
    draft.rest()
    draft.grow(draft.random.uniform(0.3, 0.9), f"(1 + {draft.rise})")


def _ignition(draft):
    """An Arrhenius law, whose lower branch ends near 0.45 of the critical rate.

    Without saturation (Bratu's problem) there is no upper branch.
    """
    draft.rest()
    saturation, rise = draft.random.choice([0.0, 0.2, 0.2, 0.22]), draft.rise
    exponent = f"{rise} / (1 + {saturation} * {rise})" if saturation else rise
    draft.grow(draft.random.uniform(0.25, 0.5) * (1 if saturation else 0.75), f"exp({exponent})")


def _drain(draft, above, strength):
    rate = strength * draft.critical("source", draft.tags)
    draft.add("source", draft.tags, f"-{rate!r} * max(0, {draft.rise} - {above!r})")


def _kink(draft):
    """One that acts in most draws."""
    random, (low, high) = draft.random, np.median(draft.extent().values, axis=0)
    span = _rounded(max(high - low, 0.1 * abs(high), 0.01))
    at = round(float(high - random.uniform(0.1, 0.6) * span), 4)
    excess = f"(({draft.rise} - {at!r}) / {span!r})"
    kind = draft.traits["kink"] = pick(random, drain=2, thermostat=1, conductivity=2, vent=1)
    if kind == "drain":
        _drain(draft, at, 10 ** random.uniform(0, 1.5))
    elif kind == "thermostat":
        power = span * draft.critical("source", draft.tags)
        draft.add("source", draft.tags, f"-{power!r} * min(1, max(0, 2 * {excess}))")
    elif kind == "conductivity":
        slope = draft.parameter("b", 0.5)
        draft.problem["conductivity"][1] += f" * (1 + {slope} * min(abs({excess}), 1))"
    else:
        rate = draft.parameter("e", span * draft.power * draft.length * draft.traits["thickness"])
        draft.add("flux", [SKIN], f"-{rate} * max(0, {excess})")
    draft.problem["solution"] = "T"


def _rarity(draft):
    draft.traits["rarity"] = _rounded(10 ** draft.random.uniform(-3, -2))
    return draft.traits["rarity"]


def _rare_kink(draft):
    """A drain that only the highest solutions reach. In one material, all others have one shape."""
    draft.rest()
    if draft.random.random() < 0.6:
        draft.problem["conductivity"] = dict.fromkeys(draft.tags, "k1")
    size = float(np.log(draft.critical("source", draft.tags)))
    bounds = np.exp([size - 1.6, size + 1.6]).tolist()
    law = {"distribution": "lognormal", "log_mean": size, "log_std": 0.35, "bounds": bounds}
    draft.parameters["q"], draft.problem["source"] = law, dict.fromkeys(draft.tags, "q")
    _drain(draft, _rounded(draft.extent().near_quantile(1, 1 - _rarity(draft))), 100)
    draft.problem["solution"] = "T"


def _rare_load(draft):
    """A patch of heating, which sets in far out in the tail of a parameter of its own."""
    draft.parameters["w"] = {"distribution": "normal", "mean": 0, "std": 1, "bounds": [-5, 5]}
    onset, frame = float(-special.ndtri(_rarity(draft))), draft.case.frame
    probe = (draft.problem["outputs"]["probe"]["at"] - frame.origin) @ frame.rotation / frame.sides
    patch = Spot(tuple(probe.round(3).tolist()), max(0.1, _rounded(draft.spacing))).formula(frame)
    size = draft.random.choice([-30, 10, 30]).item() * draft.critical("source", draft.tags)
    draft.add("source", draft.tags, f"{size!r} * max(0, w - {onset!r}) * {patch}")


def _far_branch(draft):
    """All the data jump at a probability near 1e-6, which a run's samples hardly ever reach.

    The solution keeps its shape, so the model is right there. The branch doubles a deviation or so.
    """
    draft.rest()
    draft.parameters["w"] = {"distribution": "normal", "mean": 0, "std": 1, "bounds": [-7, 7]}
    onset = draft.traits["onset"] = round(draft.random.uniform(4.6, 5.1), 2)
    height = _rounded(10 ** draft.random.uniform(-0.5, 1) / special.ndtr(-onset) ** 0.5)
    size = draft.parameter("q", draft.critical("source", draft.tags))
    draft.add("source", draft.tags, f"{size} * (1 + {height} * min(1, max(0, 50 * (w - {onset}))))")


def _spot(draft, centre, width, side, name=None):
    """`name` is that of a parameter for the width."""
    draft.traits["width"] = _rounded(width / draft.spacing)
    measure = (np.sqrt(2 * np.pi) * width) ** (len(centre) - bool(side))
    draft.load(Spot((1.0, *centre[1:]) if side else centre, name or width), measure, side)


def _centre(draft):
    """Clear of the notch that a body may have."""
    return draft.random.uniform(0.2, [0.8, 0.5, 0.8][: draft.case.body.dimension]).tolist()


def _narrow(draft):
    """From a hundredth of a cell to half of one."""
    width = _rounded(draft.spacing * 10 ** draft.random.uniform(-2, -0.3))
    _spot(draft, tuple(_centre(draft)), width, draft.free_side(0.4))


def _moving(draft):
    x, y = _centre(draft)
    width = _rounded(draft.spacing * 10 ** draft.random.uniform(-1.2, 0))
    spread = min(width * draft.random.uniform(0.5, 2), 0.04)
    law = {"distribution": "normal", "mean": y, "std": spread}
    draft.parameters["b"] = law | {"bounds": [y - 4.5 * spread, y + 4.5 * spread]}
    _spot(draft, (x, "b"), width, draft.free_side(0.3))


def _focused(draft):
    """Of random width, which the mesh may resolve at most draws and miss in a tail."""
    width = _rounded(min(draft.spacing * 10 ** draft.random.uniform(-0.7, 0.2), 0.15))
    mean, spread = float(np.log(width)), draft.random.uniform(0.15, 0.5)
    law = {"distribution": "lognormal", "log_mean": mean, "log_std": spread}
    draft.parameters["b"] = law | {"bounds": np.exp(mean + spread * np.array([-4, 4])).tolist()}
    _spot(draft, tuple(_centre(draft)), width, draft.free_side(0.3), "b")
    draft.traits["width"] = _rounded(draft.traits["width"] * np.exp(-3.1 * spread))


def _box(draft):
    """A heater. Some have their corners at nodes, which are mesh lines if the mesh is regular."""
    random, points, side = draft.random, draft.case.body.points, draft.free_side(0.6)
    low, high = random.uniform([[0.05], [0.7]], [[0.3], [0.95]], (2, points.shape[1]))
    if side:
        points, low[0], high[0] = points[points[:, 0] == 1], 1.0, 1.0
    if random.random() < 0.35 or draft.spacing > 0.18:  # the last must hold a whole facet
        low[-1], high[-1] = (points[abs(points[:, -1] - at[-1]).argmin(), -1] for at in (low, high))
        low[bool(side) : -1], high[bool(side) : -1] = 0.0, 1.0
    draft.load(Box(tuple(low), tuple(high)), np.prod((high - low)[bool(side) :]), side)


# How often each kind is drawn, and what makes it.
USUAL = {
    "logistic": (2, _logistic),
    "joule": (2, _joule),
    "ignition": (2, _ignition),
    "kink": (2.5, _kink),
    "rare-kink": (2, _rare_kink),
    "rare-load": (2, _rare_load),
    "narrow": (1.5, _narrow),
    "moving": (2.5, _moving),
    "box": (2, _box),
}
# Those that show only in a parameter's tail. They are drawn apart, so that other seeds stay.
IN_TAILS = {"focused": (3, _focused), "far-branch": (2, _far_branch)}
EDGES = USUAL | IN_TAILS


def with_edge(random, case):
    """The case with the edge that its traits name. Its tables are changed in place."""
    EDGES[case.traits["extra"]][1](draft := _Draft(random, case))
    case.tables["parameters"] = used(draft.parameters, draft.case.study()["problem"])
    return draft.case
