"""Abaqus input files, after its manual."""

import re
import tracemalloc

import numpy as np
import pytest

from scripts.trials.writers import write_mesh
from tests.meshfiles.decks import TIE, assembly, lines, rectangle, two_plates
from tests.meshfiles.measuring import drawn, groups, outline, read_cells, sizes
from tests.studies import random_body
from wrom_hpc.errors import InputError
from wrom_hpc.meshfiles.contents import MeshSource
from wrom_hpc.meshfiles.formats import companions
from wrom_hpc.meshfiles.geometry import measures

# Three unit squares in a row. The nodes 1 to 4 are at the bottom, and 5 to 8 at the top.
STRIP = rectangle(3, 1, 3.0)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "job.inp").write_bytes(text.encode(encoding))
        return read_cells(tmp_path / "job.inp")

    return read


def areas(mesh):
    return {k: measures(mesh.points, v, mesh.shape).sum() for k, v in groups(mesh)[0].items()}


def middles(mesh):
    """Those of the facets of each group."""
    return {
        name: sorted(map(tuple, mesh.points[rows].mean(axis=1).round(9).tolist()))
        for name, rows in groups(mesh)[1].items()
    }


def others(mesh):
    return {each.keys[1]: each.kind for each in mesh.legend.others}


ASSEMBLY = """*Heading
** Two instances of one part, as Abaqus/CAE writes them.
*Part, name=Tile
*Include, input=nodes.inp
*Element, type=DC2D4
1, 1, 2,
   3, 3
*Element, type=DC2D3
2, 1, 3, 4
*Elset, elset=Clay, generate
1, 2, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Near, part=Tile
*End Instance
*Instance, name=Far, part=Tile
5., 0., 0.
5., 0., 0., 5., 0., 1., 90.
*End Instance
*Nset, nset=Foot, instance=Near
1, 2
*Elset, elset=_Hot_S2, internal, instance=Far
2,
*Surface, type=ELEMENT, name=Hot
_HOT_s2, S2
*Surface, name=Skin
Near.Clay
*End Assembly
*Step
*Node Print
NT
*End Step
"""


def test_an_assembly_with_an_include_and_a_collapsed_cell(tmp_path):
    (path := tmp_path / "job.inp").write_bytes(ASSEMBLY.replace("\n", "\r\n").encode())
    with pytest.raises(InputError, match=r'"nodes.inp", which it includes, is missing'):
        read_cells(path)
    (tmp_path / "nodes.inp").write_text("*Node\n1, 0., 0.\n2, 2.D0, 0.\n3, 2., 1., 0.\n4, 0., 1.\n")
    mesh = read_cells(path)
    assert sizes(mesh) == pytest.approx(
        {"Clay": 4, "Near": 2, "Far": 2, "Foot": 2, "Hot": 2, "Skin": 6}
        | {"Near.Clay": 2, "Far.Clay": 2}
    )
    assert mesh.points[groups(mesh)[1]["Hot"][0]].mean(axis=0) == pytest.approx([4, 1])
    assert companions(MeshSource(path)) == [tmp_path / "nodes.inp"]


def test_a_bare_name_is_the_assembly_s_and_else_that_of_all_instances(read):
    own = "*Nset, nset=Set-1, generate\n1, 8\n*Elset, elset=Set-1\n1, 2, 3\n"
    own += "*Surface, name=Side\nEAST, S2\n*Surface, name=End\nEAST, S2\n*Elset, elset=Core\n2\n"
    rest = "*Nset, nset=Set-1, instance=P\n1, 5\n*Elset, elset=Set-1, instance=Q\n1\n"
    rest += "*Nset, nset=Side\nP.1, Assembly.P.2\n"
    mesh = read(assembly({"p": STRIP + own}, [("P", "p", ""), ("Q", "p", "0, 5\n")], rest))
    assert areas(mesh) == pytest.approx(
        {"Set-1": 1, "P.Set-1": 3, "Q.Set-1": 3, "P": 3, "Q": 3}
        | {"Core": 2, "P.Core": 1, "Q.Core": 1}
    )
    found = middles(mesh)
    assert found["Set-1"] == [(0, 0.5)] and len(found["P.Set-1"]) == len(found["Q.Set-1"]) == 8
    assert found["Side"] == [(0.5, 0)] and found["Q.Side"] == [(3, 5.5)]
    assert found["End"] == [(3, 0.5), (3, 5.5)]
    single = read(assembly({"p": STRIP + own}, [("P", "p", "")]))
    assert "P.Core" not in areas(single)
    assert any({"Core", "P.Core"} < set(single.legend.keys(2, tag)) for tag in single.cell_groups)


