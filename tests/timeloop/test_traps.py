"""Each trap gets one warning that names its cure, and a sound model gets none."""

from pathlib import Path

import numpy as np
import pytest

import parsat
from parsat import Grid, Model, Simulation
from parsat.case import read_case
from parsat.cli import execute
from parsat.timeloop import traps


def found(terms, dimension=1, periodic=True, initial=1, walls=None, unit=1):
    axes = "xyz"[:dimension]
    grid = Grid(**dict.fromkeys(axes, (0, unit)), cells=(32, 24, 8)[:dimension], periodic=axes * periodic)
    return traps.warnings(Simulation(Model(**terms), grid, initial, walls=walls), grid)


@pytest.mark.parametrize("potential", ["-x", "1e-20 * x^2", "mod(x, 1)", "x * (t > 1)", "x + noise(1)", lambda x: -x])
def test_a_potential_that_jumps_at_the_seam(potential):
    (text,) = found({"potential": potential})
    assert "drift" in text
    assert found({"potential": potential}, periodic=False) == []


@pytest.mark.parametrize("potential", ["sin(64 * pi * x)", "(x - 0.5)^2", "noise(1)", "exp(-200 * (x - 0.3)^2)", 3])
def test_a_periodic_potential_is_sound(potential):
    assert found({"potential": potential}) == []


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kernel", ["newtonian()", "r^2 / 2", "gaussian(0.3)", "tophat(0.9)", "-cone(0.6)", "x"])
def test_a_kernel_that_the_period_cuts(kernel, dimension):
    (text,) = found({"interaction": kernel}, dimension)
    assert "nearest image" in text
    assert found({"interaction": kernel}, dimension, periodic=False) == []


SOUND = ["cos(2 * pi * x)", "sin(2 * pi * x)", "abs(cos(pi * x))", "r^2 - r", "min(r^2 - 0.01, 0)", "cone(0.5)", "1"]


@pytest.mark.parametrize(
    "kernel", [*SOUND, "gaussian(0.1) + 5", "tophat(1/32)", "K0(20 * r)", lambda r: np.exp(-99 * r**2)]
)
def test_a_sound_kernel(kernel):
    assert found({"interaction": kernel}) == []


NARROW = ["tophat(a)", "gaussian(a)", "cone(a)", "a/2 < r < a", "K0(5 * r / a)", "2 * (exp(-r / a) + 1e3 * (r / a)^2)"]


@pytest.mark.parametrize("unit", [1e-9, 1])
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("kernel", NARROW)
def test_a_kernel_narrower_than_a_cell(kernel, dimension, unit):
    (text,) = found({"interaction": kernel, "parameters": {"a": 0.01 * unit}}, dimension, False, unit=unit)
    assert "more cells" in text
    assert found({"interaction": kernel, "parameters": {"a": 0.3 * unit}}, dimension, False, unit=unit) == []


def test_a_function_written_for_the_distance():
    for kernel in (lambda r: np.exp(-r), np.exp):
        (text,) = found({"interaction": kernel}, periodic=False)
        assert "abs()" in text
    assert found({"interaction": lambda x: np.exp(-x)}, periodic=False) == []


@pytest.mark.parametrize(
    ("source", "walls", "count"),
    [
        (0, None, 1),
        ({"b": "b * (1 - sigma)"}, {"x_max": {"outflux": {"b": "b / 2"}}, "x_min": {"density": {"a": 1}}}, 1),
        ({"b": "a"}, None, 0),
        ({"b": "t > 5"}, None, 0),
        (0, {"x_min": {"density": {"b": 1}}}, 0),
        (0, {"x_min": {"outflux": -1}}, 0),
    ],
)
def test_a_species_that_is_empty_for_good(source, walls, count):
    texts = found({"species": ["a", "b"], "source": source}, 1, False, {"a": 1, "b": "x < 0.001"}, walls)
    assert ["initial b is 0 in every cell" in text for text in texts] == [True] * count


@pytest.mark.parametrize(
    "path", sorted(Path(parsat.__file__).with_name("examples").glob("*.toml")), ids=lambda p: p.stem
)
def test_the_examples_have_none(path):
    simulation = read_case(path).simulation()
    assert traps.warnings(simulation, simulation.grid) == []


def test_a_simulation_warns_once(capfd):
    simulation = Simulation(Model(potential="-x"), Grid(x=(0, 1), cells=8, periodic="x"), 1)
    for until in (0.1, 0.2):
        simulation.run(until, dt=0.1, quiet=True)
    assert capfd.readouterr().out.count("acts as a wall") == 1


@pytest.mark.parametrize("command", ["check", "run"])
def test_the_commands_warn_once(command, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    assert execute(["example", "porous-medium"]) == 0
    assert execute([command, "porous-medium.toml", "--set=potential=-x", "--set=periodic=x", "--set=until=1.01"]) == 0
    assert capfd.readouterr().out.count("acts as a wall") == 1


def test_a_potential_of_data_is_not_judged():
    assert found({"potential": "2 * food", "data": {"food": np.arange(32.0)}}) == []
