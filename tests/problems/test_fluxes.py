"""Flux outputs and conductivities by axis, against exact solutions."""

import json
from dataclasses import replace

import numpy as np
import pytest

import wrom_hpc
from tests.geometries import PLATE, PLATE_GROUPS, shared_mesh
from tests.studies import mesh_file, random_body, run, square, uniform
from tests.support import parallel
from tests.truths import world
from wrom_hpc.online.model import data_of

FLUXES = {f"f{tag}": {"kind": "flux", "boundary": tag} for tag in (11, 12, 13)}


@parallel(1, 2, 3)
def test_a_linear_solution_has_exact_fluxes_where_held_sides_meet():
    for dimension, kind, degree in (2, "delaunay", 2), (2, "boxes", 1), (3, "jittered", 1):
        problem = {
            "mesh": mesh_file(random_body(1, dimension, 16 * dimension, kind)),
            "degree": degree,
            "conductivity": ["a", "b", "1"][:dimension],
            "dirichlet": {"on_boundary": "293 + g * (x + 2 * y)"},
            "outputs": FLUXES,
        }
        parameters = {"a": uniform(1, 3), "b": uniform(1, 3), "g": uniform(-2, 2)}
        result = run(problem, parameters, validation={"samples": 2 * (kind == "boxes")})
        assert not result.model.warnings  # a flux that is zero has no mesh error
        found = [result.at(name, a=2, b=3, g=1.5) for name in FLUXES]
        assert found == pytest.approx([-3, 3, 0], abs=1e-9)


@parallel(1, 2, 3)
def test_the_fluxes_of_a_poor_model_balance_and_their_bounds_hold():
    problem = {
        "mesh": mesh_file(square(8)),
        "conductivity": {1: ["a", "0.1 * a * (1 + x)"], 2: "b"},
        "source": {2: "s"},
        "dirichlet": {11: "290 + s * y"},
        "flux": {12: "b"},
        "convection": {"on_boundary": {"coefficient": "h", "ambient": 285}},
        "outputs": FLUXES | {"all": {"kind": "flux", "boundary": "on_boundary"}},
    }
    tables = {"reduction": {"size": 2}, "validation": {"samples": 16, "mesh_samples": 0}}
    model = run(problem, dict.fromkeys("absh", uniform(1, 3)), **tables).model
    validation = data_of(model).validation
    reduced, full = model.outputs(validation.points), validation.outputs.T
    full = dict(zip(model.output_names, full, strict=True))
    made = validation.points[:, model.parameter_names.index("s")] / 2
    for values in reduced, full:
        assert sum(values[name] for name in FLUXES) == pytest.approx(-made, abs=1e-9)
        assert values["all"] == pytest.approx(-made, abs=1e-9)
    for name in FLUXES:
        errors = np.abs(reduced[name] - full[name])
        assert (
            errors.max() > 1e-5 and (errors <= model.output_bounds(validation.points)[name]).all()
        )


@parallel(1, 2)
def test_the_flux_of_an_interpolated_problem_is_validated_by_its_true_forms():
    problem = {
        "mesh": mesh_file(square(8)),
        "degree": 2,
        "conductivity": "1 / (1 + a * x)",
        "interpolation": {},
        "dirichlet": {11: 1, 12: 0},
        "outputs": FLUXES,
    }
    result = run(problem, {"a": uniform(0, 2)}, validation={"samples": 3, "mesh_samples": 1})
    validation = data_of(result.model).validation
    assert validation.outputs[:, 1] == pytest.approx(1 / (1 + validation.points[:, 0] / 2), 1e-8)
    assert result.at("f12", a=1.0) == pytest.approx(-2 / 3, rel=1e-3)


@parallel(2)
def test_a_formula_and_a_point_on_hexahedra():
    """u = x solves this problem, and the quadrature is exact for it."""
    problem = {
        "mesh": mesh_file(random_body(0, 3, 27, "boxes")),
        "conductivity": "3 + a * (x - 0.5)",
        "source": "-a",
        "dirichlet": {11: 0, 12: 1},
        "outputs": FLUXES | {"p": {"kind": "point", "at": [0.3, 0.4, 0.7]}},
    }
    result = run(problem, {"a": uniform(-2, 2)})
    assert [result.at(name, a=1.5) for name in ("p", "f12")] == pytest.approx([0.3, 3.75], 1e-8)
    assert result.model.bound_kind == "rigorous"


