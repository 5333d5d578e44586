"""Bad input is refused before any step, with the value, the rule and the cure."""

import numpy as np
import pytest

from parsat import Grid, InputError, Model, Simulation
from parsat.timeloop import footprint

SATURATED = {"entropy": "rho**2", "saturation": "1 - sigma"}


@pytest.mark.parametrize(
    ("model", "initial", "settings", "message"),
    [
        (SATURATED, "x - 0.5", {}, r"initial rho is -0\.4375 at x = 0\.0625.*cannot be negative"),
        (
            SATURATED,
            "1.6 * (x > 0.8)",
            {},
            r"total is 1\.6 at x = 0\.8125, above the bound 1 set by saturation '1 - sigma'",
        ),
        (SATURATED, "sqrt(0.9 - x)", {}, r"initial is nan at x = 0\.9375"),
        (SATURATED, 0.5, {"scheme": "implict"}, "Did you mean 'implicit'"),
        (SATURATED, 0.5, {"order": 3}, "Use 1 or 2"),
        (SATURATED, 0.5, {"scheme": "semi-implicit", "order": 1}, "Use 2"),
        (SATURATED, 0.5, {"sampling": "center"}, "Did you mean 'centre'"),
        (SATURATED, 0.5, {"walls": {"y_min": {"density": 0}}}, "not a wall of this grid"),
        (SATURATED, 0.5, {"walls": {"x_min": {"flux": 0}}}, "Did you mean 'outflux'"),
        (SATURATED, 0.5, {"walls": {"x_min": 0.5}}, "a density, a value or an outflux"),
        (SATURATED, 0.5, {"walls": {"x_max": {"density": 2}}}, r"walls\.x_max\.density is 2 at x = 1"),
        ({"entropy": "-log(1 - rho)"}, 2, {}, "entropy is not finite at x = 0.0625, where rho = 2"),
        ({"source": "y * rho"}, 1, {}, "source uses y, but the grid is 1D"),
    ],
)
def test_bad_input_is_refused(model, initial, settings, message):
    with pytest.raises(InputError, match=message):
        Simulation(Model(**model), Grid(x=(0, 1), cells=8), initial, **settings)


@pytest.mark.mpi
@pytest.mark.parametrize("initial", ["sqrt(0.9 - x)", "0.9 - x", "2 * (x > 0.9)"])
def test_data_that_are_wrong_on_one_rank_are_refused_on_all(initial):
    with pytest.raises(InputError, match=r"at x = 0\.9375"):
        Simulation(Model(**SATURATED), Grid(x=(0, 1), cells=8), initial)


def test_an_empty_mask_is_refused():
    with pytest.raises(InputError, match="false in every cell"):
        Simulation(Model(**SATURATED), Grid(x=(0, 1), cells=8, mask="x > 2"), 0.5)


@pytest.mark.parametrize("dt", [0, -1, np.nan, np.inf, "soon", 1e-30])
def test_a_bad_step_is_refused(dt):
    simulation = Simulation(Model(**SATURATED), Grid(x=(0, 1), cells=8), 0.5, time=1)
    with pytest.raises(InputError):
        simulation.step(dt)
    assert simulation.time == 1


def test_a_missing_guarantee_is_said_once(capsys):
    simulation = Simulation(Model(entropy="rho**2", potential="x * t"), Grid(x=(0, 1), cells=8), 0.5)
    simulation.step(0.1)
    simulation.step(0.1)
    assert capsys.readouterr().out.count("the potential depends on time") == 1


def test_a_grid_beyond_the_indices_or_the_memory_is_refused_at_once(monkeypatch):
    with pytest.raises(InputError, match=r"64-bit-indices|needs about|matrix entries"):
        Simulation(Model(**SATURATED), Grid(x=(0, 1), y=(0, 1), cells=10**6), 0.5)
    monkeypatch.setattr(footprint, "node_memory", lambda: 1e9)
    with pytest.raises(InputError, match=r"needs about .* GB on a node where this job has 1\.0 GB"):
        Simulation(Model(**SATURATED), Grid(x=(0, 1), y=(0, 1), cells=4096), 0.5)


def test_a_potential_is_checked_beyond_the_mass_too():
    with pytest.raises(InputError, match="potential is nan"):
        Simulation(Model(entropy="rho**2", potential="sqrt(1 - x)"), Grid(x=(-2, 2), cells=80), "abs(x) < 0.2")


def test_a_spike_at_an_inflow_is_no_collapse():
    model, walls = Model(entropy="rho**2", interaction="-0.01 * log(abs(x))"), {"x_min": {"density": 0.5}}
    simulation = Simulation(model, Grid(x=(0, 1), cells=16), 0, walls=walls)
    simulation.run(1e-3, dt=1e-4, quiet=True)
    assert simulation.mass()[0] > 0
