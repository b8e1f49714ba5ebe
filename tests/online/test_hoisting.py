"""Hoisted nodes give what the whole graph gives, and spare its work."""

import numpy as np

from wrom_hpc.online.quadrature.graph import OPERATIONS, Graph
from wrom_hpc.online.quadrature.hoisting import Hoisted


def both(graph, roots, random, origin=0.0):
    places = {name: origin + random.uniform(1, 2, (1, 7)) for name in "xy"}
    values = {name: random.uniform(1, 2, 5) for name in "abc"}
    leaves = {name: each[:, None] for name, each in values.items()}
    leaves["u"] = random.uniform(1, 2, (5, 7))
    hoisted = Hoisted(graph, roots, places, "abc").at(values, lambda f, table: f.T @ table)
    return leaves | places, leaves | hoisted


def test_random_graphs_keep_their_values():
    for seed in range(300):
        random, graph = np.random.default_rng(seed), Graph()
        nodes = [graph.add("leaf", name) for name in "xyabcu"] + [graph.add("number", 0.5)]
        for _ in range(14):
            operation = random.choice(["add"] * 4 + ["multiply"] * 3 + ["divide", "sqrt"])
            operands = random.choice(nodes, 1 if operation == "sqrt" else 2).tolist()
            nodes.append(graph.add(str(operation), *operands))
        plain, hoisted = (
            graph.evaluate(nodes[-3:], each) for each in both(graph, nodes[-3:], random)
        )
        for one, other in zip(plain, hoisted, strict=True):
            np.testing.assert_allclose(*np.broadcast_arrays(one, other), rtol=1e-13)


def test_a_sum_of_modes_takes_one_product_and_a_shift_keeps_its_digits():
    calls = []
    graph = Graph({n: lambda *a, n=n: calls.append(n) or OPERATIONS[n](*a) for n in OPERATIONS})
    x, y, a, b, c = (graph.add("leaf", name) for name in "xyabc")
    shifted = graph.add("add", x, graph.add("number", -1e12))
    terms = [
        graph.add("multiply", graph.add("multiply", factor, graph.add(wave, y)), shifted)
        for factor, wave in ((a, "cos"), (b, "sin"), (c, "tanh"))
    ]
    root = graph.add("exp", graph.add("add", graph.add("add", *terms[:2]), terms[2]))
    plain, hoisted = both(graph, [root], np.random.default_rng(0), origin=1e12)
    expected = graph.evaluate([root], plain)
    calls.clear()
    np.testing.assert_allclose(graph.evaluate([root], hoisted), expected, rtol=1e-13)
    assert calls == ["exp"]
