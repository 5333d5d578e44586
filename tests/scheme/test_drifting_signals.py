"""Signals with a `drift`: against exact solutions, and in every place where a model is written or shown."""

import numpy as np
import pytest
from support.plain import centres

from parsat import Convergence, Grid, InputError, Model, Simulation, load, manufacture
from parsat.cli import execute

LINE = Grid(x=(0, 1), cells=10)
(X,) = centres(LINE)


def signal(grid=LINE, start=None, order=1, walls=None, **parts):
    initial = {"rho": 1} | ({} if start is None else {"c": start})
    return Simulation(Model(fields={"c": parts}), grid, initial, order=order, walls=walls)


def check_a_wave(order):
    def error(cells):
        grid = Grid(x=(0, "2 * pi"), y=(0, "2 * pi"), cells=cells, periodic="xy")
        simulation, (x, y) = signal(grid, "sin(x + y)", order, diffusion=0.5, drift=[1, -0.4]), centres(grid)
        simulation.run(1, tolerance=1e-5, quiet=True)
        return abs(simulation.gather("c") - np.exp(-1) * np.sin(x + y - 0.6)).mean()

    assert error(32) < min(error(16) / 3.3, 5e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_a_wave_of_either_sign_is_carried_at_second_order(order):
    check_a_wave(order)


@pytest.mark.mpi
def test_it_is_carried_in_parallel():
    check_a_wave(2)


@pytest.mark.parametrize(("order", "error"), [(1, 0.06), (2, 0.006)])
def test_it_is_carried_with_no_diffusion(order, error):
    grid = Grid(x=(0, 1), cells=64, periodic="x")
    simulation = signal(grid, "sin(2 * pi * x)", order, drift=-1)
    simulation.run(0.25, quiet=True)
    assert abs(simulation.gather("c") - np.cos(2 * np.pi * centres(grid)[0])).mean() < error


def test_shut_walls_keep_it_in_and_it_piles_up_exactly():
    simulation = signal(start=-2, diffusion=0.5, drift=2)
    simulation.steady_state(quiet=True)
    np.testing.assert_allclose(simulation.gather("c"), -2 * np.exp(4 * X) / np.exp(4 * X).mean(), rtol=1e-5)


@pytest.mark.parametrize("drift", [-30, 0.5, 4])
def test_an_instant_one_between_walls_of_fixed_value_is_exact(drift):
    walls = {"x_min": {"value": {"c": -1}}, "x_max": {"value": {"c": 2}}}
    found = signal(walls=walls, diffusion=1, drift=drift, instant=True).gather("c")
    np.testing.assert_allclose(found, -1 + 3 * np.expm1(drift * X) / np.expm1(drift), atol=1e-8)


def test_an_instant_one_that_floats_has_the_mean_0():
    grid = Grid(x=(0, "2 * pi"), cells=128, periodic="x")
    (x,), found = centres(grid), signal(grid, diffusion=1, drift=1, source="3 + cos(x)", instant=True).gather("c")
    np.testing.assert_allclose(found, (np.cos(x) + np.sin(x)) / 2, atol=5e-4)


def test_an_outflux_lets_a_stream_through():
    walls = {"x_min": {"value": {"c": 3}}, "x_max": {"outflux": {"c": "2 * c"}}}
    simulation = signal(walls=walls, diffusion=0.01, drift=2)
    simulation.run(20, quiet=True)
    np.testing.assert_allclose(simulation.gather("c"), 3, rtol=1e-4)


def test_a_pulse_of_drift_is_not_stepped_over():
    pulsed, plain = (signal(start=1, drift=drift) for drift in ("5 < t < 5.1", 1))
    pulsed.run(10, quiet=True)
    plain.run(0.1, quiet=True)
    np.testing.assert_allclose(pulsed.gather("c"), plain.gather("c"), atol=0.03)


def test_a_manufactured_solution_converges():
    fields = {"c": {"diffusion": "1 + rho", "drift": "rho * cos(x) + c", "source": "rho - c"}}
    exact, box = {"rho": "2 + sin(x - t)", "c": "cos(x + t)"}, {"x": (0, 2 * np.pi), "periodic": "x"}
    model = manufacture(Model(diffusion=1, potential="-c", fields=fields), Grid(**box, cells=8), exact)
    table = Convergence(exact)
    for cells in (32, 64):
        simulation = Simulation(model, Grid(**box, cells=cells), exact, time_order=2)
        simulation.run(0.5, 0.5 / cells, quiet=True)
        table.measure(simulation)
    assert table.orders["L1"][0] > 1.9


@pytest.mark.parametrize(("drift", "words"), [([1, 2], "drift"), ("y", "uses y"), ("speed", "speed")])
def test_a_wrong_drift_is_refused(drift, words):
    with pytest.raises(InputError, match=words):
        signal(diffusion=1, drift=drift)


CASE = """
[model]
fields = { c = { diffusion = 0.5, drift = "speed" } }
parameters = { speed = 2 }
[grid]
x = [0, 1]
cells = 10
[initial]
rho = 1
c = 1
[run]
until = 20
output = "stream"
"""


def test_a_case_file_has_it_and_check_prints_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stream.toml").write_text(CASE)
    assert execute(["check", "stream.toml"]) == 0
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "d c/dt" in line]
    assert "speed" in line
    assert execute(["run", "stream.toml"]) == 0
    np.testing.assert_allclose(load("stream")[-1]["c"], np.exp(4 * X) / np.exp(4 * X).mean(), rtol=1e-4)
