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
    assert len(blocks) == 6
    for block in blocks:
        exec(block, names)


# The rate of each row's first species, for u and v as functions of x on a period, with D = 0.3.
X = (np.arange(512) + 0.5) * 2 * np.pi / 512
U, V, WAVES = 0.3 + 0.1 * np.cos(X), 0.2 + 0.1 * np.sin(X), np.arange(257)


def filtered(field, factors):
    return np.fft.irfft(np.fft.rfft(field) * factors)


def d(field, times=1):
    return filtered(field, (1j * WAVES) ** times * (WAVES < 20))


def blurred(field):
    return filtered(field, np.exp(-((0.2 * WAVES) ** 2) / 2))


RATES = [
    0.3 * d(U, 2),
    0.3 * d(U, 2),
    d(U**3, 2),
    d(U, 2) + U + X * d(U),
    0.3 * d(U, 2) - d((1 + np.sin(X)) * U),
    0.3 * d(U, 2) + U * (1 - U),
    0.3 * d(U, 2) + U * (1 - blurred(U)),
    d(U * (1 - U) * d(0.3 * U - blurred(U))),
    d(U * (1 - U) * d(1 - 2 * U - 0.3 * d(U, 2))),
    d(U * (U + V), 2),
    d(U, 2) - d(U * d(filtered(U, 1 / (1 + WAVES**2)))),
    0.3 * d(U, 2) - d(U * (1 - U) * d(V)),
    d(U, 2) - d(U * d(blurred(U * (1 - U)))),
    0.3 * d(U, 2) - d(U * d(V)),
    0.3 * d(U, 2) - d(U * (1 - U - V)),
    d(U, 2) + d(U * d(filtered(U - V, 1 / (0.3 * np.maximum(WAVES, 1) ** 2)))),
]
ROWS = re.findall(r"^\|.*_t .*\| `(.*)` \|(.*)\|$", PAGE, re.MULTILINE)


@pytest.mark.parametrize(("row", "rate"), list(zip(ROWS, RATES, strict=True)), ids=range(len(RATES)))
def test_a_model_in_the_first_table_has_its_equation_and_its_guarantees(row, rate):
    model = eval(f"Model({row[0]}, parameters={{'D': 0.3}})", {"Model": Model, "K": "gaussian(0.2)"})
    start = {name: U if name == "u" else V for name in model.initial_data(0)}
    simulation = Simulation(model, Grid(x=(0, 2 * np.pi), cells=512, periodic="x"), start)
    claimed = dict(zip(("", "ceiling", "mass", "energy"), simulation.guarantees().values(), strict=True))
    assert {name for name, caveat in claimed.items() if name and not caveat} == set(re.findall(r"\w+", row[1]))
    simulation.step(1e-6)
    np.testing.assert_allclose((simulation.gather("u") - U)[9:-9] / 1e-6, rate[9:-9], atol=0.03 * np.abs(rate).max())


def test_a_thin_film_with_cubic_mobility_levels_at_its_linear_rate():
    assert '`gradient=1, mobility="rho^n"`' in PAGE
    model = Model(gradient=1, mobility="rho^n", parameters={"n": 3})
    film = Simulation(model, Grid(x=(0, "pi"), cells=64), "0.5 + 1e-4 * cos(2 * x)")
    film.step(0.5)
    amplitude = 2 * np.mean(film.gather()[0] * np.cos(2 * known.centres(film)[0]))
    assert amplitude == pytest.approx(1e-4 / (1 + 0.5 * 0.5**3 * 2**4), rel=2e-3)
