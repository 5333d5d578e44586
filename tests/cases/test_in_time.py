"""What the tolerance buys, and stiff reactions whose answers are known."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from support.experiments import names

from parsat import Grid, Model, Simulation
from parsat.runtime.parallel import MPI

POINT = Grid(x=(0, 1), cells=2, comm=MPI.COMM_SELF)
TOLERANCE = names("tolerance")

# The most error in tolerances, and the most steps: a fifth more than BDF2 alone needed for its far larger errors.
LIMITS = {
    "a wave round a ring": (15, 278),
    "growth": (5, 72),
    "decay": (5, 213),
    "a Fisher front": (10, 181),
    "a sharp front": (5, 158),
}


@pytest.mark.parametrize("name", LIMITS)
def test_the_error_at_the_end_follows_the_tolerance(name):
    (error, steps), (tighter, _) = (TOLERANCE["error_and_steps"](TOLERANCE["KNOWN"][name], t) for t in (2e-4, 2e-5))
    assert error < LIMITS[name][0]
    assert steps <= LIMITS[name][1]
    assert tighter * 2e-5 < error * 2e-4 / 5


@pytest.mark.parametrize("name", ["HIRES", "the Oregonator", "Robertson's reaction"])
def test_a_published_stiff_problem(name):
    error, steps = TOLERANCE["error_and_steps"](TOLERANCE["KNOWN"][name])
    assert error < 5
    assert steps < 1500


@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_random_models(count):
    errors = [TOLERANCE["error_and_steps"](TOLERANCE["random_case"](seed))[0] for seed in range(count)]
    assert np.median(errors) < 2
    assert np.quantile(errors, 0.9) < 10


def test_a_fast_reaction_hides_no_slow_change():
    model = Model(["HA", "A"], diffusion=1e-9, source={"HA": "5e9*A - 1e4*HA", "A": "1e4*HA - 5e9*A"})
    simulation = Simulation(model, Grid(x=(0, 0.01), cells=16), {"HA": "1e-3*(1 + 0.5*cos(100*pi*x))", "A": 0})
    simulation.steady_state(quiet=True)
    np.testing.assert_allclose(simulation.gather("HA"), 1e-3 / (1 + 2e-6), rtol=1e-5)
    assert simulation.mass().sum() == pytest.approx(1e-5, rel=1e-13)


@pytest.mark.parametrize("dt", [1e7, 1e13, 1e100])
def test_a_huge_step_keeps_the_total_that_the_reactions_keep(dt):
    simulation = Simulation(Model(["a", "b"], source={"a": "b - a", "b": "a - b"}), POINT, {"a": 1, "b": 0})
    simulation.run(dt, dt, quiet=True)
    gap = 1 / (1 + 2 * dt)
    np.testing.assert_allclose(simulation.mass(), [(1 + gap) / 2, (1 - gap) / 2], rtol=1e-9)
    assert simulation.mass().sum() == pytest.approx(1, abs=1e-15)


def test_a_slow_leak_from_a_fast_equilibrium():
    model = Model(["a", "b"], source={"a": "1e6*b - a", "b": "a - 1e6*b - 1e-4*b"})
    simulation = Simulation(model, POINT, {"a": 1, "b": 0})
    simulation.run(5e10, quiet=True)
    assert simulation.mass()[0] == pytest.approx(math.exp(-5), rel=2e-3)
    assert simulation.evolution.steps < 400


def test_what_nearly_dies_out_regrows():
    simulation = Simulation(Model(source="rho*(t - 8)"), POINT, 1)
    simulation.run(16, quiet=True)
    assert simulation.mass()[0] == pytest.approx(1, rel=0.01)


def test_a_weak_oscillation_grows():
    source = {"u": "0.002*(u - 1) - (v - 1)", "v": "0.002*(v - 1) + (u - 1)"}
    simulation = Simulation(Model(["u", "v"], source=source), POINT, {"u": 1.001, "v": 1})
    simulation.run(300, quiet=True)
    assert np.hypot(*(simulation.mass() - 1)) == pytest.approx(1e-3 * math.exp(0.6), rel=0.05)


@pytest.mark.parametrize("power", [0.1, 0.5, 0.6])
def test_a_power_below_one_beside_vacuum(power):
    """The same equation has an entropy, and then goes through the other flux."""
    grid, parameters = Grid(x=(0, 60), cells=300), {"m": power}
    found = Simulation(Model(diffusion="rho^m", parameters=parameters), grid, "x < 5")
    other = Simulation(Model(entropy="rho^(m + 1) / (m * (m + 1))", parameters=parameters), grid, "x < 5", order=2)
    for simulation in (found, other):
        simulation.run(10, quiet=True)
    assert found.evolution.steps < 300
    assert abs(found.gather() - other.gather()).sum() < 5e-3 * other.gather().sum()


@pytest.mark.parametrize("length", [10, 30])
def test_a_cascade_from_nothing_takes_steps_that_hardly_grow_with_its_length(length):
    fields = {f"c{k}": {"source": f"{f'c{k - 1}' if k else 'rho'} - c{k}"} for k in range(length)}
    simulation = Simulation(Model(fields=fields), POINT, 1)
    simulation.run(20, quiet=True)
    rates = np.eye(length + 1, k=-1) - np.diag([0] + [1] * length)
    found = [simulation.gather(name)[0] for name in fields]
    np.testing.assert_allclose(found, expm(20 * rates)[1:, 0], rtol=5e-3)
    assert simulation.evolution.steps < 200
