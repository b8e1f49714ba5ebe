"""A folder's solves serve a study with other outputs, nodes or distributions."""

import numpy as np
import pytest

import wrom_hpc
from tests.offline.test_accuracy import LAWS, aimed, problem_of
from tests.offline.test_run import BLOCK, POINT, block, summary, tables
from tests.studies import log_uniform, new_path, run, uniform
from tests.support import parallel
from tests.truths import world
from wrom_hpc import InputError

POINTS = np.array([[0.5, -1, 1.1], [3, 1.5, 0.8]])
TIGHT = {"reduction": {"tolerance": 1e-7, "size": 60}}


def values(result):
    return np.array([*result.model.outputs(POINTS).values()])


@parallel(1, 2, 3)
def test_new_outputs_and_more_nodes_repeat_no_solve():
    problem, folder = problem_of("pointwise"), new_path()
    first = run(problem | {"outputs": {"p": problem["outputs"]["p"]}}, LAWS, folder)
    assert run(problem, LAWS, folder).summary["truth_solves"] == 0
    grown = run(problem, LAWS, folder, training={"samples": 44}, groups=world().size)
    assert grown.summary["truth_solves"] == 14
    fresh = run(problem, LAWS, training={"samples": 44})
    np.testing.assert_allclose(
        grown.summary["eigenvalues"], fresh.summary["eigenvalues"], rtol=1e-3
    )
    np.testing.assert_allclose(values(grown), values(fresh), rtol=1e-3)
    kept = wrom_hpc.load(folder / "earlier" / "1")
    assert kept.outputs(POINTS[0]) == first.model.outputs(POINTS[0])
    assert sorted(each.name for each in (folder / "earlier").iterdir()) == ["1", "2"]
    again = run(problem, LAWS, folder, training={"samples": 44})
    assert again.summary == grown.summary
    with pytest.raises(InputError, match=r"problem\.source is"):
        run(problem | {"source": 2}, LAWS, folder)


@pytest.mark.slow
@parallel(1, 2, 3)
def test_other_distributions_move_the_liftings_but_keep_the_solves():
    wider = LAWS | {"a": log_uniform(0.1, 14), "b": uniform(-1.6, 2)}
    for kind in ("affine", "pointwise", "nonlinear")[world().size - 1 :][:2]:
        problem, folder = problem_of(kind), new_path()
        if kind != "nonlinear":
            problem["dirichlet"] = {11: "300 + b", 12: 301}
        nodes = {"training": {"samples": 80}} | TIGHT
        first = run(problem, LAWS, folder, **nodes)
        grown, fresh = run(problem, wider, folder, **nodes), run(problem, wider, **nodes)
        assert grown.summary["truth_solves"] < 0.35 * first.summary["truth_solves"], kind
        np.testing.assert_allclose(values(grown), values(fresh), rtol=1e-5, atol=2e-5)
        more = run(problem, wider, folder, training={"samples": 84}, **TIGHT)
        assert more.summary["truth_solves"] <= 4


@parallel(2)
def test_another_rule_method_or_tolerance_with_a_dual():
    problem, folder = problem_of("affine"), new_path()
    limits = {"size": 8, "duals": ["out"]}
    run(problem, LAWS, folder, reduction=limits, solver={"tolerance": 1e-4})
    for changes in (
        {"reduction": limits},
        {"reduction": limits, "training": {"rule": "gauss", "points": 3}},
        {"reduction": limits | {"method": "greedy"}},
    ):
        grown, fresh = run(problem, LAWS, folder, **changes), run(problem, LAWS, **changes)
        np.testing.assert_allclose(values(grown), values(fresh), rtol=1e-6)
    assert grown.summary["truth_solves"] <= 1 < fresh.summary["truth_solves"]


@pytest.mark.slow
@parallel(2)
def test_an_accuracy_learns_from_all_that_the_folder_holds():
    problem, folder = problem_of("pointwise"), new_path()
    run(problem, LAWS, folder, training={"samples": 60})
    tables = {"training": {"samples": 60}, "statistics": {"samples": 0}}
    grown = aimed(problem, LAWS, 1e-4, folder=folder, **tables)
    assert (
        grown.summary["truth_solves"]
        < aimed(problem, LAWS, 1e-4, **tables).summary["truth_solves"] - 30
    )
    assert aimed(problem, LAWS, 0.1, folder=folder, **tables).model.size < grown.model.size
    assert wrom_hpc.load(folder / "earlier" / "2").size == grown.model.size


@parallel(2)
def test_own_forms_grow_unless_their_equations_change():
    from dataclasses import replace

    folder, study = new_path(), tables(problem=None)
    wrom_hpc.run(study, folder, problem=block)
    forms = block(world())
    twice = replace(forms, outputs={"twice": 2 * forms.outputs["integral"], **forms.outputs})
    found = wrom_hpc.run(study, folder, problem=twice).outputs(POINT)
    assert (
        found["twice"] == pytest.approx(2 * found["integral"])
        and not summary(folder)["truth_solves"]
    )
    study["parameters"] = {"default": uniform(1, 3)}
    with pytest.raises(InputError, match="with a different operator, load"):
        wrom_hpc.run(study, folder, problem=block(world(), source=1.001))
    grown = wrom_hpc.run(study, folder, problem=block).outputs(POINT)
    fresh = wrom_hpc.run(study | {"problem": BLOCK}, new_path()).outputs(POINT)
    assert grown["integral"] == pytest.approx(fresh["integral"], rel=1e-7)


@pytest.mark.slow
@parallel(2)
def test_a_growth_that_dies_at_any_step_is_done_by_the_same_command():
    from wrom_hpc.folder.checkpoints import Store

    problem, wider = problem_of("pointwise"), LAWS | {"b": uniform(-2, 2.3)}
    save, found = Store.save, []
    for fatal in "nodes", "snapshots", "quadrature", None:

        def dying(store, stage, state, fatal=fatal):
            save(store, stage, state)
            if stage == fatal:
                raise wrom_hpc.WromError("it dies")

        first = run(problem, LAWS, folder := new_path())
        if fatal:
            with pytest.MonkeyPatch.context() as patch, pytest.raises(wrom_hpc.WromError):
                patch.setattr(Store, "save", dying)
                run(problem, wider, folder)
            assert wrom_hpc.load(folder).outputs(POINTS[0]) == first.model.outputs(POINTS[0])
        found.append(values(run(problem, wider, folder)))
        assert [each.name for each in (folder / "earlier").iterdir()] == ["1"]
    np.testing.assert_allclose(found, [found[-1]] * 4, rtol=1e-4)