def respelled(text, random):
    """The same deck with other blanks, case, comments, continuations and spellings of numbers."""
    result = []
    for line in text.splitlines():
        fields = [each.strip() for each in line.split(",")]
        if line.startswith("*"):
            is_node, fields[0] = (
                fields[0] == "*Node",
                random.choice([str.upper, str.lower])(fields[0]),
            )
            separators = [",", " , ", ",\n ", ",\n** between\n"]
            fields = [each.replace("=", random.choice(["=", " = "])) for each in fields]
        else:
            separators = [",", ",\t", " ,  "] + [",\n"] * (len(fields) > 2 and not is_node)
            if is_node:
                fields[1:] = [
                    random.choice(["", "0", "0."])
                    if float(each) == 0
                    else random.choice([each, f"{float(each):.17e}".replace("e", "D")])
                    for each in fields[1:]
                ]
                fields += ["0.", "0.", "1."] * (random.random() < 0.1)  # a normal
        joined = fields[0] + "".join(random.choice(separators) + each for each in fields[1:])
        result.append(joined + random.choice(["", "", " ", ",", "\n** a note, *Node", "\n"]))
    return ("\n".join(result) + "\n").replace("\n", random.choice(["\n", "\r\n"]))


@pytest.mark.parametrize("seed", range(6))
def test_no_spelling_changes_the_mesh(read, tmp_path, seed):
    write_mesh(path := tmp_path / "a.inp", drawn(random_body(seed, 2 + seed % 2, 20, "mixed")))
    text = respelled(path.read_text(), np.random.default_rng(seed))
    assert outline(read(text)) == outline(read_cells(path))


def test_blank_fields_are_zero_and_the_last_definition_of_a_node_holds(read):
    text = "*Node\n1\n2, 9., 9.\n3, , 1.\n4, 3., 1., 0.\n2, 3.\n*Element, type=CPS3, elset=all\n"
    text += "1, 1, 2, 4\n2, 1, 4, 3\n"
    assert areas(read(text)) == pytest.approx({"all": 3})
    mesh = read(assembly({"p": text}, [("P", "p", ", 2.\n, , , , , 1., 90.\n")]))
    assert mesh.points.min(axis=0) == pytest.approx([-3, 0])
    assert mesh.points.max(axis=0) == pytest.approx([-2, 3])


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("utf-8", ["clay, wet", "clay, dry", "a=b"]),
        ("utf-8", ["Maße", "Masse", "v1.5"]),
        ("gbk", ["钢", "铜", "铝板"]),
        ("gbk", ["丄", "乤", "乁"]),  # whose second bytes are ASCII, two of them a and A
        ("cp1252", ["Träger", "Trüger", "Größe"]),
    ],
)
def test_names_stay_apart_and_can_be_referred_to(read, encoding, names):
    text = STRIP
    for number, name in enumerate(names, 1):
        text += f'*Elset, elset="{name}"\n{number},\n*Surface, name=s{number}\n"{name}", S1\n'
    mesh = read(text, encoding)
    assert areas(mesh) == pytest.approx(dict.fromkeys(names, 1))
    assert middles(mesh) == {f"s{n}": [(n - 0.5, 0)] for n in (1, 2, 3)}


def test_dots_in_the_names_of_sets_and_of_instances(read):
    part = STRIP + "*Elset, elset=t_0.5\n2\n*Surface, name=own\nt_0.5, S3\n"
    rest = '*Surface, name=far\nv1.2.t_0.5, S1\nv1.2.3, S2\n"v1.2".WEST, S4\n'
    found = middles(read(assembly({"p": part}, [('"v1.2"', "p", "")], rest)))
    assert found == {"own": [(1.5, 1)], "far": [(0, 0.5), (1.5, 0), (3, 0.5)]}


