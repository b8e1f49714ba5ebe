"""The studies that the benchmarks run, and the meshes that they read."""

import json
import math
import re
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import wrom_hpc

HERE = Path(__file__).resolve().parent
HEAT_SINK = Path(wrom_hpc.__file__).with_name("examples") / "heat-sink"
TOLERANCE = 1e-8
SHAPE = 10  # of the symmetric Beta distribution on [1, 3]
TEST_POINTS = 4
_GMSH = "import sys, gmsh; gmsh.initialize(sys.argv, run=True); gmsh.finalize()"
_LOGNORMAL = """[problem]
kind = "diffusion"
mesh = MESH
conductivity = "exp(g)"
fields.g = { covariance = "matern", smoothness = 1.5, length = 0.2, std = 1, terms = 30 }
boundaries = { left.box = [[0, 0], [0, 1]], right.box = [[1, 0], [1, 1]] }
dirichlet = { left = 1, right = 0 }
outputs.flow = { kind = "flux", boundary = "left" }

"""
# A vortex cools a plate with a source, at Peclet numbers from 10 to 1,000.
_ADVECTION = """[problem]
kind = "diffusion"
mesh = MESH
conductivity = "k"
velocity = ["w * (2 * y - 1) * x * (1 - x) + 1", "-w * (2 * x - 1) * y * (1 - y)"]
source = "1 + s * x"
dirichlet.on_boundary = 0

[parameters]
k = { distribution = "log-uniform", bounds = [1e-3, 1e-1] }
w = { distribution = "uniform", bounds = [0.5, 1] }
s = { distribution = "uniform", bounds = [0, 1] }

"""
# The modes of the field that is a formula: their two wave numbers, and their amplitude.
COSINES = [(i, j, 1 / (1 + i + j)) for i in range(4) for j in range(4)]
_SUM = " + ".join(f"{a!r} * c{i}{j} * cos({i} * pi * x) * cos({j} * pi * y)" for i, j, a in COSINES)
_FORMULA = re.sub(r"g\)(.\n)fields.*\n", rf"{_SUM})\1", _LOGNORMAL) + "[parameters]\n"
_FORMULA += "".join(
    f'c{i}{j} = {{ distribution = "normal", mean = 0, std = 1 }}\n' for i, j, _ in COSINES
)
# A steel plate on a hot wall radiates from two sides.
_NONLINEAR = """[problem]
kind = "diffusion"
mesh = MESH
solution = "T"
conductivity = "k300 + 0.014 * (T - 300)"
boundaries.left.box = [[0, 0], [0, 1]]
boundaries.right.box = [[1, 0], [1, 1]]
boundaries.top.box = [[0, 1], [1, 1]]
convection.left = { coefficient = "h", ambient = "coolant" }
flux.right = "-emissivity * 5.670e-8 * (T^4 - 250^4)"
flux.top = "-emissivity * 5.670e-8 * (T^4 - 250^4)"

[parameters]
k300 = { distribution = "normal", mean = 15, std = 1 }
h = { distribution = "lognormal", log_mean = 6.5, log_std = 0.3 }
coolant = { distribution = "uniform", bounds = [650, 900] }
emissivity = { distribution = "beta", alpha = 4, beta = 2, bounds = [0.5, 0.95] }

"""
_CUBE = """
Point(1) = {{0, 0, 0}};
Extrude {{1, 0, 0}} {{ Point{{1}}; Layers{{{cells}}}; }}
Extrude {{0, 1, 0}} {{ Curve{{1}}; Layers{{{cells}}}; }}
Extrude {{0, 0, 1}} {{ Surface{{5}}; Layers{{{cells}}}; }}
Physical Volume("all") = {{1}};
"""
_SOLID = _LOGNORMAL.replace("0]", "0, 0]").replace("1]]", "1, 1]]").replace("30", "12")
_STUDIES = {
    "solid": _SOLID,
    "lognormal": _LOGNORMAL,
    "formula": _FORMULA,
    "advection": _ADVECTION,
    "nonlinear": _NONLINEAR,
}
_SQUARE = """
SetFactory("OpenCASCADE");
For j In {{0:2}}
  For i In {{0:2}}
    Rectangle(1 + i + 3 * j) = {{i / 3, j / 3, 0, 1 / 3, 1 / 3}};
  EndFor
EndFor
Coherence;
Transfinite Curve{{:}} = {points}; Transfinite Surface{{:}};
For k In {{1:9}}
  Physical Surface(k) = {{k}};
EndFor
"""


