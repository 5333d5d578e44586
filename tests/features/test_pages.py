"""The code of docs/models.md runs, and the models in its tables are what it calls them."""

import re

import numpy as np
import pytest
from support.known import known
from support.launch import ROOT

from parsat import Grid, Model, Simulation

PAGE = (ROOT / "docs/models.md").read_text(encoding="utf-8")


def test_the_page_runs_from_top_to_bottom(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), {}
    assert len(blocks) == 5
    for block in blocks:
        exec(block, names)


def test_a_thin_film_with_cubic_mobility_levels_at_its_linear_rate():
    assert '`gradient=1, mobility="rho^n"`' in PAGE
    model = Model(gradient=1, mobility="rho^n", parameters={"n": 3})
    film = Simulation(model, Grid(x=(0, "pi"), cells=64), "0.5 + 1e-4 * cos(2 * x)")
    film.step(0.5)
    amplitude = 2 * np.mean(film.gather()[0] * np.cos(2 * known.centres(film)[0]))
    assert amplitude == pytest.approx(1e-4 / (1 + 0.5 * 0.5**3 * 2**4), rel=2e-3)