@parallel(1, 2, 3)
def test_an_inner_group_has_a_flux_only_with_a_condition():
    problem = {
        "mesh": str(shared_mesh(PLATE + PLATE_GROUPS)),
        "conductivity": {"steel": "k", "air gap": 1},
        "dirichlet": {"left": 0, "right": 0},
        "outputs": {"seam": {"kind": "flux", "boundary": "seam"}},
    }
    with pytest.raises(
        wrom_hpc.InputError, match=r"facets inside part\.msh that have no condition"
    ):
        run(problem, {"k": uniform(1, 3)})
    problem["dirichlet"] |= {"bottom": "1 - abs(2 * x - 1)", "seam": 1}
    assert run(problem, {"k": uniform(1, 3)}).at("seam", k=2) == pytest.approx(6)


@parallel(1)
def test_a_conductivity_needs_an_entry_for_each_axis():
    problem = {"mesh": mesh_file(random_body(0, 3, 50, "regular")), "dirichlet": {11: 0}}
    for value, words in (
        (["k", 1], "2 entries, but .* is 3-D"),
        (["k"], "a formula for each axis"),
        (["k", 1, "k - 2"], r"conductivity\[2\].*can reach zero"),
    ):
        with pytest.raises(wrom_hpc.InputError, match=words):
            run(problem | {"conductivity": value}, {"k": uniform(1, 3)})


@parallel(2)
def test_a_flux_beside_a_far_better_conductor_is_right_or_doubted():
    problem = {"conductivity": {1: "1e9 * k", 2: "k"}, "dirichlet": {11: 300, 12: 299}}
    outputs = FLUXES | {"all": {"kind": "flux", "boundary": "on_boundary"}}
    for height in 1.0, 1e-3:
        mesh = mesh_file(square(8), [1.0, height])
        result = run(problem | {"mesh": mesh, "outputs": outputs}, {"k": uniform(1, 3)})
        assert result.warned("round-off may change the flux", '"f11"') == (height < 1)
        found = result.at("f11" if height == 1 else "f12", k=2)
        assert abs(found) == pytest.approx(4 * height, rel=1e-4)


@parallel(1)
def test_the_bound_of_a_flux_allows_for_round_off():
    """All that flows in must leave by convection, from a far better conductor."""
    problem = {
        "mesh": mesh_file(random_body(4, 2, 60, "jittered")),
        "degree": 2,
        "conductivity": "k * (1 + 1e9 * x^8)",
        "flux": {11: 1},
        "convection": {12: {"coefficient": 0.5, "ambient": 293}},
        "outputs": FLUXES,
    }
    model, points = run(problem, {"k": uniform(1, 3)}).model, np.linspace(1, 3, 9)[:, None]
    errors = np.abs(model.outputs(points)["f12"] + 1)
    assert 1e-9 < errors.max() < 1e-3 and (errors <= model.output_bounds(points)["f12"]).all()


@parallel(2)
def test_the_true_forms_of_an_interpolated_problem_do_not_see_the_level():
    def full(ambient):
        problem = {
            "mesh": mesh_file(random_body(4, 2, 60, "jittered"), [1.0, 0.05]),
            "conductivity": "1e9 * x^8 + 1",
            "source": "exp(-(x - a)^2) * sin(a * x)",
            "convection": {12: {"coefficient": 1, "ambient": ambient}},
            "outputs": FLUXES,
        }
        result = run(problem, {"a": uniform(1, 2)}, validation={"samples": 2, "mesh_samples": 0})
        return data_of(result.model).validation.outputs[:, 2]

    assert full(1e4) == pytest.approx(full(0), rel=1e-4)


@parallel(1, 2, 3)
def test_a_weak_flux_beside_a_strong_one_is_right_at_any_anisotropy():
    """u = s x (1 - x) y (1 - y), on a square that conducts by axis, or on a thin plate."""
    for ratio, height in [(1e6, 1.0), (1e3, 1.0), (1.0, 1e-2)][:: world().size ** 2]:
        y, across = f"(y / {height})", ratio / height**2
        problem = {
            "mesh": mesh_file(square(16), [1.0, height]),
            "degree": 2,
            "conductivity": [1, ratio],
            "source": f"2 * s * ({y} * (1 - {y}) + {across} * x * (1 - x))",
            "dirichlet": {"on_boundary": 0},
            "outputs": FLUXES,
        }
        result = run(problem, {"s": uniform(1, 3)})
        left, right, rest = (result.at(name, s=3) / height for name in FLUXES)
        assert [left, right] == pytest.approx([-0.5, -0.5], rel=0.025)
        assert left + right + rest == pytest.approx(-1 - across, rel=1e-11)


