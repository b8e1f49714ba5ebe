"""A warning excuses the outputs that it names, and the kind of number that it is about."""

import pytest

from scripts.trials.excuses import Excuses

KINDS = ("values", "mean", "std", "sobol", "quantiles", "exceedance", "errors", "mesh", "solves")
TAILS = {"quantiles", "exceedance"}
MOVES = 'may move the 0.999 quantile of "b", 2.5, by 0.3; raise reduction.size'
MODEL = 'the output "a" has a measured model error of 0.1, 20% of its deviation; '
MESH = 'the output "a" has a mesh error of about 0.1, 20% of its deviation; '


@pytest.mark.parametrize(
    ("sentence", "of_a", "of_b"),
    [
        (MODEL + "raise reduction.size", {"values", "mean", "std", "sobol", *TAILS}, set()),
        (MODEL + "it " + MOVES, {"values", "mean", "std", "sobol", *TAILS}, TAILS),
        ("the measured model error " + MOVES, set(), TAILS),
        (MESH + "it " + MOVES, {"mesh"}, set()),
        ('the output "b" has so heavy a tail that; raise', set(), {"errors", "std", "sobol"}),
        ("the relative error is 1.0e-02, 1,000 times reduction.tolerance; raise", set(), set()),
        ('training.rule: "a" misses the distribution', set(), set()),
        (
            "4% of the samples have no stable solution. Sobol indices are rough",
            {"sobol"},
            {"sobol"},
        ),
        ('round-off may change the flux "b" by 1e-3; lessen', set(), {*KINDS}),
    ],
)
def test_what_a_sentence_excuses(sentence, of_a, of_b):
    excuses = Excuses([sentence], ["a", "b", "c"])
    found = [{kind for kind in KINDS if excuses[kind][s]} for s in range(3)]
    assert found == [of_a, of_b, of_a & of_b & {"sobol"}] and None not in excuses.causes
