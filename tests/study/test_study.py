"""Loading studies: defaults, overrides, parameters, and the message for each mistake."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from wrom_hpc.errors import InputError, WromWarning
from wrom_hpc.sampling.distributions import Beta, Uniform
from wrom_hpc.study import load_study

pytestmark = pytest.mark.filterwarnings("error::wrom_hpc.errors.WromWarning")

UNIFORM = {"distribution": "uniform", "bounds": [1, 3]}
MINIMAL = """[problem]
kind = "thermal-block"
blocks = [2, 1]
[parameters.default]
distribution = "uniform"
bounds = [1, 3]
"""


def write(folder, text, name="study.toml", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def training_set(source, *overrides):
    study = load_study(source, overrides)
    return study.training_set(study.parameter_space())


def test_defaults(tmp_path):
    data = load_study(write(tmp_path, MINIMAL)).to_data()
    assert data["problem"] == {"kind": "thermal-block", "blocks": [2, 1], "cells": 36, "degree": 1}
    assert data["training"] == {"rule": "monte-carlo", "samples": 500, "seed": 0}
    assert data["reduction"] == {"method": "pod", "size": 20, "certify": True}
    assert data["solver"] == {"tolerance": 1e-8, "recycle": True, "petsc": {}}
    assert data["validation"] == {"samples": 100, "seed": 1}
    assert (data["statistics"]["samples"], data["checkpoint"]["seconds"]) == (100_000, 300)
    assert load_study({"reduction": {"tolerance": 1e-3}}).reduction.size is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_files(tmp_path, encoding):
    expected = load_study(write(tmp_path, MINIMAL))
    assert load_study(write(tmp_path, MINIMAL.replace("\n", "\r\n"), encoding=encoding)) == expected


def test_resolved_data_loads_again_from_anywhere(tmp_path):
    script = write(tmp_path, "", "mine.py")
    nodes = write(tmp_path, "", "nodes.csv")
    text = """problem = {kind = "python", file = "mine.py", options = {n = [1, 2.5]}}
        parameters.k = {distribution = "gamma", shape = 2, scale = 1}
        training = {rule = "file", file = "nodes.csv"}
        reduction = {method = "greedy", tolerance = 1e-4}
        statistics.thresholds.integral = [1]"""
    study = load_study(write(tmp_path, text))
    assert study.input_files() == {"problem.file": script, "training.file": nodes}
    for original in (study, load_study(None)):
        again = load_study(json.loads(json.dumps(original.to_data())))
        assert again.to_data() == original.to_data()
        assert again.parameter_space() == original.parameter_space()


def test_data_from_a_script_may_hold_numpy_and_is_left_alone():
    data = {"problem": {"kind": "thermal-block", "blocks": (2, 2), "cells": np.int64(8)}}
    data["parameters"] = {"default": {**UNIFORM, "bounds": np.array([1.0, 2.0])}}
    assert load_study(data, ["problem.cells=4"]).problem.cells == 4
    assert data["problem"]["cells"] == 8


def test_override_values():
    overrides = ["problem.blocks = [2, 2]", "solver.tolerance=1e-11", "solver.recycle=false"]
    overrides += ["solver.petsc.pc_type=lu", "solver.petsc.-ksp_monitor=true"]
    overrides += ["solver.petsc.log_view=:a=b #1.txt", "solver.petsc.n=1 # 2"]
    study = load_study(None, overrides)
    assert (study.problem.blocks, study.solver.tolerance) == ((2, 2), 1e-11)
    assert study.solver.recycle is False
    expected = {"pc_type": "lu", "ksp_monitor": True, "log_view": ":a=b #1.txt", "n": "1 # 2"}
    assert study.solver.petsc == expected


@pytest.mark.parametrize(
    ("overrides", "count"),
    [
        ([], 181),
        (["training.rule=monte-carlo", "training.samples=50"], 50),
        (["training.samples=50", "training.rule=sobol"], 50),
        (["training.rule=uniform"], 500),
        (["training.points=2"], 512),
        (["training.rule=gauss"], 181),
        (["training.rule=equispaced", "training.samples=110", "problem.blocks=[2,1]"], 100),
    ],
)
def test_overrides_drop_the_training_keys_that_no_longer_apply(overrides, count):
    assert len(training_set(None, *overrides).nodes) == count


def test_overrides_of_distributions_and_methods():
    overrides = ["parameters.y2.alpha=3", "parameters.y3.distribution=uniform"]
    first = load_study(None, overrides).parameter_space().distributions[:3]
    assert first == (Beta((1, 3), 10, 10), Beta((1, 3), 3, 10), Uniform((1, 3)))
    greedy = load_study(None, ["reduction.method=greedy", "reduction.weight=none"])
    assert load_study(greedy, ["reduction.method=pod"]).reduction.method == "pod"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("reduction.sise=3", 'reduction.sise: unknown key; did you mean "size"?'),
        ("trainig.rule=gauss", 'trainig: unknown key; did you mean "training"?'),
        ("problem.cels=3", 'problem.cels: unknown key; did you mean "cells"?'),
        ("reduction.recycle=true", '"recycle" belongs under [solver]'),
        ("training.rule=gauss_jacobi", '"gauss_jacobi" is not known; did you mean "gauss-jacobi"?'),
        ("problem.kind=heat", 'problem.kind: "heat" is not known; choose one of "thermal-block"'),
        ("problem.cells=35", "problem.cells: 35 is not a multiple of the blocks per side"),
        ("problem.cells=36.0", "problem.cells: 36.0 must be a whole number"),
        ("problem.degree=true", "problem.degree: true must be a whole number"),
        ("problem.degree=3", "problem.degree: 3 must be at most 2"),
        ("problem.blocks=[3,0]", "problem.blocks[1]: 0 must be at least 1"),
        ("problem.blocks=[3]", "problem.blocks: [3] needs two entries"),
        ("problem.blocks=3", "problem.blocks: 3 must be an array"),
        ("problem.blocks=[3,3", "not a TOML value"),
        ("problem.cells.x=1", "problem.cells is 36, not a table"),
        ("size=3", "write table.key=value"),
        ("reduction.size", "write table.key=value"),
        ("reduction.weight=none", 'reduction.weight: "none" is for method = "greedy"'),
        ("reduction.method=greedy reduction.certify=false", "reduction.certify: false is for"),
        ("solver.tolerance=1e-14", "solver.tolerance: 1e-14 must be at least 1e-13"),
        ("solver.tolerance=0.5", "solver.tolerance: 0.5 must be at most 0.01"),
        ("solver.tolerance=nan", "solver.tolerance: NaN must be"),
        ("solver.recycle=no", 'solver.recycle: "no" must be true or false'),
        ("solver.petsc.a=[1]", "solver.petsc.a: [1] is not a string"),
        ("validation.seed=-1", "validation.seed: -1 must be at least 0"),
        ("statistics.thresholds.integral=1", "statistics.thresholds.integral: 1 must be an array"),
        ("training.samples=5", 'training.samples: 5 does not apply to rule = "gauss-jacobi"'),
        ("training.points=2 training.level=2", "keep one of them"),
        ("training.level=99", "training.level: 99 must be at most 30"),
        ("training.rule=equispaced", 'training: rule = "equispaced" needs a key such as points'),
        ("training.rule=file training.file=absent.csv", 'training.file: no file "absent.csv"'),
        ("parameters.default.bounds=[3,1]", "parameters.default.bounds: [3, 1] is reversed"),
        ("parameters.default.alfa=1", "parameters.default.alfa: unknown key"),
        ("parameters.default.bounds=[0,1]", "parameters.default.bounds: [0.0, 1.0] lets"),
        ("parameters.y10.alpha=1", "parameters.y10: unused"),
        ("parameters.Y1.alpha=1", 'did you mean "y1"?'),
        ("parameters.alpha=1", "parameters.alpha: 1 is not a table"),
    ],
)
def test_mistakes_name_the_key_the_value_and_the_way_out(overrides, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load_study(None, overrides.split())
    assert "\n" not in str(caught.value)


DIFFUSION = '[problem]\nkind = "diffusion"\nmesh = "study.toml"\ndirichlet.1 = 0\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the study is empty"),
        ("[problem]\ncells = 3", "problem.kind: missing; choose"),
        ("[problem]\nknid = 3", 'problem.knid: unknown key; did you mean "kind"?'),
        ("problem = 3", "problem: 3 must be a table"),
        ("size = 3", '"size" belongs under [reduction]'),
        ('[problem]\nkind = "thermal-block"', 'parameters.y1: the problem uses "y1", which is not'),
        (MINIMAL + "[training]\nrule = gauss", "put text and expressions in quotes"),
        (MINIMAL + "[solver]\nrecycle = True", 'line 8: "recycle = True"'),
        (MINIMAL + "[solver]\ntolerance = 0,001\n", "write decimals with a point"),
        (MINIMAL + "[problem]\n", "only once"),
        ("a = [1,", "every quote and bracket is closed"),
        (DIFFUSION, "problem.conductivity: missing"),
        (DIFFUSION + "conductivity = 1", "nothing in the problem is random"),
        (DIFFUSION + 'conductivity = "1 +"', 'problem.conductivity: "1 +": not a complete'),
        (DIFFUSION + "fields.g.lenght = 1", 'g.lenght: unknown key; did you mean "length"?'),
        pytest.param("a = " + "[" * 2000 + "]" * 2000, "nested deeper", id="arrays"),
        pytest.param("a." * 500 + "a = 1", "nested deeper", id="keys"),
    ],
)
def test_mistakes_in_a_file_name_it(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"study\.toml: .*{re.escape(message)}"):
        load_study(write(tmp_path, text))


@pytest.mark.parametrize("names", ["Weight", "error_bound", "exp", "pi", "lambda", "k-1", "k K"])
def test_parameter_names_that_would_be_confused(names):
    with pytest.raises(InputError, match="cannot name a parameter"):
        load_study({"parameters": dict.fromkeys(names.split(), UNIFORM)})


def test_order_and_matching_of_parameters():
    study = load_study({"parameters": {"z": UNIFORM, "default": UNIFORM, "b": UNIFORM}})
    space = study.parameter_space({"k10", "b", "k2", "z"}, {"g_1": Uniform((0, 1))})
    assert space.names == ("z", "b", "k2", "k10", "g_1")
    assert not study.parameters_known
    with pytest.raises(InputError, match="only a run can tell"):
        study.parameter_space()
    with pytest.raises(InputError, match=r"parameters\.b: unused"):
        study.parameter_space({"z"})
    with pytest.raises(InputError, match="cannot name a parameter"):
        study.parameter_space({"z", "b", "B"})
    with pytest.raises(InputError, match=r'uses "k_stel".*did you mean "k_steel"'):
        load_study({"parameters": {"k_steel": UNIFORM}}).parameter_space({"k_stel"})


def test_greedy_is_warned_only_about_what_concerns_it():
    grid = ["problem.blocks=[2,2]", "training.rule=equispaced", "training.points=3"]
    with pytest.warns(WromWarning, match="misses the distribution"):
        training_set(None, *grid)
    greedy = [*grid, "reduction.method=greedy"]
    assert len(training_set(None, *greedy, "reduction.weight=none").nodes) == 81
    assert len(training_set(None, *greedy, "training.points=6").nodes) == 1296
    with pytest.warns(WromWarning, match="zero at all but 1 of 81 nodes"):
        training_set(None, *greedy)
    with pytest.raises(InputError, match="zero at every node"):
        training_set(None, *greedy, "training.points=2")
    with pytest.raises(InputError, match="infinite at a node"):
        training_set(
            None, *greedy, "parameters.default={distribution='beta',alpha=0.5,beta=1,bounds=[1,3]}"
        )


def from_file(folder, text):
    write(folder, text, "nodes.csv")
    return training_set(write(folder, MINIMAL + '[training]\nrule = "file"\nfile = "nodes.csv"'))


def test_rule_file(tmp_path):
    result = from_file(tmp_path, "Weight;Y2;Y1\n3;1,5;2\n-1;3,0000000001;1\n")
    assert result.nodes.tolist() == [[2, 1.5], [1, 3]]
    np.testing.assert_allclose(result.weights, [1.5, -0.5])
    assert from_file(tmp_path, "y1,y2\n1,2\n2,3\n").weights.tolist() == [0.5, 0.5]
    with pytest.warns(WromWarning, match='no column "weight".*"weights"'):
        from_file(tmp_path, "y1,y2,weights\n1,2,3\n")
    with pytest.raises(InputError, match=r"nodes\.csv: node 2 has y2 = 4\.0, outside"):
        from_file(tmp_path, "y1,y2\n1,2\n2,4\n")
    with pytest.raises(InputError, match="the weights sum to 0"):
        from_file(tmp_path, "y1,y2,weight\n1,2,1\n2,3,-1\n")


def test_a_study_imports_no_heavy_library():
    code = """import sys; from wrom_hpc.study import load_study
study = load_study(None); study.training_set(study.parameter_space())
print(sorted({"scipy.stats", "petsc4py", "mpi4py", "matplotlib"} & set(sys.modules)))"""
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True) == "[]\n"


@pytest.mark.parametrize("page", ["study.md", "rules.md"])
def test_the_examples_in_the_manual_load(page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    examples = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in examples:
        assert load_study(tomllib.loads(example)).training.rule
