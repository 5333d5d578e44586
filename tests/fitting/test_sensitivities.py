"""`sample` against exact solutions and runs, and `sensitivities` against differences of tight runs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsat import Grid, InputError, Model, Simulation
from parsat.fitting.points import Points
from parsat.runtime.parallel import MPI

LINE, SQUARE = {"x": (-1, 1), "cells": 48}, {"x": (-1, 1), "y": (-1, 1), "cells": (14, 12)}
BUMP = "0.2 + b * exp(-8 * r^2)"
# The terms, the grid, the initial data and further settings. Each is differentiated by a and b.
CASES = {
    "growth": ({"diffusion": "a / 5", "source": "b * rho * (1 - rho)"}, LINE, BUMP, {}),
    "walls": (
        {"diffusion": 0.1, "drift": "a / 2"},
        LINE,
        0.3,
        {"walls": {"x_min": {"value": "b * (1 + t)"}, "x_max": {"outflux": "a * rho"}}, "order": 2},
    ),
    "moving window": ({"entropy": "a * rho^2 / 20"}, {"x": (-3, 3), "cells": 96}, "max(b - x^2, 0)^2 * 4", {}),
    "adhesion": (
        {"entropy": "rho^2 / 4", "interaction": "-2 * a * exp(-r^2 / b^2)", "saturation": "1 - sigma"},
        SQUARE | {"periodic": "xy"},
        "0.2 + 0.4 * exp(-8 * r^2)",
        {},
    ),
    "floating field": (
        {"diffusion": 0.1, "potential": "-c", "fields": {"c": {"diffusion": "a", "source": "rho", "instant": True}}},
        SQUARE | {"mask": "r < 1.1"},
        BUMP,
        {},
    ),
    "signal and sensing": (
        {
            "diffusion": 0.05,
            "drift": "s - c",
            "fields": {
                "c": {"diffusion": 0.1, "source": "rho - a * c"},
                "s": {"kernel": "x * exp(-r / a)", "of": "c^b"},
            },
        },
        LINE,
        {"rho": BUMP, "c": "a * (1 + x^2)"},
        {},
    ),
    "ball": ({"diffusion": "a * rho", "source": "b * rho"}, {"r": (0, 1), "dimension": 3, "cells": 32}, BUMP, {}),
    "gradient energy": ({"gradient": "a / 100", "entropy": "rho^2 / 20", "potential": "b * x / 5"}, LINE, BUMP, {}),
    "power of vacuum": ({"source": "rho^(1 + a)", "potential": "b * x^2 / 100"}, LINE, "max(0.5 - x^2, 0)", {}),
}


def simulation_of(name, comm=None, a=0.7, b=0.5):
    terms, grid, initial, settings = CASES[name]
    return Simulation(Model(**terms, parameters={"a": a, "b": b}), Grid(**grid, comm=comm), initial, **settings)


def points_of(name):
    box = CASES[name][1]
    if "r" in box:
        return np.linspace(0, 1, 40)
    return np.random.default_rng(0).uniform(-0.7, 0.7, (40, 1 + ("y" in box))) * box["x"][1]


def differences(name, times, **steps):
    def run(**values):
        return simulation_of(name, **values).sample(times, points_of(name), **steps)

    return np.array([run(a=0.701) - run(a=0.699), run(b=0.501) - run(b=0.499)]) / 0.002


def gaps(found, expected):
    return [np.abs(one - other).sum() / np.abs(other).sum() for one, other in zip(found, expected, strict=True)]


@pytest.mark.parametrize("name", CASES)
def test_slopes_agree_with_differences_of_tight_runs(name):
    found = simulation_of(name).sensitivities([0, 0.4, 1], points_of(name), ["a", "b"])
    assert max(gaps(found, differences(name, [0, 0.4, 1], tolerance=1e-7))) < 1e-3


@pytest.mark.parametrize("name", ["adhesion", "signal and sensing"])
def test_with_fixed_steps_they_are_the_slopes_of_those_steps(name):
    found = simulation_of(name).sensitivities([1], points_of(name), ["a", "b"], dt=0.25)
    assert max(gaps(found, differences(name, [1], dt=0.25))) < 1e-4


def test_the_slope_of_a_state_at_rest_is_still_followed():
    model, x = Model(diffusion=0.2, parameters={"a": 0}), np.array([0.1, 0.3])
    simulation = Simulation(model, Grid(x=(0, 1), cells=200), "1 + a * cos(pi * x)")
    exact = np.cos(np.pi * x) * np.exp(-0.2 * np.pi**2)
    assert simulation.sensitivities(1, x, "a").ravel() == pytest.approx(exact, rel=1e-3)


def test_samples_are_the_exact_solution_in_the_order_asked_for_and_change_nothing():
    simulation = Simulation(Model(diffusion=0.2), Grid(x=(0, 1), cells=200), "1 + cos(pi * x)", time=2)
    simulation.run(until=2.1, quiet=True)
    before, t, x = simulation.gather(), np.array([3, 2, 2.5, 3]), np.array([0.9, 0, 0.333, 1])
    exact = 1 + np.cos(np.pi * x) * np.exp(-0.2 * np.pi**2 * (t[:, None, None] - 2))
    assert simulation.sample(t, x) == pytest.approx(exact, abs=3e-4)
    assert simulation.time == 2.1
    assert (simulation.gather() == before).all()


@given(st.floats(-1, 1), st.floats(-0.5, 0.5))
def test_a_point_has_the_value_that_the_measure_gives(x, y):
    grid = Grid(**SQUARE, periodic="x", mask="abs(y) < 0.6")
    simulation = Simulation(Model(), grid, "2 + x + sin(3 * x * y)")
    found = Points(grid, simulation.evolution.inside, np.array([[x, y]]))(simulation.evolution.density())
    assert found.item() == pytest.approx(simulation.measure(f"at(rho, {x!r}, {y!r})"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([-1], [(0, 0)], "a"), "before the initial data"),
        (([1], [(0, 2)], "a"), "y = 2 lies outside the box"),
        (([1], [(1, 1)], "a"), "outside the mask"),
        (([1], [0, 0, 0], "a"), "a row for each point"),
        (("soon", [(0, 0)], "a"), "finite numbers"),
        (([1], [(0, 0)], "A"), "no parameter 'A'"),
        (([1], [(0, 0)], []), "one or more parameters"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        simulation_of("floating field").sensitivities(*arguments)


def test_slopes_that_would_be_wrong_are_refused_or_flagged(capsys):
    model = Model(entropy="rho^2", parameters={"a": 0.0, "edge": 0.3})
    with pytest.raises(InputError, match="mask changes with edge"):
        Simulation(model, Grid(**LINE, mask="x < edge"), 1).sensitivities(1, 0, "edge")
    with pytest.raises(InputError, match="implicit"):
        Simulation(model, Grid(**LINE), 1, scheme="explicit").sensitivities(1, 0, "a")
    simulation = Simulation(model, Grid(**LINE), "a + (r < edge)")
    with pytest.raises(InputError, match="end of its range"):
        simulation.sensitivities(1, 0, "a")
    simulation.sensitivities(0, 0, "edge")
    assert "depends on edge" in capsys.readouterr().out


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["walls", "moving window", "adhesion", "floating field"])
def test_ranks_agree_with_one(name):
    shared, alone = (
        simulation_of(name, comm).sensitivities([0.4, 1], points_of(name), ["a", "b"]) for comm in (None, MPI.COMM_SELF)
    )
    assert max(gaps(shared, alone)) < 5e-4
