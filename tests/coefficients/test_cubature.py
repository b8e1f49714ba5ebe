"""The adaptive cubature and its rules, against closed forms."""

import numpy as np
import pytest

from tests.support import parallel
from tests.truths import world
from wrom_hpc.reading.expressions import Expression


def unit_box(dimension, is_simplex):
    """Its patches, and the coordinates of their vertices by name."""
    import firedrake as fd

    from wrom_hpc.coefficients.patches import cell_patches
    from wrom_hpc.coefficients.sites import Sites

    if dimension == 2:
        mesh = fd.UnitSquareMesh(5, 4, quadrilateral=not is_simplex)
    else:
        mesh = fd.UnitCubeMesh(3, 2, 2, hexahedral=not is_simplex)
    vertices = Sites(fd.FunctionSpace(mesh, "CG", 1), {})
    patches = cell_patches(vertices, np.arange(mesh.cell_set.size))
    return patches, dict(zip("xyz", vertices.points.T, strict=False))


def narrow_features(random, dimension, is_simplex):
    """Formulas, each with its integral over the unit box."""
    centre, width = random.uniform(0.3, 0.7, dimension).tolist(), 10 ** random.uniform(-6, -2)
    squares = " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz", centre, strict=False))
    across = f"(x + {random.uniform(-0.2, 0.2) * is_simplex} * y - {centre[0]})"
    sides = [
        f"1e12 * ({width} - abs({axis} - {at}))" for axis, at in zip("xyz", centre, strict=False)
    ]
    yield f"exp(-({squares}) / {width}^2)", (np.sqrt(np.pi) * width) ** dimension
    yield f"exp(-({across} / {width})^2)", np.sqrt(np.pi) * width
    yield f"exp(-abs({across}) / {width})", 2 * width
    yield f"max(0, 1 - abs({across}) / {width})", width
    yield f"tanh(4 * {across} / {width}) - tanh(4 * ({across} - {width}) / {width})", 2 * width
    yield f"{across} / abs({across}) - abs({across} - {width}) / ({across} - {width})", 2 * width
    yield f"max(0, min(1, {', '.join(sides)}))", (2 * width) ** dimension


@parallel(1)
def test_no_narrow_feature_escapes():
    from wrom_hpc.coefficients.cubature import Cubature, Integrands, may_hide

    random = np.random.default_rng(0)
    for kind in (2, True), (2, False), (3, True), (3, False):
        patches, values = unit_box(*kind)
        for text, exact in narrow_features(random, *kind):
            formula = Expression(text)
            assert may_hide(formula, values, world())
            cubature = Cubature(patches, Integrands([formula], values), world(), centred=True)
            cubature.refine(1e-3, 2**14)
            found = world().allreduce(cubature.moments(0).sum())
            assert found == pytest.approx(exact, rel=5e-3, abs=0), (kind, text)


@parallel(1)
def test_smooth_formulas_and_steps_on_mesh_lines_need_no_pieces():
    from wrom_hpc.coefficients.cubature import Cubature, Integrands, may_hide

    patches, values = unit_box(2, True)
    assert not may_hide(Expression("293 + x^3 * (y - 2)^2 / 7"), values, world())
    for text in (
        "sin(2 * x) * exp(y)",
        "max(0, min(1, 1e12 * (x - 0.4)))",
        "(y - 0.5) / abs(y - 0.5)",
    ):
        assert not Cubature(patches, Integrands([Expression(text)], values), world(), True).count


@parallel(1)
def test_what_is_not_hidden_is_integrated_well():
    """For random formulas on random segments, Gauss's rule errs by no more than is said."""
    from wrom_hpc.coefficients.roughness import roughness

    random = np.random.default_rng(1)
    outers = "exp(-({})^2)", "tanh({})", "abs({})", "sin({})", "max(0.3, {})", "1 / (0.01 + ({})^2)"

    def drawn(depth):
        if not depth:
            return f"{10 ** random.uniform(0, 2.5)} * (x - {random.random()})"
        parts = [random.choice(outers).format(drawn(depth - 1)) for _ in range(2)]
        return f" {random.choice(['+', '-', '*'])} ".join(parts)

    points, weights = np.polynomial.legendre.leggauss(3)
    fine, smooth = (np.arange(1000)[:, None] + 0.5) / 1000, 0
    for _ in range(40):
        formula, starts = Expression(drawn(random.integers(1, 3))), random.random(50)
        lengths = 10 ** random.uniform(-4, 0, 50)
        found = roughness(formula, {"x": np.array([starts, starts + lengths])}, 0.5)
        values = formula.evaluate({"x": starts + lengths * fine})
        seen = weights @ formula.evaluate({"x": starts + lengths * (1 + points[:, None]) / 2}) / 2
        slack = 1e-3 * np.abs(values).max(axis=0) + 1e-12
        assert (np.abs(seen - values.mean(axis=0)) <= found.hidden + slack).all(), formula.text
        smooth += (found.hidden == 0).sum()
    assert smooth > 200
