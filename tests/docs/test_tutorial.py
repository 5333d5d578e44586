"""The tutorial runs from top to bottom, prints what it shows, and its model does what it says."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support.pages import FENCE, blocks, read

import parsat
from parsat.case import read_case
from parsat.cli import execute

PAGE = "docs/tutorial.md"


def command(line):
    words = shlex.split(line)
    if words[0] == "mpiexec":  # One rank takes about the same steps.
        return words[4:]
    return words[1:] + ["--frames", "3"] * (words[1] == "movie")


def test_the_page_runs_from_top_to_bottom(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    printed = []
    for language, text in FENCE.findall(read(PAGE))[1:]:  # The first block is the energy.
        if language == "toml":
            Path("sorting.toml").write_text(text, encoding="utf-8")
        elif language == "sh":
            assert [execute(command(line)) for line in text.splitlines()] == [0] * text.count("\n")
        elif language == "python":
            exec(text, {})
        else:
            assert [line for line in text.splitlines() if line not in [*printed, "..."]] == []
        printed = capfd.readouterr().out.splitlines()
    with Image.open("sorting/movie.gif") as gif:
        assert gif.n_frames == 3
    assert Path("both.png").exists()

    run = parsat.load("sorting")
    assert parsat.load("fine").status == "finished"
    sticky, loose = np.asarray(run[-1])
    r = np.hypot(*np.meshgrid(*run.coordinates.values()))
    assert (sticky > loose)[r < 0.3].all()
    assert (sticky <= loose)[(r > 0.6) & (r < 1)].all()
    assert np.asarray(parsat.load("soft")[-1]).sum(axis=0)[r < 0.3].min() > 0.99


def test_the_case_has_the_energy_on_paper(tmp_path):
    (tmp_path / "sorting.toml").write_text(blocks(PAGE, "toml")[0], encoding="utf-8")
    simulation = read_case(tmp_path / "sorting.toml", ["cells=12"]).simulation()
    rho, volume = simulation.gather().reshape(2, -1), simulation.grid.cell_volume
    x, y = (values.ravel() for values in np.meshgrid(*(axis.centres for axis in simulation.grid.axes)))
    cone = np.maximum(1.5 - np.hypot(x[:, None] - x, y[:, None] - y), 0)
    adhesion = -np.sum(np.array([[10, 4], [4, 4]]) * (rho @ cone @ rho.T)) * volume**2 / 2
    assert simulation.energy() == pytest.approx(np.sum(5 * rho.sum(axis=0) ** 2 / 2) * volume + adhesion, rel=1e-12)


def test_the_closing_suggestions_fit_the_case(tmp_path):
    term, *model, mask, z = re.findall(
        r"^\|[^|]*\| `(.*?)`", read(PAGE).partition("## Your own model")[2], re.MULTILINE
    )
    text = blocks(PAGE, "toml")[0].replace('sigma^2 / 2"', f'sigma^2 / 2 + {term}"').replace("k = 5", "k = 5\nD = 0.1")
    text = text.replace("[model]", "\n".join(["[model]", *model])).replace("[grid]", f"[grid]\n{mask}\n{z}")
    (tmp_path / "more.toml").write_text(text, encoding="utf-8")
    simulation = read_case(tmp_path / "more.toml", ["cells=8"]).simulation()
    before = simulation.mass()
    simulation.step(0.1)
    assert simulation.mass()[0] == pytest.approx(before[0])
    assert simulation.mass()[1] > before[1]
    assert simulation.gather()[0].sum(axis=(0, 1)) @ simulation.grid.axes[0].centres > 0