def sine_study(body, ratio, height=1.0, **problem):
    """u = s sin(pi x) sin(pi y / height). The flux of 11 is -2 s height, and that of 12 too."""
    return problem | {
        "mesh": mesh_file(body, [1.0, height]),
        "conductivity": [1, ratio],
        "source": f"s * {1 + ratio / height**2} * pi^2 * sin(pi * x) * sin(pi * y / {height})",
        "dirichlet": {"on_boundary": 0},
        "outputs": FLUXES,
    }


@parallel(1, 3)
def test_a_weak_flux_of_linear_triangles_is_as_good_as_the_gradient():
    """The gradient of this mesh errs by 1.28%."""
    for ratio, height in [(1e3, 1.0), (1e2, 1.0), (1e8, 1.0), (1.0, 1e-2)][:: world().size]:
        result = run(sine_study(square(16), ratio, height), {"s": uniform(1, 3)})
        assert result.at("f11", s=1) / height == pytest.approx(-1.9744, abs=5e-4)


@pytest.mark.slow
@parallel(1)
def test_the_mesh_error_of_a_weak_flux_is_estimated():
    triangles, boxes = square(16), random_body(1, 2, 256, "boxes")
    boxes = replace(boxes, points=np.round(16 * boxes.points) / 16)
    tables = {"validation": {"samples": 2}, "statistics": {"samples": 64}}
    for body, ratio in (triangles, 10), (triangles, 100), (triangles, 1000), (boxes, 1000):
        result = run(sine_study(body, ratio), {"s": uniform(0.5, 1.5)}, **tables)
        found = json.loads((result.folder / "statistics.json").read_text())["outputs"]["f11"]
        error = found["mean"] * (-2 / result.at("f11", s=1) - 1)
        assert abs(error) < 0.03 and found["mesh_error"]["mean"] == pytest.approx(error, rel=0.1)


@pytest.mark.slow
@parallel(2)
def test_a_weak_flux_of_irregular_tetrahedra_converges():
    """u = s x (1 - x) y (1 - y) z (1 - z). No edge of a side lies along the better axis."""
    x, y, z = (f"{name} * (1 - {name})" for name in "xyz")
    problem = {
        "mesh": mesh_file(random_body(1, 3, 384, "jittered")),
        "conductivity": [1, 1e6, 1],
        "source": f"2 * s * ({y} * {z} + 1e6 * {x} * {z} + {x} * {y})",
        "dirichlet": {"on_boundary": 0},
        "outputs": FLUXES,
    }
    results = (run(problem | {"refine": n}, {"s": uniform(1, 3)}) for n in (1, 2))
    coarse, fine = (abs(36 * result.at("f11", s=1) + 1) for result in results)
    assert fine < 0.6 * coarse < 0.15


@parallel(1, 2)
def test_weak_fluxes_balance_without_a_strong_neighbour():
    """Two groups share a side, and all other sides are insulated."""
    body = random_body(0, 3, 64, "boxes")
    face = body.points[:, 0] == 0
    body.points[face] = np.round(4 * body.points[face]) / 4
    halves = {"low": [[0, 0, 0], [0, 0.5, 1]], "high": [[0, 0.5, 0], [0, 1, 1]]}
    problem = {
        "mesh": mesh_file(body),
        "conductivity": [1, 1e5, 1],
        "source": "s",
        "boundaries": {name: {"box": box} for name, box in halves.items()},
        "dirichlet": {11: 0},
        "outputs": {name: {"kind": "flux", "boundary": name} for name in halves},
    }
    result = run(problem, {"s": uniform(1, 3)})
    found = [result.at(name, s=2) for name in halves]
    assert found == pytest.approx([-1, -1], rel=0.05)
    assert sum(found) == pytest.approx(-2, rel=1e-9)


@parallel(1, 2)
def test_a_formula_on_the_facets_of_hexahedra_may_hold_the_number_four():
    """The slab's profile is linear, so its end solves k (1 - u) = (u / 4)^4 + u / 2."""
    problem = {"mesh": mesh_file(random_body(0, 3, 27, "boxes")), "conductivity": "k", "degree": 2}
    problem |= {"solution": "u", "dirichlet": {11: 1}, "flux": {12: "-(u / 4)^4"}}
    problem |= {"convection": {12: {"coefficient": 0.5, "ambient": 0}}}
    problem |= {"outputs": {"end": {"kind": "mean", "boundary": 12}}}
    result = run(problem, {"k": uniform(1, 2)}, training={"samples": 8})
    end = result.at("end", k=1.5)
    assert 1.5 * (1 - end) == pytest.approx((end / 4) ** 4 + end / 2, rel=1e-6)
