"""Every check of the trial finds a result that was spoilt in its way, and none in a sound run."""

import numpy as np
import pytest

from scripts.trials import checks
from scripts.trials.bodies import LEFT, RIGHT
from scripts.trials.checks import meshes, model, sampling, sobol, solves, truth, twin, wording
from scripts.trials.evidence import Evidence
from scripts.trials.launching import launch
from scripts.trials.loads import Box, Load
from scripts.trials.reference import Reference
from scripts.trials.runs import Run
from tests.trials.strips import strip

pytestmark = pytest.mark.slow


def uniform(low, high):
    return {"distribution": "uniform", "bounds": [low, high]}


ASKED = {"method": "monte-carlo", "quantiles": [0.01, 0.5, 0.999]}
CASES = {
    # The mean of the solution is q / 12 k, so its greatest value is 3.
    "plain": strip(
        cells=(8, 2),
        conductivity={1: "k"},
        source="q",
        parameters={"k": uniform(1, 2), "q": uniform(12, 36)},
        statistics=ASKED | {"samples": 100_000, "thresholds": {"part": [2.8, 5.0]}},
    ),
    "joule": strip(
        "joule",
        (8, 2),
        source="r * (1 + T)",
        solution="T",
        parameters={"r": uniform(2, 12)},
        statistics=ASKED | {"samples": 2048},
    ),
    "box": strip(
        "box",
        (4, 8),
        dirichlet={LEFT: "0"},
        load=Load("p", Box((1, 0.3), (1, 0.7)), RIGHT),
        parameters={"p": uniform(1, 9)},
        statistics=ASKED | {"samples": 2048},
    ),
}
PART = 2


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Gives a case's run afresh, with its reference."""
    root = tmp_path_factory.mktemp("runs")

    def read(name="plain"):
        if not (root / name).exists():
            assert launch(CASES[name], root / name)[0] == 0
        reference = Reference(CASES[name])
        return Run(root / name / "out", CASES[name], reference.volume), reference

    return read


def said(check, run, reference):
    return "\n".join(check(Evidence(run, reference)))


def change_truth(reference, change):
    """`change` takes the values of "part" and the points, and gives others."""
    solve = reference.outputs

    def outputs(names, points):
        values = solve(names, points)
        values[:, PART] = change(values[:, PART], np.asarray(points))
        values[np.isnan(values[:, PART])] = np.nan
        return values

    reference.outputs = outputs


@pytest.mark.parametrize("name", CASES)
def test_a_sound_run_has_no_fault(read, name):
    run, reference = read(name)
    assert checks.faults_of(Evidence(run, reference)) == []
    assert bool(run.model.warnings) == (name != "plain")


@pytest.mark.parametrize(
    ("check", "keys", "change", "words"),
    [
        (sampling.of_the_model, ["mean"], lambda v: v + 0.02, "part's mean"),
        (sampling.of_the_model, ["std"], lambda v: v * 1.03, "part's std"),
        (sampling.of_the_model, ["quantiles", "0.999"], lambda v: v - 0.08, "0.999 quantile"),
        (sampling.of_the_model, ["quantiles", "0.01"], lambda v: v - 0.03, "0.01 quantile"),
        (sampling.of_the_reference, ["mean"], lambda v: v + 0.4, "part's mean"),
        (sampling.of_the_reference, ["quantiles", "0.5"], lambda v: v + 0.5, "0.5 quantile"),
        (sampling.stated_errors, ["exceedance_interval", "5.0"], lambda v: [0, 0], "[0, 0]"),
        (sampling.stated_errors, ["sampling_error", "mean"], lambda v: v / 3, "standard error"),
        (sobol.indices, ["sobol_total", "k"], lambda v: v + 0.1, "sobol_total of k"),
        (sobol.indices, ["sobol_first", "q"], lambda v: v - 0.15, "sobol_first of q"),
        (sobol.indices, ["sobol_total", "k"], lambda v: None, "no Sobol indices"),
    ],
)
def test_a_spoilt_statistic(read, check, keys, change, words):
    run, reference = read()
    table = run.stated(PART)[keys[0]] if len(keys) > 1 else run.stated(PART)
    table[keys[-1]] = change(table[keys[-1]])
    assert words in said(check, run, reference)


def test_a_probability_whose_interval_misses(read):
    run, reference = read()
    stated = run.stated(PART)
    stated["exceedance"]["2.8"] /= 2
    stated["exceedance_interval"]["2.8"] = np.divide(stated["exceedance_interval"]["2.8"], 2)
    assert "probability above 2.8" in said(sampling.of_the_model, run, reference)


def longer_tail(values, points):
    return values + 1.5 * np.maximum(values - 2.6, 0)


def shifted(values, points):
    return values + 0.2


def more_of_k(values, points):
    return values + 1.0 * (1.5 - points[:, 0])


