"""A few seeds of scripts/trial, and that it can tell a wrong model."""

from dataclasses import replace

from scripts.trials import main as trial
from tests.support import ROOT, launch


def test_some_seeds_have_no_fault():
    """The last has a flux that round-off blurs, though it is small beside what could flow."""
    seeds = "3009", "497", "2302"
    said = launch("-m", "scripts.trials.main", *seeds, "--warm", cwd=ROOT, timeout=280).stdout
    assert "0 refused, 0 fault" in said and 'round-off may change the flux "flux_left"' in said


def test_a_run_on_another_conductivity_is_a_fault(tmp_path, monkeypatch):
    launch_case = trial.launch

    def launch_wrongly(case, folder, warm):
        problem = case.tables["problem"]
        wrong = {**problem["conductivity"], 1: f"1.5 * {problem['conductivity'][1]}"}
        tables = case.tables | {"problem": problem | {"conductivity": wrong}}
        return launch_case(replace(case, tables=tables), folder, warm)

    monkeypatch.setattr(trial, "launch", launch_wrongly)
    outcome, reasons = trial.judge(478, tmp_path)
    assert outcome == "fault" and "the full solves are off" in reasons[0]
