"""Small Abaqus input files."""

import numpy as np


def lines(rows):
    return "".join(", ".join(map(str, row)) + "\n" for row in rows)


def rectangle(columns, rows, width=1.0, height=1.0):
    """Quadrilaterals, numbered row by row like their nodes. The sets WEST and EAST hold those at
    the ends, whose outer sides are S4 and S2."""
    numbers = 1 + np.arange((rows + 1) * (columns + 1)).reshape(rows + 1, -1)
    nodes = [
        (numbers[j, i], width * i / columns, height * j / rows)
        for j, i in np.ndindex(numbers.shape)
    ]
    corners = numbers[:-1, :-1].reshape(-1, 1) + np.array([0, 1, columns + 2, columns + 1])
    return (
        f"*Node\n{lines(nodes)}*Element, type=DC2D4\n"
        + lines([n, *row] for n, row in enumerate(corners, 1))
        + f"*Elset, elset=WEST, internal, generate\n1, {rows * columns}, {columns}\n"
        + f"*Elset, elset=EAST, internal, generate\n{columns}, {rows * columns}, {columns}\n"
    )


def assembly(parts, instances, rest=""):
    """`parts` by name; `instances` are a name, a part and the lines of a placement."""
    return (
        "*Heading\n"
        + "".join(f"*Part, name={name}\n{text}*End Part\n" for name, text in parts.items())
        + "*Assembly, name=Assembly\n"
        + "".join(f"*Instance, name={n}, part={p}\n{at}*End Instance\n" for n, p, at in instances)
        + f"{rest}*End Assembly\n"
    )


def two_plates(constraint, rows=(3, 3), shift="1., 0.", height=1.0):
    """Two squares side by side, with the surfaces in, out, and main and secondary between them."""
    surfaces = "".join(
        f"*Surface, name={name}\n{line}\n"
        for name, line in {
            "in": "A.WEST, S4",
            "main": "A.EAST, S2",
            "secondary": "B.WEST, S4",
            "out": "B.EAST, S2",
        }.items()
    )
    return assembly(
        {"a": rectangle(2, rows[0]), "b": rectangle(3, rows[1], height=height)},
        [("A", "a", ""), ("B", "b", f"{shift}\n")],
        surfaces + constraint,
    )


TIE = "*Tie, name=weld, adjust=yes\nsecondary, main\n"