@pytest.mark.parametrize(
    ("check", "change", "words"),
    [
        (truth.statistics, longer_tail, "part's 0.999 quantile"),
        (truth.statistics, longer_tail, "part's probability above 2.8"),
        (truth.statistics, lambda v, _: np.minimum(v, 2.75), "part's probability above 2.8"),
        (truth.statistics, shifted, "part's mean"),
        (truth.statistics, lambda v, _: 1.3 * v - 0.4, "part's std"),
        (truth.statistics, lambda v, _: np.where(v > 2.6, np.nan, v), "failed_share is 0,"),
        (sobol.indices, more_of_k, "by the reference, part's sobol"),
        (solves.full_solves, longer_tail, "the full solves are off"),
        (solves.full_solves, lambda v, _: np.where(v > 2.6, np.nan, v), "true nan"),
        (model.values, shifted, "silently wrong: part"),
        (model.bounds, longer_tail, "exceeds its rigorous bound"),
        (model.far_points, shifted, "exceeds its rigorous bound"),
    ],
)
def test_a_model_of_another_truth(read, check, change, words):
    run, reference = read()
    change_truth(reference, change)
    assert words in said(check, run, reference)


MOVES = 'may move the 0.999 quantile of "{}", 2.9, by 0.4; raise reduction.size'
BULK = 'the output "{}" has a {} 0.2, 40% of its deviation; raise'
HEAVY = 'the output "part" has so heavy a tail that; raise'


@pytest.mark.parametrize(
    ("warning", "change", "is_excused"),
    [
        ("the measured model error " + MOVES.format("part"), longer_tail, True),
        ("the measured model error " + MOVES.format("skin"), longer_tail, False),
        ("the measured model error " + MOVES.format("part"), shifted, False),
        ("the mesh error " + MOVES.format("part"), longer_tail, False),
        (BULK.format("part", "measured model error of"), shifted, True),
        (BULK.format("part", "mesh error of about"), shifted, False),
        (HEAVY, shifted, False),
    ],
)
def test_a_warning_excuses_only_what_it_names(read, warning, change, is_excused):
    run, reference = read()
    run.summary["warnings"] = [warning]
    change_truth(reference, change)
    assert bool(said(truth.statistics, run, reference)) != is_excused


@pytest.mark.parametrize(
    "warning",
    [
        BULK.format("part", "measured model error of"),
        BULK.format("part", "mesh error of about"),
        "the measured model error " + MOVES.format("part"),
        "the mesh error " + MOVES.format("part"),
        HEAVY,
        "3% of the samples have no stable solution",
        'no full solve lies as far out as some quantiles or thresholds of "part"; run',
        'the box "heater" is off the mesh lines',
        "the mesh is too coarse for a narrow feature of a formula",
        "words that the trial has never heard",
    ],
)
def test_a_needless_warning(read, warning):
    run, reference = read()
    run.summary["warnings"] = [warning]
    assert "a needless warning" in said(wording.needless, run, reference)
    assert "different warnings" in said(wording.agreement, run, reference)


def test_warnings_of_an_unasked_output_and_of_one_cause(read):
    run, reference = read("joule")
    run.summary["warnings"] += [HEAVY.replace("part", "integral")]
    faults = said(wording.needless, run, reference)
    assert "nobody asked for" in faults and "2 warnings have one cause" in faults


def test_a_wrong_or_unspoken_share_of_failures(read):
    run, reference = read("joule")
    assert run.statistics["failed_share"] == pytest.approx((12 - np.pi**2) / 10, abs=0.04)
    run.statistics["failed_share"] /= 10
    run.summary["warnings"] = []
    assert "failed_share" in said(sampling.of_the_model, run, reference)
    assert "failed_share" in said(sampling.of_the_reference, run, reference)
    assert "have no solution" in said(wording.missing, run, reference)


def test_an_indicator_that_misses_a_rare_regime(read):
    run, reference = read("joule")
    run.summary["warnings"] = []
    change_truth(reference, lambda v, points: np.where(points[:, 0] < 2.02, v + 1e4, v))
    assert "exceeds its indicator" in said(model.bounds, run, reference)


def test_a_box_that_is_not_named(read):
    run, reference = read("box")
    run.summary["warnings"] = []
    assert "the box is not what the study gives" in said(solves.boxes, run, reference)


def test_mesh_errors_that_are_wrong_or_unspoken(read):
    run, reference = read()
    run.meshes[1:, :, PART] += 0.3
    assert "nothing says so: part" in said(meshes.typical, run, reference)
    assert "finer mesh are off: part" in said(meshes.finer_solves, run, reference)
    change_truth(reference, longer_tail)
    assert "the mesh moves part's 0.999 quantile" in said(meshes.tails, run, reference)


def test_a_twin_that_differs(read):
    (run, reference), other = read(), read()[0]
    evidence = Evidence(run, reference)
    assert not list(twin.differences(evidence, other))
    other.units = 1.01 * other.units
    assert list(twin.differences(evidence, other))


def test_derivatives_and_a_balance_that_are_off(read):
    run, reference = read("box")
    jacobian = run.model.jacobian
    run.model.jacobian = lambda point: {name: 1.01 * row for name, row in jacobian(point).items()}
    assert "derivatives are off" in said(model.derivatives, run, reference)
    run.units = run.units * np.where(np.equal(run.labels, "flux_left"), 1.001, 1)
    assert "unbalanced" in said(model.balance, run, reference)
