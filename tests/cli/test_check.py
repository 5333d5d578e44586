"""`parsat check` says what holds and why not, refuses what `run` would, and takes no step."""

import re

import numpy as np
import pytest
from PIL import Image

from parsat import InputError
from parsat.cli import check
from parsat.plot import inputs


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


@pytest.fixture
def files(tmp_path):
    dish = np.full((4, 6), 255, np.uint8)
    dish[3, 5] = 0  # At the bottom right.
    Image.fromarray(dish).save(tmp_path / "dish.png")
    (tmp_path / "cells.csv").write_text(" ,Area,XM,YM\n1,7,0.5,0.5\n2,8,2.5,1.5\n")
    (tmp_path / "W.csv").write_text("r,W\n0,-1\n1,0\n")
    np.save(tmp_path / "food.npy", np.arange(24.0).reshape(4, 6))
    (tmp_path / "a.toml").write_text(
        "[model]\ninteraction = 'W.csv'\npotential = 'food.npy'\ndata = {cells = 'cells.csv:width=0'}\n"
        "[grid]\nx = [0, 6]\ny = [0, 4]\ncells = [6, 4]\nmask = 'dish.png'\n"
        "[initial]\nrho = 'cells'\n[run]\nuntil = 1\n"
    )


@pytest.mark.usefixtures("files")
def test_each_file_gets_a_line_even_if_its_data_are_refused(command, capsys):
    lines = command("check", "a.toml").partition("Data")[2].partition("Method")[0].splitlines()
    assert [line.strip() for line in lines] == [
        "food.npy gives potential.rho: 6 x 4 values on cells, row 0 at the lowest y",
        "dish.png gives mask: a picture of 6 x 4 pixels, divided by 255, top row at the highest y",
        "cells.csv:width=0 gives data.cells: 2 positions of width 0, y counts downwards (x = XM, y = YM, without Area)",
        "W.csv gives interaction: a kernel of 2 values for r from 0 to 1 (column W)",
    ]
    with pytest.raises(InputError, match="cannot be negative"):
        command("check", "a.toml", "--set", "rho=-cells")
    assert "2 positions" in capsys.readouterr().out
    assert "cells.csv:width=0 gives data.cells, which nothing uses" in command("check", "a.toml", "--set", "rho=0.1")


@pytest.mark.usefixtures("files")
def test_the_picture_shows_the_start_the_data_and_the_mask(command, monkeypatch, tmp_path):
    figures, save = [], inputs.save
    monkeypatch.setattr(inputs, "save", lambda figure, path: (figures.append(figure), save(figure, path))[1])
    assert "a-check.png" in command("check", "--plot", "a.toml")
    assert Image.open(tmp_path / "a-check.png").width > 500
    panels = {ax.get_title().splitlines()[0]: ax for ax in figures[0].axes}
    shown = {title: ax.images[0].get_array() for title, ax in panels.items()}
    assert np.argwhere(shown["initial ρ"].filled(0)).tolist() == [[2, 2], [3, 0]]
    assert np.argwhere(shown["mask"] == 0).tolist() == [[0, 5]]
    assert (shown["potential.rho"] == np.load("food.npy")).all()
    assert panels["mask"].lines[0].get_xydata().tolist() == [[0.5, 3.5], [2.5, 2.5]]
    with pytest.raises(InputError, match="which the case reads"):
        command("check", "a.toml", "--output", "dish.png")


@pytest.mark.usefixtures("files")
def test_a_file_that_only_its_own_grid_explains_is_tried_on_that_grid(command, monkeypatch):
    monkeypatch.setattr(check, "MOST_CELLS", 10)
    np.save("frames.npy", np.ones((3, 4, 6)))
    changes = ["mask=none", "potential=none", "data.cells=frames.npy:frame=2"]
    assert "frame 2 of 3" in command("check", "a.toml", *(f"--set={change}" for change in changes))