def test_ranges_cost_only_what_exists_and_options_may_be_short(read):
    sets = "*Elset, elset=odd, gen\n1, 999999999, 2\n*Nset, nset=top,\n generate\n5, 900000000,\n"
    tracemalloc.start()
    mesh = read(sets + STRIP)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert areas(mesh) == pytest.approx({"odd": 2}) and peak < 50e6
    assert middles(mesh) == {"top": [(0.5, 1), (1.5, 1), (2.5, 1)]}


def test_includes_from_the_job_s_folder_from_their_own_and_as_data(read, tmp_path):
    nodes, elements = (each.partition("\n")[2] for each in STRIP.split("*")[1:3])
    (folder := tmp_path / "Mesh, v2").mkdir()
    (folder / "all.inp").write_text(
        '*Node, input="Mesh, v2/nodes.txt"\n*Element, type=CPS4, elset=body\n*Incl,\ninp=cells.txt'
    )
    (folder / "nodes.txt").write_text(nodes)
    (folder / "cells.txt").write_text(elements.strip())
    for name in "Mesh, v2/all.inp", r"mesh, V2\ALL.inp", r"C:\jobs\Mesh, v2\all.inp":
        mesh = read(f'*Heading\n*INCLUDE,\n** which\n INPUT="{name}"\n*Step\n')
        assert areas(mesh) == pytest.approx({"body": 3})
    assert len(companions(MeshSource(tmp_path / "job.inp"))) == 3
    with pytest.raises(InputError, match="includes itself"):
        read("*Heading\n*Include, input=job.inp\n")


def test_parameters_are_worked_out(read):
    head = "*Parameter\n# sizes\nw = 1.5\nh = sqrt(w**2 + 4) / 5; n = 8 / 2\nkind = 'CPS4'\n"
    head += "unused = open('x')\nhalf = 1/2\n"
    body = (
        "*Node\n1,0,0\n2,<w>,0\n3,<w>,<h>\n<n>,0,<h>\n*Element,type=<kind>,elset=e\n1,1,2,3,<n>\n"
    )
    assert areas(read(head + body + "*Conductivity\n<k>\n")) == pytest.approx({"e": 0.75})
    for name in "half", "unknown":
        with pytest.raises(InputError, match=f'parameter "{name}"'):
            read(head + body.replace("<h>", f"<{name}>"))


def test_surfaces_that_are_combined_free_or_of_no_use(read):
    mesh = read(
        STRIP
        + "*Surface, name=both, combine=INTERSECTION\nall, floor\n"
        + "*Surface, name=all\n,\n*Surface, name=floor\n1, S1\n2, S1\n2, S2\n"
        + "*Surface, name=rest, combine=DIFFERENCE\nfloor, all\n"
        + "*Surface, name=end\nEAST, S2\n*Surface, name=sum, combine=UNION\nboth, end,\nboth\n"
        + "*Surface, name=n1, type=NODE\n1, 1.\n*Surface, name=n5, type=NODE\n5\n"
        + "*Surface, name=n, combine=UNION\nn1, n5\n"
        + "*Surface, name=die, type=SEGMENTS\nSTART, 0., 2.\nLINE, 3., 2.\n"
    )
    found = middles(mesh)
    assert len(found["all"]) == 8 and found["rest"] == [(2, 0.5)] and found["n"] == [(0, 0.5)]
    assert found["both"] == [(0.5, 0), (1.5, 0)] and found["sum"] == [*found["both"], (3, 0.5)]
    assert others(mesh) == dict.fromkeys(["n1", "n5"], "a group of points") | {
        "die": 'a surface of the type "SEGMENTS"'
    }


