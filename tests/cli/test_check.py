"""`parsat check` says what holds and why not, refuses what `run` would, and takes no step."""

import re

import numpy as np
import pytest

from parsat import InputError
from parsat.cli import check


@pytest.fixture
def report(command):
    command("example", "porous-medium")
    return lambda *changes: command("check", "porous-medium.toml", *(f"--set={change}" for change in changes))


def test_the_report_states_the_equation_the_bound_and_the_plan(report, tmp_path):
    text = report("saturation=2 - sigma")
    facts = [
        "d rho/dt = div(psi rho grad xi[rho])",
        "sigma <= 2",
        "256 cells on [-6, 6]",
        "from t = 1 to 2",
        "21 frames",
    ]
    facts.append("rho = max(1 - x^2/12, 0)")
    assert [fact for fact in facts if fact not in text] == []
    assert " no " not in text.partition("Guarantees")[2]
    assert [path.name for path in tmp_path.iterdir()] == ["porous-medium.toml"]


def test_a_missing_guarantee_is_given_once_with_its_reason(report):
    text = report("potential=x * t")
    assert re.search(r"no +.*energy.*depends on time", text)
    assert text.count("depends on time") == 1


def test_bad_data_are_refused_after_the_equation_is_shown(report, capsys):
    with pytest.raises(InputError, match="above the bound"):
        report("saturation=0.5 - sigma")
    assert "psi = 0.5 - sigma" in capsys.readouterr().out
    with pytest.raises(InputError, match="before the simulation's time"):
        report("until=0.5")


def test_a_large_case_is_tried_on_a_coarser_grid_unless_its_data_are_arrays(report, monkeypatch):
    monkeypatch.setattr(check, "MOST_CELLS", 100)
    assert "tried on 64 cells" in report()
    np.save("data.npy", np.ones(256))
    assert "tried on" not in report("rho=data.npy")
    assert "tried on" not in report("mask=data.npy")