@dataclass(frozen=True)
class Workload:
    """A study; the defaults are the workload W.

    `problem` is "thermal-block"; "gmsh", for the 3 x 3 block from a file; "cookies"; "lognormal";
    "formula", with that field as one; "solid", with it in a converted cube; "advection";
    "nonlinear"; or "heat-sink", whose `cells` are those along 0.35 m.
    """

    problem: str = "thermal-block"
    blocks: tuple[int, ...] = (3, 3)
    cells: int = 510
    samples: int = 500
    gauss_points: int = 0  # nodes per parameter of a tensor Gauss-Jacobi rule, instead of samples
    method: str = "pod"
    size: int = 30
    accuracy: float | None = None  # in place of the size
    certify: bool | None = None  # by default, as `defaults`
    defaults: bool = False  # with the bound, validation and statistics, as a study has them
    contrast: bool = False  # log-uniform on 1e-3 to 1e3
    law: str = ""  # the keys of the parameters' table, if not W's
    meshes: bool = True  # whether a run with all defaults may check a small mesh on finer ones
    recycle: bool = True
    checkpoint_seconds: float | None = None

    def mesh_file(self, work):
        """The mesh, made once in `work`; None for a problem that needs no file."""
        path = work / f"{self.problem}-{self.cells}.msh"
        if self.problem == "solid":
            geometry, options = _CUBE.format(cells=self.cells), ["-3", "-bin"]
        elif self.problem in ("gmsh", *_STUDIES):
            geometry, options = _SQUARE.format(points=self.cells // 3 + 1), ["-2"]
        elif self.problem == "heat-sink":
            geometry = (HEAT_SINK / "heat-sink.geo").read_text()
            options = ["-3", "-algo", "hxt", "-clscale", str(100 / self.cells)]
        else:
            return None
        if not path.exists():
            path.with_suffix(".geo").write_text(geometry)
            options += ["-format", "msh41"]  # the baselines read no later one
            command = [sys.executable, "-c", _GMSH, path.with_suffix(".geo"), *options, "-o", path]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        if self.problem != "solid":
            return path
        if not (converted := path.with_suffix(".h5")).exists():
            command = [sys.executable, "-m", "wrom_hpc", "convert", path, converted]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return converted

    def _problem(self, work):
        mesh = json.dumps(str(self.mesh_file(work)))
        if self.problem == "heat-sink":
            text = (HEAT_SINK / "study.toml").read_text()
            return text[: text.index("[training]")].replace('"heat-sink.msh"', mesh)
        if self.problem in _STUDIES:
            return _STUDIES[self.problem].replace("MESH", mesh)
        law = f'distribution = "beta"\nalpha = {SHAPE}\nbeta = {SHAPE}\nbounds = [1, 3]'
        law = self.law or law
        if self.contrast:
            law = 'distribution = "log-uniform"\nbounds = [1e-3, 1e3]'
        keys = f'kind = "thermal-block"\nblocks = {list(self.blocks)}\ncells = {self.cells}'
        if self.problem == "gmsh":
            regions = ", ".join(f'{k} = "y{k}"' for k in range(1, 10))
            keys = f'kind = "diffusion"\nmesh = {mesh}\nconductivity = {{ {regions} }}\n'
            keys += "source = 1\ndirichlet.on_boundary = 0"
        elif self.problem == "cookies":
            keys = f'kind = "python"\nfile = {json.dumps(str(HERE / "cookies.py"))}\n'
            keys += f"options.cells = {self.cells}"
            law = 'distribution = "uniform"\nbounds = [-0.99, -0.2]'
        return f"[problem]\n{keys}\n\n[parameters.default]\n{law}\n\n"

    def study(self, work):
        training = f'rule = "monte-carlo"\nsamples = {self.samples}\nseed = 0'
        if self.gauss_points:
            training = f'rule = "gauss-jacobi"\npoints = {self.gauss_points}'
        limit = f"accuracy = {self.accuracy}" if self.accuracy else f"size = {self.size}"
        tables = {
            "training": training,
            "reduction": f'method = "{self.method}"\n{limit}\n'
            f"certify = {json.dumps(self.defaults if self.certify is None else self.certify)}",
            "solver": f"tolerance = {TOLERANCE}\nrecycle = {json.dumps(self.recycle)}",
        }
        if not self.defaults:
            tables |= {"validation": "samples = 0", "statistics": "samples = 0"}
        elif not self.meshes:
            tables["validation"] = "mesh_samples = 0"
        if self.checkpoint_seconds is not None:
            tables["checkpoint"] = f"seconds = {self.checkpoint_seconds}"
        return self._problem(work) + "".join(
            f"[{name}]\n{keys}\n\n" for name, keys in tables.items()
        )

    def _coarse(self, cells):
        return {"cookies": 40, "heat-sink": 100}.get(self.problem, math.lcm(*self.blocks) * cells)

    def tiny(self):
        """The same forms on a mesh and a training set that cost nothing, to fill JIT caches."""
        return replace(
            self,
            cells=self._coarse(4 if math.prod(self.blocks) < 100 else 1),
            samples=6,
            gauss_points=0,
            size=2,
            accuracy=None,
        )

    def small(self):
        """A stand-in for a smoke run."""
        samples = self.samples if self.contrast else max(2, self.samples // 10)
        return replace(
            self,
            cells=self._coarse(max(3, self.cells // 30 // self.blocks[0])),
            samples=samples,
            gauss_points=min(self.gauss_points, 2),
            size=self.size if self.contrast or self.problem == "heat-sink" else min(self.size, 5),
        )

    def test_points(self):
        draws = np.random.default_rng(7).beta(SHAPE, SHAPE, (TEST_POINTS, math.prod(self.blocks)))
        return 1 + 2 * draws