@pytest.mark.parametrize(
    ("kind", "nodes"), [("T2D3", "2, 5, 3"), ("B32", "2, 5, 3, 1"), ("T3D3", "2, 3, 5")]
)
def test_lines_of_three_nodes_with_the_middle_second_or_last(read, kind, nodes):
    text = "*Node\n" + lines(zip(range(1, 7), [0, 2, 0, 1, 1, 0], [0, 0, 2, 0, 1, 1], strict=True))
    text += f"*Element, type=DC2D6\n1, 1, 2, 3, 4, 5, 6\n*Element, type={kind}, elset=slope\n"
    assert sizes(read(f"{text}2, {nodes}\n")) == pytest.approx({"slope": np.sqrt(8)})


def test_a_rigid_tool_is_left_out_and_a_loose_truss_is_doubted(read):
    text = STRIP + "*Node\n20, 0, 3\n21, 3, 3\n*Element, type=R2D2, elset=skin\n10, 1, 2\n"
    text += "*Element, type={}, elset=tool\n11, 20, 21\n*Surface, name=face\ntool, SPOS\n"
    mesh = read(text.format("R2D2"))
    assert middles(mesh) == {"skin": [(0.5, 0)]} and not mesh.legend.doubts
    assert others(mesh) == dict.fromkeys(["tool", "face"], "a group of rigid elements")
    (doubt,) = read(text.format("DC1D2")).legend.doubts
    assert "DC1D2 are no sides of cells" in doubt


def test_an_assembly_that_is_cut_anywhere_is_refused(read):
    text = two_plates(TIE, (1, 1)).replace("\n", "\n** Generated by: Abaqus/CAE 2024\n", 1)
    for cut in range(text.index("*Node"), len(text) - 1, 3):
        with pytest.raises(InputError, match="truncated"):
            read(text[:cut])
    flat = STRIP[: STRIP.index("*Elset")]
    for cut in range(len(flat) - 14, flat.index("*Element"), -1):
        if "\n" not in flat[cut - 1]:  # at a line's end, what is left is a sound file
            with pytest.raises(InputError, match="truncated"):
                read(flat[:cut])
    (doubt,) = read(rectangle(10, 10).partition("\n51, 56")[0] + "\n").legend.doubts
    assert "55 of its nodes are in no element" in doubt


@pytest.mark.parametrize(
    ("addition", "words"),
    [
        ("*Element, type=CPS3\n3, 1, 2, 5\n", "element 3 twice"),
        ("*Element, type=CPS3\n4, 1, 2, 5, 6\n", "element 4 does not have the 3 nodes"),
        ("*Element, type=COH2D4\n4, 1, 2, 5, 6\n", 'type "COH2D4"'),
        ("*Element\n4, 1, 2, 5\n", "lacks the option TYPE"),
        ("*Node\n9, one, 2\n", '"one" where a number belongs'),
        ("*Ngen\n1, 4\n", r"\*Ngen does not list"),
        ("*Surface, name=s\n1, S5\n", "side 5"),
        ("*Surface, name=s, combine=UNION\nt\n", 'surface "t"'),
        ("*Elset, elset=s\nt\n", 'set "t"'),
        ("*Nset, nset=s, instance=I\n1\n", 'instance "I"'),
        ("*Instance, name=I, part=P\n*End Instance\n", 'part "P"'),
        ("*Part, name=P\n*Part, name=Q\n*End Part\n", r'"P" has no \*End Part'),
        ("*ELEMENT_SOLID\n1 1 1 2 3 4\n", "LS-DYNA"),
    ],
)
def test_a_refusal_gives_the_true_cause(read, addition, words):
    with pytest.raises(InputError, match=words) as caught:
        read(STRIP + addition)
    assert not re.search("truncated|damaged|Gmsh", str(caught.value))


