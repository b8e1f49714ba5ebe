import io

import numpy as np

from wrom_hpc.cli.main import main


def test_printed_nodes_come_back_through_the_rule_file(tmp_path, capsys):
    assert main(["nodes"]) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    assert printed.out.startswith("y1,y2,y3,y4,y5,y6,y7,y8,y9,weight\n")
    table = np.loadtxt(io.StringIO(printed.out), delimiter=",", skiprows=1)
    assert table.shape == (181, 10)
    np.testing.assert_allclose(table[:, -1] @ (table[:, :-1] - 2) ** 2, 1 / 21)

    path = tmp_path / "my nodes.csv"
    path.write_text(printed.out)
    assert main(["nodes", "--set", "training.rule=file", "--set", f"training.file={path}"]) == 0
    again = np.loadtxt(io.StringIO(capsys.readouterr().out), delimiter=",", skiprows=1)
    np.testing.assert_allclose(again, table, rtol=1e-12)


def test_warnings_and_errors_stay_out_of_the_table(capsys):
    assert main(["nodes", "--set", "training.rule=gauss-legendre"]) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith("wrom: warning: ")
    assert len(printed.out.splitlines()) == 182

    assert main(["nodes", "--set", "problem.blocks=[6,6]", "--set", "training.points=3"]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("wrom: built-in study: training.points: 3 for each of 36")
