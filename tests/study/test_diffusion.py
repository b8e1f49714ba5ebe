import pytest

from wrom_hpc.errors import InputError
from wrom_hpc.study import load_study

FIELD = {"covariance": "gaussian", "length": 0.5, "terms": 3}


def study(**table):
    # The table only asks that the mesh be a file.
    problem = {"kind": "diffusion", "mesh": __file__, "conductivity": "k", "dirichlet": {"1": 0}}
    parameters = {"k": {"distribution": "uniform", "bounds": [1, 3]}}
    return load_study({"problem": problem | table, "parameters": parameters})


def test_the_resolved_table_loads_again():
    first = study(
        conductivity={"steel": "k * exp(g)", 4: 0.6},
        convection={"air": {"coefficient": "2 + x[0]", "ambient": 20}},
        outputs={"t": {"kind": "point", "at": [0, 1]}, "m": {"kind": "mean", "region": 4}},
        fields={"g": FIELD},
    )
    assert first.parameter_space().names == ("k", "g_1", "g_2", "g_3")
    assert load_study(first.to_data()).problem == first.problem


def test_a_field_truncated_by_variance_needs_the_mesh():
    field = {"covariance": "gaussian", "length": [0.5, 1], "variance": 0.9}
    assert not study(source="g", fields={"g": field}).parameters_known


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"dirichlet": {}}, "nothing fixes the level"),
        ({"conductivity": {"steel": "k +"}}, r"problem\.conductivity.*steel"),
        ({"conductivity": "kk"}, '"kk", which is not defined'),
        ({"conductivity": 1, "flux": {"2": "x"}}, "unused"),
        ({"source": True}, r"problem\.source"),
        ({"degree": 3}, r"problem\.degree"),
        ({"convection": {"1": {"ambient": 3}}}, "coefficient"),
        ({"outputs": {"integral": {"kind": "mean"}}}, "always there"),
        ({"outputs": {"t": {"kind": "point"}}}, "takes at"),
        ({"outputs": {"t": {"kind": "mean", "region": 1, "boundary": 2}}}, "either region or"),
        ({"fields": {"g": FIELD}}, "in no formula"),
        ({"source": "x", "fields": {"x": FIELD}}, "coordinate"),
        ({"source": "g + g_1", "fields": {"g": FIELD}}, "coefficient of the field"),
        ({"source": "g", "fields": {"g": FIELD | {"variance": 0.9}}}, "either terms"),
        ({"source": "g", "fields": {"g": FIELD | {"covariance": "matern"}}}, "smoothness"),
        ({"source": "g", "fields": {"g": FIELD | {"length": -1}}}, "length"),
    ],
)
def test_bad_tables_are_named(table, words):
    with pytest.raises(InputError, match=words):
        study(**table).parameter_space()