def test_a_tie_joins_surfaces_that_are_meshed_alike(read):
    by_nodes = (
        "*Nset, nset=n, instance=B, generate\n1, 13, 4\n*Surface, name=ns, type=NODE\nn, 1.\n"
    )
    for text, shared in (
        (two_plates(TIE), 4),
        (two_plates(TIE, shift="1.0000001, 0."), 4),
        (two_plates(TIE, shift=f"1., {1 / 3}"), 3),  # each surface reaches beyond the other
        (two_plates(by_nodes + "*Tie, name=t\nns, main\n"), 4),
        (two_plates("*Contact Pair, interaction=i, tied\nsecondary, main\n"), 4),
    ):
        mesh = read(text)
        assert len(mesh.points) == 12 + 16 - shared and not mesh.legend.doubts


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (two_plates(TIE, (2, 4)), '*Tie "weld" (whose two surfaces are not meshed alike) is'),
        (two_plates(TIE, shift="1.1, 0."), '*Tie "weld"'),
        (two_plates(TIE).replace("\n9, 1.0, 0.66", "\n9, 1.0, 0.76"), '*Tie "weld"'),
        (two_plates("*Contact Pair, interaction=i\nsecondary, main\n"), '*Contact Pair of "sec'),
        (two_plates("*Equation\n2\nA.3, 11, 1., B.1, 11, -1.\n*MPC\nTIE, A.6, B.5\n"), "*MPC are"),
    ],
    ids=["finer", "gap", "partly", "contact", "equation"],
)
def test_other_constraints_join_nothing_and_are_named(read, text, words):
    mesh = read(text)
    (doubt,) = mesh.legend.doubts
    assert words in doubt and "Gmsh" not in doubt + mesh.legend.joining
    assert len(mesh.points) == len(re.findall(r"^\d+, [\d.]+, [\d.]+$", text, re.M)) - text.count(
        "generate"
    )


def test_many_instances_each_keep_their_groups(read):
    count = 200
    part = rectangle(1, 1) + "*Surface, name=w\nWEST, S4\n*Surface, name=e\nEAST, S2\n"
    instances = [(f"I{k}", "p", f"{k}., 0.\n") for k in range(count)]
    ties = "".join(f"*Tie, name=t{k}\nI{k}.w, I{k - 1}.e\n" for k in range(1, count))
    mesh = read(assembly({"p": part}, instances, ties))
    assert len(mesh.points) == 2 * count + 2 and len(mesh.cell_groups) == count
    found = middles(mesh)
    assert all(found[f"I{k}.e"] == [(k + 1, 0.5)] for k in range(count))


@pytest.mark.parametrize(
    ("system", "middle"),
    [
        ("", (0, 0.5)),
        ("5., 7., 0.\n", (5, 7.5)),
        ("5., 7., 0., 5., 9., 4.\n", (4.5, 7)),  # this axis is projected into the plane
        ("5., 7., 0., 7., 7., 0.\n8., 3., 0.\n", (5, 6.5)),
    ],
)
def test_a_system_places_the_nodes_up_to_the_next(read, system, middle):
    other = (
        "*Node\n11, -3, 0\n12, -2, 0\n13, -3, 1\n*Element, type=DC2D3, elset=b\n11, 11, 12, 13\n"
    )
    mesh = read(f"*System\n{system}{STRIP}*System\n{other}*Surface, name=west\nWEST, S4\n")
    assert middles(mesh) == {"west": [middle]}
    assert measures(mesh.points, mesh.corners, mesh.shape).sum() == pytest.approx(3.5)
    assert mesh.points[groups(mesh)[0]["b"]].sum(axis=(0, 1)).tolist() == [-8, 1]


def test_a_plate_that_is_turned_upright_in_single_precision_is_flat(read):
    mesh = read(assembly({"p": STRIP}, [("A", "p", "0, 0, 0\n0, 0, 0, 1, 0, 0, 89.999999\n")]))
    assert (mesh.legend.plane.normal, mesh.legend.plane.level) == (1, 0)
    assert areas(mesh) == pytest.approx({"A": 3})
    with pytest.raises(InputError, match="surface in 3-D"):
        read(assembly({"p": STRIP}, [("A", "p", "0, 0, 0\n0, 0, 0, 1, 0, 0, 89.9\n")]))


def test_a_file_that_a_crash_filled_with_zeros_is_damaged(read):
    with pytest.raises(InputError, match=r"damaged .*zero bytes"):
        read(STRIP + "*Elset, elset=a\n1\n" + "\0" * 100)
