import pytest

from wrom_hpc.cli.init import EXAMPLES
from wrom_hpc.cli.main import main
from wrom_hpc.study import load_study


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_a_whole_study(name, tmp_path, capsys):
    folder = tmp_path / "new folder" / name
    assert main(["init", name, "-o", str(folder)]) == 0
    study = load_study(folder / "study.toml")
    assert all(path.parent == folder for path in study.input_files().values())
    assert f"wrom run '{folder}/study.toml'" in capsys.readouterr().out


def test_the_default_is_the_thermal_block_here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0
    assert load_study("study.toml").problem.kind == "thermal-block"


def test_nothing_is_overwritten_or_half_written(tmp_path, capsys):
    (tmp_path / "study.toml").write_text("mine")
    assert main(["init", "heat-sink", "-o", str(tmp_path)]) == 2
    assert main(["init", "-o", str(tmp_path / "study.toml" / "inside")]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert "study.toml exists" in capsys.readouterr().err


def test_an_unknown_example_lists_the_known_ones(tmp_path, capsys):
    assert main(["init", "heatsink", "-o", str(tmp_path)]) == 2
    message = capsys.readouterr().err
    assert all(name in message for name in EXAMPLES) and 'did you mean "heat-sink"' in message
