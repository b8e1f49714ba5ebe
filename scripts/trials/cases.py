"""A study with its mesh, as the trial holds it and as it is written for `wrom run`."""

import json
import re
import subprocess
import sys
from dataclasses import dataclass

import numpy as np

from scripts.trials.bodies import Body, Frame
from scripts.trials.loads import Box, Load
from scripts.trials.writers import write_mesh

# Sets of the values that the trait "extra" takes.
FIELDS, GROWING = ("field", "lognormal"), ("logistic", "joule", "ignition")
NONLINEAR = ("nonlinear", "kink", "rare-kink", *GROWING)
SHAPED = ("moving", "focused")  # spots with a parameter "b"
POINTWISE, INTERPOLATED = ("steep", "lognormal", *NONLINEAR), ("interpolated", *SHAPED)


@dataclass(frozen=True)
class Case:
    """A study's tables with what its mesh file holds. Solutions are about level +- swing.

    The tables speak of x and y, wherever a flat mesh lies. `body` is the mesh to be solved on,
    which `stored` gives when it is refined. Fluxes are about `conductance` times the swing.
    A `load` is apart from the tables, since the reference integrates it in its own way.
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
    load: Load | None = None

    @property
    def grows(self):
        """Whether a source or a flux grows with the solution."""
        return self.traits["extra"] in GROWING

    def study(self):
        """The tables, with the load written into them."""
        if not (load := self.load):
            return self.tables
        problem, key = dict(self.tables["problem"]), "flux" if load.side else "source"
        problem[key] = formulas = dict(problem.get(key, {}))
        if isinstance(load.shape, Box):
            groups, formulas["heater"] = "boundaries" if load.side else "regions", load.amount
            corners = self.frame.place(np.array([load.shape.low, load.shape.high])).tolist()
            problem[groups] = problem.get(groups, {}) | {"heater": {"box": corners}}
        else:
            for tag in [load.side] if load.side else problem["conductivity"]:
                spot = f"{load.amount} * {load.shape.formula(self.frame)}"
                formulas[tag] = f"{formulas[tag]} + {spot}" if tag in formulas else spot
        return self.tables | {"problem": problem}

    def write_mesh(self, folder):
        problem, normal = self.tables["problem"], "zyx".index(self.traits["normal"])
        without = problem.get("boundaries", ())
        drawing = self.stored.drawing(self.frame, 2 - normal, normal * self.frame.sides[0], without)
        wanted = folder / problem["mesh"]
        written = folder / f"body.{self.traits['format']}" if wanted.suffix == ".h5" else wanted
        write_mesh(written, drawing, self.traits["order"] == 2)
        if written != wanted:
            command = [sys.executable, "-m", "wrom_hpc", "convert", written, wanted]
            subprocess.run(command, check=True, capture_output=True, timeout=120)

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
            for name, table in self.study().items()
        )
        return re.sub(r"\b[xy]\b", lambda match: names[match[0]], whole)
